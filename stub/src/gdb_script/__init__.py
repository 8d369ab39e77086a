"""The parts of the script that `ferrule gdb-script` prints."""

//! The Ferrule debug stub. The library target exists for the binary and the fuzzers alone.

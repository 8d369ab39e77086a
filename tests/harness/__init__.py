"""Drives real debuggers against the real stub, on this machine or in the AArch64 VM."""

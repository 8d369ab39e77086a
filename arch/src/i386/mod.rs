//! i386 programs, as an x86-64 kernel runs them.
//!
//! Their traps and debug registers are those of x86-64, and the kernel shows their registers in
//! its 64-bit sets, so this holds only what differs.

pub mod instructions;
pub mod registers;
pub mod syscalls;

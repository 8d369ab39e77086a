//! ARM and Thumb programs, as an AArch64 kernel runs them.

pub mod instructions;
pub mod registers;
pub mod syscalls;

//! Tests on the CPU and kernel that run them, in a traced child process.

#[cfg_attr(target_arch = "aarch64", path = "aarch64.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64.rs")]
mod cpu;

mod conditions;
mod detours;
mod filters;
mod machine;
mod registers;
#[allow(unsafe_code)]
mod tracee;
mod watches;

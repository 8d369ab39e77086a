//! Software breakpoints, and how the kernel reports traps.

use crate::si_code;

/// `int3`.
pub const TRAP: &[u8] = &[0xcc];
/// How far past a trap the program counter is when the thread stops.
pub const PC_ADVANCE: u64 = 1;
/// Every instruction's address is a multiple of this.
pub const ALIGNMENT: u64 = 1;
/// `syscall`.
pub const SYSCALL: &[u8] = &[0x0f, 0x05];
/// Whether the debug registers can watch for reads alone.
pub const WATCHES_READS: bool = false;
pub const WATCH_STOPS_BEFORE_ACCESS: bool = false;

/// Whether a SIGTRAP with this code comes from [`TRAP`].
pub fn is_trap_code(code: i32) -> bool {
    code == si_code::KERNEL
}

/// Whether a SIGTRAP with this code, in a thread that was stepped, ends the step.
/// A step over a system call ends with `TRAP_BRKPT`.
pub fn is_step_code(code: i32) -> bool {
    matches!(code, si_code::TRACE | si_code::BREAKPOINT | si_code::HANDLER_ENTERED)
}

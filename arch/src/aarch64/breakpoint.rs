//! Software breakpoints, and how the kernel reports traps.

use crate::si_code;

/// `brk #0`.
pub const TRAP: &[u8] = &0xd420_0000_u32.to_le_bytes();
/// How far past a trap the program counter is when the thread stops.
pub const PC_ADVANCE: u64 = 0;
/// Every instruction's address is a multiple of this.
pub const ALIGNMENT: u64 = 4;
/// `svc #0`.
pub const SYSCALL: &[u8] = &0xd400_0001_u32.to_le_bytes();
/// Whether the debug registers can watch for reads alone.
pub const WATCHES_READS: bool = true;
pub const WATCH_STOPS_BEFORE_ACCESS: bool = true;

/// Whether a SIGTRAP with this code comes from [`TRAP`].
pub fn is_trap_code(code: i32) -> bool {
    code == si_code::BREAKPOINT
}

/// Whether a SIGTRAP with this code, in a thread that was stepped, ends the step.
/// A step over a system call ends with `SI_USER`, as if process 0 had sent the signal.
pub fn is_step_code(code: i32) -> bool {
    matches!(code, si_code::TRACE | si_code::USER | si_code::HANDLER_ENTERED)
}

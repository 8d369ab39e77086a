//! What a stopped thread is in the middle of.

use ferrule_arch::InstructionSet::{self, *};
use ferrule_arch::native::registers::code_address_mask;
use nix::libc;

use super::Engine;
use crate::inferior::tracee::has_disposition;
use crate::inferior::{Signal, Tid};

/// The DWARF number of the register that holds a system call's number before the call, and the
/// length of the instruction that makes it.
fn convention(set: InstructionSet) -> (u16, u64) {
    match set {
        X86_64 | I386 => (0, 2),
        A64 => (8, 4),
        A32 => (7, 4),
        Thumb => (7, 2),
    }
}

impl Engine {
    /// The system call that a stopped thread is in, or will go back to. /proc would do for x86-64,
    /// but AArch64 forgets the call when it rewinds to restart it.
    pub(crate) fn system_call(&mut self, tid: Tid) -> Option<u64> {
        let general = self.general(tid).ok()?;
        let memory = &self.space(self.tracees.pid_of(tid).ok()?).ok()?.memory;
        let set = general.instruction_set();
        let (register, length) = convention(set);
        let has_call_at = |at| set.starts_with_syscall(&memory.read_some(at, length as usize));
        let errno = general.syscall_result().wrapping_neg();
        let is_unfinished = [libc::EINTR, libc::ENOSYS].map(i64::from).contains(&errno);
        if (general.restarts_syscall() || is_unfinished)
            && has_call_at(general.pc().wrapping_sub(length))
        {
            return Some(general.syscall().0).filter(|&number| number as i32 != -1);
        }
        general.dwarf(register).filter(|_| has_call_at(general.pc()))
    }

    /// The bits in which AArch64 signs the thread's return addresses.
    pub(crate) fn signature_mask(&mut self, tid: Tid) -> u64 {
        let registers = self.tracees.thread_mut(tid).and_then(|thread| thread.registers());
        registers.map_or(0, |registers| code_address_mask(&mut registers.fetcher()))
    }

    /// Where a stopped thread finds its thread-local storage, once it has any.
    pub(super) fn thread_pointer(&mut self, tid: Tid) -> Option<u64> {
        let abi = self.abi(self.tracees.pid_of(tid).ok()?).ok()?;
        let registers = self.tracees.thread_mut(tid).ok()?.registers().ok()?;
        (abi.thread_pointer)(&mut registers.fetcher()).filter(|&at| at != 0)
    }

    /// Whether the signal would end the thread's process. For a fault that is blocked or ignored,
    /// the kernel has restored the default action by the time of the stop.
    pub(crate) fn would_die_of(&self, tid: Tid, signal: Signal) -> bool {
        let is_harmless = signal.is_job_control()
            || [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH]
                .contains(&signal.number());
        let is_withheld = self.interest.overrides.get(&signal).is_some_and(|it| !it.pass);
        !is_harmless && !is_withheld && !has_disposition(tid, signal)
    }

    /// Whether to stop the thread for this signal even with no client.
    pub(super) fn holds_for(&self, tid: Tid, signal: Signal) -> bool {
        self.interest.deadly_signals.contains(signal)
            && self.tracees.pid_of(tid).ok() == self.interest.supervised
            && self.would_die_of(tid, signal)
    }
}

//! What the kernel says of one signal.

use nix::libc;

use crate::inferior::{Result, Signal, SignalSet, Tid};
use crate::sys::ptrace::{self, SIGINFO_SIZE};

/// The bytes of a `siginfo_t`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SignalInfo(pub(crate) [u8; SIGINFO_SIZE]);

impl SignalInfo {
    pub(crate) fn of(tid: Tid) -> Result<Self> {
        Ok(Self(ptrace::siginfo(tid.0)?))
    }

    fn int(&self, index: usize) -> i32 {
        i32::from_ne_bytes(self.0.as_chunks().0[index])
    }

    pub(crate) fn signal(&self) -> Option<Signal> {
        Signal::new(self.int(0))
    }

    pub(crate) fn code(&self) -> i32 {
        self.int(2)
    }

    /// The address of a fault.
    pub(crate) fn address(&self) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[2])
    }

    /// Whether another process sent it. AArch64 reports a step over a system call as if from pid 0.
    pub(crate) fn was_sent(&self) -> bool {
        self.code() < 0 || (self.code() == libc::SI_USER && self.int(4) != 0)
    }

    /// Whether it is a SIGTRAP that the CPU or the kernel raised.
    pub(crate) fn is_trap(&self) -> bool {
        self.signal() == Some(Signal::TRAP) && !self.was_sent()
    }

    /// Whether it will not come again. A fault does, but seccomp's SIGSYS follows its instruction.
    pub(crate) fn comes_once(&self) -> bool {
        !self.is_synchronous() || self.int(0) == libc::SIGSYS
    }

    /// Whether the thread's last instruction raised it.
    pub(crate) fn is_synchronous(&self) -> bool {
        const SEGV_MTEAERR: i32 = 8;
        let late = matches!(
            (self.int(0), self.code()),
            (libc::SIGSEGV, SEGV_MTEAERR) | (libc::SIGBUS, libc::BUS_MCEERR_AO)
        );
        let fault = self.signal().is_some_and(|signal| SignalSet::FAULTS.contains(signal));
        self.is_trap() || (fault && self.code() > 0 && !late)
    }
}

//! Process, thread and signal numbers, as Linux has them.

use std::fmt;
use std::path::PathBuf;

use nix::libc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Pid(pub(crate) i32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Tid(pub(crate) i32);

impl Pid {
    pub(crate) fn leader(self) -> Tid {
        Tid(self.0)
    }
}

impl Tid {
    /// One of the thread's files in /proc.
    pub(crate) fn proc(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    pub(super) fn nix(self) -> nix::unistd::Pid {
        nix::unistd::Pid::from_raw(self.0)
    }
}

impl fmt::Display for Pid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A signal, from 1 to 64.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Signal(i32);

impl Signal {
    pub(crate) const INT: Self = Self(libc::SIGINT);
    pub(crate) const TRAP: Self = Self(libc::SIGTRAP);
    pub(crate) const KILL: Self = Self(libc::SIGKILL);
    pub(crate) const SEGV: Self = Self(libc::SIGSEGV);

    pub(crate) fn new(number: i32) -> Option<Self> {
        (1..=64).contains(&number).then_some(Self(number))
    }

    pub(crate) fn number(self) -> i32 {
        self.0
    }

    pub(super) fn is_job_control(self) -> bool {
        matches!(self.0, libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU)
    }

    /// The signal's bit in a kernel mask.
    pub(super) const fn bit(self) -> u64 {
        1 << (self.0 - 1)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SignalSet(pub(super) u64);

impl SignalSet {
    pub(crate) const ALL: Self = Self(u64::MAX);
    /// The signals that debuggers use for their own ends, and by default keep from the program.
    pub(crate) const DEBUGGERS: Self = Self(Signal::INT.bit() | Signal::TRAP.bit());
    /// The signals that an instruction can raise.
    pub(super) const FAULTS: Self = Self(
        Signal::TRAP.bit()
            | Signal::SEGV.bit()
            | Signal(libc::SIGBUS).bit()
            | Signal(libc::SIGILL).bit()
            | Signal(libc::SIGFPE).bit()
            | Signal(libc::SIGSYS).bit(),
    );

    pub(crate) fn all_but(signals: impl IntoIterator<Item = Signal>) -> Self {
        Self(signals.into_iter().fold(u64::MAX, |mask, signal| mask & !signal.bit()))
    }

    pub(crate) fn contains(self, signal: Signal) -> bool {
        self.0 & signal.bit() != 0
    }
}

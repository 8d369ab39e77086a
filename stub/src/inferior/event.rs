//! What a client tells a thread to do, and what comes of it.

use std::ops::Range;

use ferrule_arch::Watch;

use super::{Pid, Signal, Tid};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    Continue,
    Step,
    /// Run for as long as the pc is in this range.
    StepWithin(Range<u64>),
    /// Stop, and say so.
    Stop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exit {
    Code(u8),
    Signal(Signal),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The thread obeyed [`Order::Stop`], or was just attached.
    Stopped,
    /// A launched program is at its first instruction.
    Started,
    Interrupted,
    Stepped,
    Breakpoint {
        address: u64,
        hardware: bool,
    },
    /// A trap instruction that is not the stub's. The pc is where the CPU left it.
    ForeignTrap,
    /// Each watchpoint that may have fired, with an address inside it.
    Watchpoint(Vec<(Watch, u64)>),
    Signal(Signal),
    /// The process obeyed a stop signal.
    JobStop(Signal),
    SyscallEntry(u64),
    SyscallReturn(u64),
    Fork(Pid),
    Vfork(Pid),
    VforkDone,
    Clone(Tid),
    Exec,
    ThreadCreated,
    ThreadExited(Exit),
    Exited(Exit),
    /// The last thread with an order has exited, so no other event will come.
    NothingResumed,
}

#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub(crate) pid: Pid,
    pub(crate) tid: Tid,
    pub(crate) event: Event,
}

impl Event {
    /// The new thread that the event announces.
    pub(super) fn child(&self) -> Option<Tid> {
        match *self {
            Self::Fork(child) | Self::Vfork(child) => Some(child.leader()),
            Self::Clone(child) => Some(child),
            _ => None,
        }
    }
}

impl Report {
    pub(crate) fn concerns(&self, tid: Tid) -> bool {
        self.tid == tid || self.event.child() == Some(tid)
    }
}

/// Events that a client wants of one thread.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ThreadOptions {
    pub(crate) clones: bool,
    pub(crate) exit: bool,
}

//! Tasks that the kernel reports on, but that are not among the tracees: not yet, or no longer.

use std::collections::{BTreeSet, HashMap};

use nix::libc;

use crate::host::process;
use crate::inferior::tracee::Status;
use crate::inferior::{Pid, Signal, Tid};
use crate::sys::ptrace::{self, Restart};

#[derive(Default)]
pub(crate) struct Strangers {
    /// New tasks whose first stop came before their parent's event.
    newborns: HashMap<Tid, Status>,
    /// Threads that were not in a stop when they were to be detached. They are at their next.
    stragglers: BTreeSet<Tid>,
    /// Launched programs that were let go and still run as the stub's children.
    released_children: BTreeSet<Pid>,
}

impl Strangers {
    pub(crate) fn absorb(&mut self, tid: Tid, status: Status) {
        let straggler = self.stragglers.remove(&tid);
        match status {
            Status::Ended(_) => {
                self.newborns.remove(&tid);
                self.released_children.remove(&Pid(tid.0));
            }
            Status::Signal(signal) if straggler => detach(tid, Some(signal)),
            _ if straggler || status == Status::Event(libc::PTRACE_EVENT_EXIT) => detach(tid, None),
            _ => _ = self.newborns.insert(tid, status),
        }
    }

    pub(crate) fn take_newborn(&mut self, tid: Tid) -> Option<Status> {
        self.newborns.remove(&tid)
    }

    pub(crate) fn take_newborns(&mut self) -> HashMap<Tid, Status> {
        std::mem::take(&mut self.newborns)
    }

    pub(crate) fn add_straggler(&mut self, tid: Tid) {
        self.stragglers.insert(tid);
    }

    pub(crate) fn note_release(&mut self, pid: Pid) {
        if process::Status::of(pid.0).number("PPid") == Some(std::process::id()) {
            self.released_children.insert(pid);
        }
    }

    pub(crate) fn forget_child(&mut self, pid: Pid) {
        self.released_children.remove(&pid);
    }

    pub(crate) fn has_released_children(&self) -> bool {
        !self.released_children.is_empty()
    }
}

fn detach(tid: Tid, signal: Option<Signal>) {
    // It fails only if the thread has been killed.
    let _ = ptrace::restart(tid.0, Restart::Detach, signal.map_or(0, Signal::number));
}

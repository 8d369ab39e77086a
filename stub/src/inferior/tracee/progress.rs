//! How far a thread has got with a system call.

use super::sleep::Syscall;

/// Which end of a system call a thread has stopped at, with the call's number.
#[derive(Clone, Copy)]
pub(crate) enum Passage {
    Entry(u64),
    /// The stub undid the call after its first entry.
    Reentry,
    Exit(u64),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    /// The call that it was last seen to enter or to sleep in, until it next stops outside one.
    current: Option<Syscall>,
    /// It was running when it was asked to stop, so a call that the stop breaks had only just begun.
    just_begun: bool,
    /// The call at this pc was interrupted, and then undone. It must be entered again before any
    /// signal is delivered, or it would not fail with EINTR.
    replay: Option<u64>,
    /// The call at this pc has been entered once already.
    reentry: Option<u64>,
}

impl Progress {
    pub(crate) fn current(&self) -> Option<Syscall> {
        self.current
    }

    pub(super) fn note_running(&mut self) {
        self.just_begun = true;
    }

    pub(super) fn note_asleep(&mut self, call: Syscall) {
        self.current = Some(call);
    }

    pub(super) fn enter(&mut self, call: Syscall) -> Passage {
        (self.current, self.just_begun) = (Some(call), false);
        let again = self.replay.take().is_some() | self.reentry.take().is_some();
        if again { Passage::Reentry } else { Passage::Entry(call.number) }
    }

    pub(super) fn has_just_begun(&self) -> bool {
        self.just_begun
    }

    /// The thread goes back to its own code.
    pub(super) fn leave(&mut self) {
        (self.current, self.just_begun, self.replay) = (None, false, None);
    }

    pub(super) fn replay(&self) -> Option<u64> {
        self.replay
    }

    pub(super) fn replay_at(&mut self, pc: u64) {
        self.replay = Some(pc);
        self.expect_reentry(pc);
    }

    pub(super) fn expect_reentry(&mut self, pc: u64) {
        self.reentry = Some(pc);
    }

    /// Whether the instruction at `pc` is a system call that was entered once and undone.
    pub(super) fn reenters_at(&mut self, pc: u64) -> bool {
        self.reentry.take_if(|at| *at != pc);
        self.reentry.is_some()
    }
}

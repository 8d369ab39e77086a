//! Letting go of processes.

use tracing::debug;

use super::Engine;
use crate::inferior::points::Site;
use crate::inferior::space::Lift;
use crate::inferior::tracee::{Handlers, Origin, Thread};
use crate::inferior::{Pid, Result, Signal, Tid};
use crate::sys::ptrace::{self, Restart};

impl Engine {
    /// Undoes everything that the stub did to a process, and detaches from it.
    pub(crate) fn release(&mut self, pid: Pid) -> Result<()> {
        self.halt(&self.tracees.tids_of(pid));
        self.tracees.process(pid)?;
        for tid in self.tracees.tids_of(pid) {
            self.bequeath_signal(tid)?;
            self.dismiss_event(tid)?;
        }
        self.release_unwanted_children();
        if let Err(error) = self.restore_memory(pid) {
            debug!("cannot fully restore process {pid}: {error}");
        }
        for tid in self.tracees.tids_of(pid) {
            if self.detach_thread(tid).is_err()
                && self.tracees.thread(tid).is_ok_and(Thread::is_live)
            {
                self.strangers.add_straggler(tid);
            }
        }
        self.strangers.note_release(pid);
        self.remove_process(pid);
        Ok(())
    }

    pub(super) fn release_unwanted_children(&mut self) {
        while let Some(child) = self.agenda.next_unwanted_child() {
            // It fails only if the child has gone.
            let _ = self.release(child);
        }
    }

    /// Arranges for the signal that a thread stopped for to reach the program, unless the user objects.
    pub(super) fn bequeath_signal(&mut self, tid: Tid) -> Result<()> {
        let waiting = self.agenda.entry(tid)?.event();
        if self.interest.bequeath_signal(self.tracees.thread_mut(tid)?, waiting) {
            self.agenda.take_event(tid);
        }
        Ok(())
    }

    fn restore_memory(&mut self, pid: Pid) -> Result<()> {
        if self.tracees.sharers(pid).any(|thread| thread.pid() != pid) {
            // The other side of a vfork is still ours. Its patches return when the vfork is done.
            self.pause(pid);
            self.space_mut(pid)?.memory.set_lifted(Lift::Vfork, true);
            return Ok(());
        }
        let unpatched = self.edit_sites(pid, |site| *site = Site::default());
        unpatched.and(self.tell_paths(pid, |path, scene| path.at_release(scene)))
    }

    fn detach_thread(&mut self, tid: Tid) -> Result<()> {
        let thread = self.tracees.thread_mut(tid)?;
        thread.clear_debug_registers()?;
        if thread.must_replay()? {
            self.lend(tid, |loan| loan.step(Handlers::Wait))?;
        }
        let signal = self.tracees.dispatch_signals(tid)?;
        Ok(ptrace::restart(tid.0, Restart::Detach, signal.map_or(0, Signal::number))?)
    }

    /// Lets go of what was attached, and kills what was launched.
    pub(crate) fn shut_down(&mut self) {
        self.halt_all();
        // Children go first, since a parent in vfork cannot stop until its child has moved on.
        while let Some(pid) = self
            .tracees
            .pids()
            .min_by_key(|&pid| self.tracees.threads_of(pid).any(Thread::awaits_vfork_child))
        {
            // Either fails only if the process has gone.
            let _ = match self.tracees.process(pid).map(|process| process.origin()) {
                Ok(Origin::Launched) => self.kill(pid),
                _ => self.release(pid),
            };
            self.remove_process(pid);
        }
    }

    /// Whether a launched program that was let go is still running.
    pub(crate) fn has_released_children(&self) -> bool {
        self.strangers.has_released_children()
    }
}

//! Letting go of processes.
//!
//! A thread in uninterruptible sleep cannot be stopped, and so cannot be cleaned or detached. Its
//! process stays in the tables, as one that is leaving, until it can.

use std::cmp::Reverse;
use std::time::Instant;

use super::Engine;
use crate::inferior::points::Site;
use crate::inferior::space::Lift;
use crate::inferior::tracee::{Handlers, Origin, PATIENCE, Stop, Thread, has_caught_signal_due};
use crate::inferior::{Error, Pid, Result, Signal, Tid};
use crate::logging::say;
use crate::sys::ptrace::{self, Restart};

impl Engine {
    /// Undoes everything that the stub did to a process, and detaches from it.
    pub(crate) fn release(&mut self, pid: Pid) -> Result<()> {
        if self.end_snapshot(pid) {
            return Ok(());
        }
        self.halt(&self.tracees.tids_of(pid));
        self.tracees.process(pid)?;
        self.agenda.start_leaving(pid);
        self.strangers.note_release(pid);
        self.release_stopped_threads(pid);
        Ok(())
    }

    /// Lets go of unwanted children, and of threads that have stopped too late.
    pub(super) fn release_leavers(&mut self) {
        self.release_unwanted_children();
        for pid in self.agenda.leaving().collect::<Vec<_>>() {
            if self.tracees.stopped_thread(pid).is_ok() {
                self.release_stopped_threads(pid);
            }
        }
    }

    fn release_unwanted_children(&mut self) {
        while let Some(child) = self.agenda.next_unwanted_child() {
            // It fails only if the child has gone.
            let _ = self.release(child);
        }
    }

    fn release_stopped_threads(&mut self, pid: Pid) {
        for tid in self.tracees.tids_of(pid) {
            let settled = self.bequeath_signal(tid).and_then(|()| self.dismiss_event(tid));
            complain(pid, settled);
        }
        self.release_unwanted_children();
        complain(pid, self.restore_memory(pid));
        let mut threads = self.tracees.tids_of(pid);
        threads.sort_by_key(|&tid| Reverse(self.run_times.of(tid)));
        for tid in threads {
            // A thread that is being killed has left its stop, and will come to another.
            if self.tracees.is_stopped(tid) && self.detach_thread(tid).is_err() {
                self.strangers.add_straggler(tid);
            }
            if self.tracees.thread(tid).is_ok_and(|thread| !thread.is_running()) {
                self.remove_thread(tid);
            }
        }
        if self.tracees.threads_of(pid).next().is_none() {
            self.remove_process(pid);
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
        let is_ours = |thread: &Thread| !self.agenda.is_leaving(thread.pid());
        if self.tracees.sharers(pid).any(is_ours) {
            // The other side of a vfork is still ours. Its patches return when the vfork is done.
            self.pause(pid);
            self.spaces.of_mut(pid)?.memory.set_lifted(Lift::Vfork, true);
            return self.tell_paths(pid, |path, scene| path.at_park(scene));
        }
        let unpatched = self.edit_sites(pid, |site| *site = Site::default());
        // A late thread may be asleep in a fast path's code, which has to stay for now.
        let may_be_inside = |thread: &Thread| thread.is_running() && !thread.awaits_vfork_child();
        let is_last = !self.tracees.sharers(pid).any(may_be_inside);
        unpatched.and(self.tell_paths(pid, |path, scene| match is_last {
            true => path.at_release(scene),
            false => path.at_park(scene),
        }))
    }

    fn detach_thread(&mut self, tid: Tid) -> Result<()> {
        let thread = self.tracees.thread_mut(tid)?;
        let (pid, cleared) = (thread.pid(), thread.clear_debug_registers());
        complain(pid, cleared);
        // A detach wakes the thread as a signal does, so only one that has a signal may be in its call.
        let has_signal =
            |thread: &Thread| thread.next_signal().is_some() || has_caught_signal_due(tid);
        if thread.must_replay()? && has_signal(thread) {
            self.lend(tid, |loan| loan.step(Handlers::Wait))?;
        } else if thread.stop() == Some(Stop::SyscallEntry) && !has_signal(thread) {
            self.undo_entry(tid)?;
        }
        let signal = self.tracees.dispatch_signals(tid)?;
        Ok(ptrace::restart(tid.0, Restart::Detach, signal.map_or(0, Signal::number))?)
    }

    /// Lets go of what was attached, and kills what was launched.
    pub(crate) fn shut_down(&mut self) {
        self.halt_all();
        let mut pids: Vec<Pid> =
            self.tracees.pids().filter(|&pid| !self.agenda.is_leaving(pid)).collect();
        // Children go first, since a parent in vfork cannot stop until its child has moved on. Only
        // the child can clean the memory that they share, and it does if the parent is leaving too.
        pids.sort_by_cached_key(|&pid| self.tracees.threads_of(pid).any(Thread::is_in_vfork));
        let launched: Vec<Pid> = pids.extract_if(.., |&mut pid| self.was_launched(pid)).collect();
        // Each of these fails only if the process has gone.
        launched.into_iter().for_each(|pid| _ = self.kill(pid));
        pids.iter().for_each(|&pid| self.agenda.start_leaving(pid));
        pids.into_iter().for_each(|pid| _ = self.release(pid));
        // Stopping a thread for that may have caught it in a fork, whose child is ours too.
        self.release_leavers();
        while let Some(tid) = self.endangered_thread() {
            say!("Waiting for thread {} to wake, since it would not survive being left.", tid.0);
            while self.tracees.thread(tid).is_ok_and(Thread::is_running) {
                self.await_stop(tid, Instant::now() + PATIENCE, Thread::is_running);
            }
            self.release_leavers();
        }
    }

    fn was_launched(&self, pid: Pid) -> bool {
        self.tracees.process(pid).is_ok_and(|process| process.origin() == Origin::Launched)
    }

    /// A late thread that the kernel's own detach, at the stub's exit, would leave in harm's way.
    fn endangered_thread(&self) -> Option<Tid> {
        let endangered = |thread: &&Thread| {
            let memory = self.spaces.of(thread.pid()).map(|space| &space.memory);
            // A launched program dies with the stub, for as long as any of its threads is traced.
            self.was_launched(thread.pid())
                || thread.bears_traces()
                || memory.is_ok_and(|memory| memory.has_closed_pages())
        };
        self.tracees.threads().filter(|it| it.is_running()).find(endangered).map(Thread::tid)
    }

    /// Whether a launched program that was let go is still running.
    pub(crate) fn has_released_children(&self) -> bool {
        self.strangers.has_released_children()
    }
}

/// Reports an undo that failed, unless there is nothing left to undo or it will be tried again.
fn complain(pid: Pid, outcome: Result<()>) {
    match outcome {
        Ok(()) | Err(Error::Gone | Error::NoProcess(_) | Error::Running) => {}
        Err(error) => say!("Cannot fully restore process {pid}: {error}"),
    }
}

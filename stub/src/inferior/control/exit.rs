//! Threads and processes that end, and taking them out of every part.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal::SIGKILL, kill};

use super::Engine;
use crate::inferior::fast::Arrival;
use crate::inferior::tracee::{Stop, Thread};
use crate::inferior::{Event, Exit, Pid, Result, Tid};
use crate::sys::ptrace::{self, Restart};

/// How long a killed process gets to free its memory.
const DYING_TIME: Duration = Duration::from_secs(30);

impl Engine {
    pub(super) fn remove_thread(&mut self, tid: Tid) -> Option<Thread> {
        let pid = self.tracees.pid_of(tid).ok()?;
        // This fails only if the memory has gone, with whatever the paths had put in it.
        let _ = self.tell_paths(pid, |path, scene| {
            path.at_thread_exit(tid);
            path.at_order_end(scene, tid)
        });
        self.tracer.forget_thread(tid);
        self.agenda.remove(tid);
        self.tracees.remove_thread(tid)
    }

    pub(super) fn remove_process(&mut self, pid: Pid) {
        self.tracees.tids_of(pid).into_iter().for_each(|tid| drop(self.remove_thread(tid)));
        self.agenda.remove_process(pid);
        self.spaces.remove_process(pid);
        self.tracees.remove_process(pid);
        if !self.has_processes() {
            self.agenda.interrupts = 0;
        }
    }

    /// The thread is on its way out. A leader's final status waits for all the others, so this is
    /// the only sign that it has gone.
    pub(super) fn thread_exiting(&mut self, tid: Tid) -> Result<()> {
        if let Ok(space) = self.tracees.pid_of(tid).and_then(|pid| self.spaces.of(pid)) {
            space.fast.conditions.count_skips(&space.memory);
        }
        let thread = self.tracees.thread_mut(tid)?;
        thread.note_stop(Stop::InSyscall);
        let (pid, call) = (thread.pid(), thread.general().map(|general| general.syscall()));
        // Either fails only if the thread has been killed since.
        let _ = self.show_paths(tid, Arrival::Exit);
        let _ = ptrace::restart(tid.0, Restart::Continue, 0);
        self.tracees.thread_mut(tid)?.note_exit();
        self.abandon_event(tid);
        let process = self.tracees.process_mut(pid)?;
        match call {
            Ok((number, arguments)) if (process.abi().syscall_name)(number) == Some("exit") => {
                if tid == pid.leader() {
                    self.spaces.of_mut(pid)?.fast.each().for_each(|path| path.at_thread_exit(tid));
                    self.announce_departure(tid, Exit::Code(arguments[0] as u8))?;
                }
            }
            _ => process.doom(),
        }
        Ok(())
    }

    pub(super) fn thread_ended(&mut self, tid: Tid, exit: Exit) -> Result<()> {
        self.abandon_event(tid);
        self.tracees.thread_mut(tid)?.note_exit();
        let pid = self.tracees.pid_of(tid)?;
        let is_awaited = self.agenda.is_attended(pid) || self.interest.supervised == Some(pid);
        let announced = self.agenda.is_announced(tid) && is_awaited;
        if tid == pid.leader() {
            self.strangers.forget_child(pid);
        }
        if tid != pid.leader() && self.tracees.process(pid)?.threads().len() > 1 {
            self.announce_departure(tid, exit)?;
            self.remove_thread(tid);
            return Ok(());
        }
        self.adopt_orphans(pid);
        self.remove_process(pid);
        if announced {
            self.agenda.add_departure(pid, tid, Event::Exited(exit));
        }
        Ok(())
    }

    fn announce_departure(&mut self, tid: Tid, exit: Exit) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        let was_resumed = self.agenda.hold(tid, None)?;
        let wanted = self.interest.threads || self.agenda.entry(tid)?.options().exit;
        let doomed = self.tracees.process(pid)?.is_doomed();
        // Looking for a live thread among thousands of dying ones is slow, so that comes last.
        let is_known = self.agenda.is_announced(tid) && !self.agenda.is_leaving(pid);
        if !is_known || (!wanted && doomed) || self.tracees.live_thread(pid).is_err() {
            // The exit of the whole process follows, and says it all.
            return Ok(());
        }
        if wanted {
            self.agenda.add_departure(pid, tid, Event::ThreadExited(exit));
        }
        if was_resumed && !doomed && !self.agenda.any_resumed() {
            self.agenda.add_departure(pid, tid, Event::NothingResumed);
        }
        Ok(())
    }

    /// Drops the event of a dying thread. A child that only this event would have announced is let go.
    fn abandon_event(&mut self, tid: Tid) {
        match self.agenda.take_event(tid) {
            Some(Event::Fork(child) | Event::Vfork(child)) => self.agenda.disown(child),
            Some(Event::Clone(child)) => self.agenda.announce(child),
            _ => {}
        }
    }

    /// Finds the children of a process that was killed between a fork and its event.
    fn adopt_orphans(&mut self, pid: Pid) {
        // With other processes about, a newborn may be theirs.
        if self.tracees.pids().len() == 1 {
            for (child, status) in self.strangers.take_newborns() {
                if self.adopt_child(pid, child, false, status).is_ok() {
                    self.agenda.disown(Pid(child.0));
                }
            }
        }
    }

    /// Kills a process, with any child that the client has not heard of, and waits for it to go.
    pub(crate) fn kill(&mut self, pid: Pid) -> Result<()> {
        if self.end_snapshot(pid) {
            return Ok(());
        }
        self.tracees.process(pid)?;
        let threads = self.tracees.tids_of(pid);
        for &tid in &threads {
            if let Some(Event::Fork(child) | Event::Vfork(child)) = self.agenda.take_event(tid) {
                // It fails only if the child has gone.
                let _ = self.kill(child);
            }
        }
        // A task that only shares memory is outside the thread group, and needs a signal of its own.
        let outsiders =
            threads.iter().filter(|tid| ptrace::signal_thread(pid.0, tid.0, 0).is_err());
        outsiders.chain([&pid.leader()]).for_each(|tid| _ = kill(tid.nix(), SIGKILL));
        let deadline = Instant::now() + DYING_TIME;
        // Each stops once more on its way out. Let them all go on before waiting for any to end.
        for &tid in &threads {
            self.await_stop(tid, deadline, Thread::is_live);
        }
        // The leader cannot be reaped before the others.
        for &tid in threads.iter().filter(|&&tid| tid != pid.leader()).chain([&pid.leader()]) {
            self.await_stop(tid, deadline, |_| true);
        }
        self.remove_process(pid);
        Ok(())
    }

    /// Drops the report of an exit that the client has not heard of, and says whether there was one.
    pub(crate) fn forget_exit(&mut self, pid: Pid) -> bool {
        self.reap();
        let mut departures = self.agenda.departures().iter();
        let exited = departures.any(|it| it.pid == pid && matches!(it.event, Event::Exited(_)));
        self.agenda.forget_departures(|report| exited && report.pid == pid);
        exited
    }
}

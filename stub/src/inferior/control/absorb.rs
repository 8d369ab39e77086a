//! Recording why a thread stopped. Nothing here lets a thread run the program's code.

use nix::libc;
use tracing::debug;

use super::Engine;
use super::judge::Judge;
use crate::inferior::fast::{Arrival, Finding};
use crate::inferior::space::Image;
use crate::inferior::tracee::{JobControl, Passage, SignalInfo, Status, Stop, has_queued_fault};
use crate::inferior::{Event, Pid, Result, Signal, Tid};

impl Engine {
    /// Records one wait status, and queues the thread to follow its order.
    pub(super) fn absorb(&mut self, tid: Tid, status: Status) {
        debug!("thread {}: {status:?}", tid.0);
        let outcome = match status {
            Status::Event(libc::PTRACE_EVENT_EXEC) if self.tracees.process(Pid(tid.0)).is_ok() => {
                self.execed(Pid(tid.0))
            }
            _ if self.tracees.thread(tid).is_err() => return self.strangers.absorb(tid, status),
            Status::Ended(exit) => self.thread_ended(tid, exit),
            Status::Event(libc::PTRACE_EVENT_EXIT) => self.thread_exiting(tid),
            Status::Event(libc::PTRACE_EVENT_VFORK_DONE) => self.vfork_done(tid),
            Status::Event(kind) => self.spawned(tid, kind),
            Status::Paused(signal) => self.interrupted(tid, signal),
            Status::Syscall => self.at_syscall(tid),
            Status::Signal(signal) => self.signalled(tid, signal),
        };
        if self.tracees.is_stopped(tid) {
            self.agenda.enqueue(tid);
        }
        if let Err(error) = outcome {
            debug!("thread {}: {error}", tid.0);
        }
    }

    /// Shows a stop to the fast paths and acts on their finding. Says whether there was one.
    pub(super) fn show_paths(&mut self, tid: Tid, arrival: Arrival) -> Result<bool> {
        let pid = self.tracees.pid_of(tid)?;
        match self.ask_paths(pid, |path, scene| path.at_stop(scene, tid, arrival))? {
            None => return Ok(false),
            Some(Finding::Absorbed) => {}
            Some(Finding::Reached(site)) => Judge::of(self, tid)?.reached(site)?,
            Some(Finding::Stepped) => self.agenda.raise(tid, Event::Stepped)?,
            Some(Finding::Wrote(hits)) => {
                // One stop tells the client both that its step is done and that the watchpoint fired.
                self.agenda.take_event_if(tid, |event| *event == Event::Stepped);
                Judge::of(self, tid)?.raise_watchpoints(hits)?;
            }
        }
        Ok(true)
    }

    /// Undoes what being traced did to a thread on its way to this stop.
    fn mend(&mut self, tid: Tid, may_have_broken_call: bool) -> Result<()> {
        let space = self.spaces.of_mut(self.tracees.pid_of(tid)?)?;
        let thread = self.tracees.thread_mut(tid)?;
        thread.mend_step(&space.memory)?;
        if may_have_broken_call { thread.mend_syscall(&space.memory) } else { Ok(()) }
    }

    pub(super) fn reports_signal(&self, tid: Tid, signal: Signal) -> bool {
        // A thread that runs to the exits of its range comes back from a handler by itself.
        self.interest.reports(signal, self.agenda.is_ordered_to_step(tid) && self.single_steps(tid))
            || self.tracees.thread(tid).is_ok_and(|thread| self.interest.holds_for(thread, signal))
    }

    /// Whether the C library sent the signal for its own ends, as in `pthread_cancel` and `setuid`.
    /// gdb would stop for those, and so the stub keeps them from it unless the user asks.
    fn is_internal(&self, tid: Tid, signal: Signal, info: &SignalInfo) -> bool {
        let space = || self.tracees.pid_of(tid).and_then(|pid| self.spaces.of(pid));
        let image = || space().map(|space| Image::new(&space.memory, tid));
        let is_reserved = match signal.number() {
            32 | 33 => true,
            // musl keeps one more, which to glibc's programs is SIGRTMIN.
            34 => image().is_ok_and(|image| !image.is_glibc_program() && !image.is_go_program()),
            _ => false,
        };
        is_reserved
            && matches!(info.code(), libc::SI_TKILL | libc::SI_TIMER)
            && !self.single_steps(tid)
            && !self.interest.overrides.contains_key(&signal)
    }

    fn interrupted(&mut self, tid: Tid, stop_signal: Option<Signal>) -> Result<()> {
        let reported = stop_signal.is_some_and(|signal| self.reports_signal(tid, signal));
        let thread = self.tracees.thread_mut(tid)?;
        if has_queued_fault(tid) {
            return thread.take_queued_fault();
        }
        thread.note_stop(Stop::after_interrupt(stop_signal));
        let process = self.tracees.process_mut(self.tracees.pid_of(tid)?)?;
        match (stop_signal, process.job_control()) {
            (None, JobControl::Obeyed) => process.set_job_control(JobControl::Overridden),
            (Some(signal), JobControl::Expected) if reported => {
                process.set_job_control(JobControl::Overridden);
                self.agenda.raise(tid, Event::JobStop(signal))?;
            }
            (Some(_), JobControl::Expected) => process.set_job_control(JobControl::Obeyed),
            _ => {}
        }
        self.mend(tid, true)?;
        self.show_paths(tid, Arrival::Interrupt).map(drop)
    }

    fn at_syscall(&mut self, tid: Tid) -> Result<()> {
        let thread = self.tracees.thread_mut(tid)?;
        let (was_asked, passage) = (thread.is_stopping(), thread.note_syscall()?);
        self.mend(tid, was_asked && matches!(passage, Passage::Exit(_)))?;
        let filter = &self.spaces.points(self.tracees.pid_of(tid)?)?.syscalls;
        match passage {
            Passage::Entry(number) if filter.catches(number) => {
                self.agenda.raise(tid, Event::SyscallEntry(number))
            }
            Passage::Entry(_) | Passage::Reentry => Ok(()),
            Passage::Exit(number) => {
                let caught = filter.catches(number);
                self.show_paths(tid, Arrival::SyscallExit)?;
                if caught {
                    self.agenda.raise(tid, Event::SyscallReturn(number))?;
                }
                Judge::of(self, tid)?.stepped()
            }
        }
    }

    fn signalled(&mut self, tid: Tid, signal: Signal) -> Result<()> {
        let info = self.tracees.thread_mut(tid)?.note_signal()?;
        self.mend(tid, !info.is_synchronous())?;
        if Judge::of(self, tid)?.explain(&info)? {
            return Ok(());
        }
        let reported = self.reports_signal(tid, signal) && !self.is_internal(tid, signal, &info);
        let thread = self.tracees.thread_mut(tid)?;
        match thread.signals().reclaim(signal, Some(info)) {
            true => {}
            false if reported => self.agenda.raise(tid, Event::Signal(signal))?,
            false => self.interest.pass(thread, signal),
        }
        Ok(())
    }
}

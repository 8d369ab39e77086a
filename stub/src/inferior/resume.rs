//! Setting threads going according to their orders.

use tracing::debug;

use super::memory::Lift;
use super::process::{JobControl, SyscallFilter};
use super::thread::{Departure, State, Stop};
use super::{Engine, Error, Event, Order, Result, Tid};
use crate::sys::ptrace::{self, Restart};

/// How many threads are served between two looks at the link.
const SLICE: usize = 64;

impl Engine {
    pub(super) fn enqueue(&mut self, tid: Tid) {
        if self
            .threads
            .get_mut(&tid)
            .is_some_and(|thread| !std::mem::replace(&mut thread.queued, true))
        {
            self.ready.push_back(tid);
        }
    }

    /// Whether `advance` or `has_report` has work that no SIGCHLD will announce.
    pub(crate) fn is_busy(&self) -> bool {
        self.reaper.signalled || !self.ready.is_empty() || !self.unwanted_children.is_empty()
    }

    /// Lets a bounded number of threads follow their orders.
    pub(crate) fn advance(&mut self) {
        self.reap();
        self.disarm_spent_tracepoints();
        // A vfork child goes first: its parent is about to wait for it.
        while let Some(child) = self.unwanted_children.pop() {
            let _ = self.release(child);
        }
        for _ in 0..SLICE.min(self.ready.len()) {
            // What a breakpoint command printed goes out before the program can print more.
            let Some(tid) = self.ready.pop_front_if(|_| self.printed.is_empty()) else { return };
            match self.proceed(tid) {
                Ok(()) | Err(Error::Gone | Error::NoProcess(_)) => {}
                Err(error) => {
                    // Leaving the thread stopped in silence would hang the client.
                    debug!("cannot resume thread {}: {error}", tid.0);
                    if self.is_stopped(tid) {
                        let _ = self.raise(tid, Event::Started);
                    }
                }
            }
        }
    }

    fn proceed(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        thread.queued = false;
        let (Some(stop), Some(order), None) = (thread.stop(), &thread.order, &thread.event) else {
            return Ok(());
        };
        let pid = thread.pid;
        if *order == Order::Stop {
            return self.raise(tid, Event::Stopped);
        }
        if self.interrupts > 0 && self.interrupt_taker() == Some(tid) {
            self.interrupts = 0;
            self.thread_mut(tid)?.info = None;
            return self.raise(tid, Event::Interrupted);
        }
        if stop == Stop::Group && self.process(pid)?.job_control == JobControl::Obeyed {
            return self.restart(tid, Restart::Listen, 0);
        }
        self.space_mut(pid)?.memory.set_lifted(Lift::Held, false);
        self.unmap_unused_areas(tid)?;
        if self.proceed_among_guards(tid)? || self.proceed_at_breakpoint(tid)? {
            return Ok(());
        }
        self.run(tid)
    }

    /// Deals with a breakpoint under the pc, and says whether that was all for now.
    fn proceed_at_breakpoint(&mut self, tid: Tid) -> Result<bool> {
        let thread = self.thread(tid)?;
        let within_syscall = thread.stop().is_some_and(Stop::is_within_syscall);
        if within_syscall || (thread.visit.is_none() && !thread.single_steps()) {
            return Ok(false);
        }
        let (pid, signal_first) = (thread.pid, !thread.deliveries.is_empty());
        let general = self.general(tid)?;
        let pc = general.pc();
        if general.restarts_syscall() {
            return Ok(false);
        }
        if self.must_step_over(tid, pc)? {
            // A handler would return to the breakpoint, which matters only if hits leave a record.
            if signal_first && !self.records_hits(pid, pc) {
                return Ok(false);
            }
            self.step_over(tid, pc)?;
        } else if signal_first || !self.thread(tid)?.single_steps() {
            return Ok(false);
        } else if self.space(pid)?.memory.is_patched(pc) {
            // No need to execute the trap, and a jump to a detour must not be stepped into.
            self.reached(tid, pc)?;
            self.enqueue(tid);
        } else {
            self.consider_range_run(tid, pc)?;
            return Ok(false);
        }
        Ok(true)
    }

    /// Restarts the thread as its order requires, with its signals.
    pub(super) fn run(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread(tid)?;
        let guarded = self.space(thread.pid)?.guards.is_active();
        let within_syscall = thread.stop().is_some_and(Stop::is_within_syscall);
        let catching = !matches!(self.process(thread.pid)?.syscalls, SyscallFilter::None);
        let how = match thread.single_steps() {
            true if !(guarded && within_syscall) => Restart::Step,
            false if thread.replay_syscall && !thread.deliveries.is_empty() => {
                return self.restart(tid, Restart::UntilSyscall, 0);
            }
            false if !guarded && !catching => Restart::Continue,
            _ => Restart::UntilSyscall,
        };
        self.thread_mut(tid)?.replay_syscall = false;
        let signal = self.dispatch_signals(tid)?;
        self.restart(tid, how, signal)
    }

    /// Takes the thread out of its stop, with the process's debug registers in force.
    pub(super) fn restart(&mut self, tid: Tid, how: Restart, signal: i32) -> Result<()> {
        self.install_debug_registers(tid, None)?;
        self.unblock_guard_faults(tid)?;
        self.restart_bare(tid, how, signal)
    }

    pub(super) fn restart_bare(&mut self, tid: Tid, how: Restart, signal: i32) -> Result<()> {
        if how == Restart::Step {
            self.note_thread_state(tid)?;
        }
        let thread = self.thread_mut(tid)?;
        thread.departure = Departure { from: thread.stop().ok_or(Error::Running)?, how };
        // Even if the call fails the thread has left its stop: it was killed.
        thread.state = State::Running;
        (thread.visit, thread.info) = (None, None);
        self.reaper.suspect(tid);
        debug!("thread {}: {how:?} with signal {signal}", tid.0);
        Ok(ptrace::restart(tid.0, how, signal)?)
    }
}

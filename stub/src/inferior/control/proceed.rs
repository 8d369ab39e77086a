//! Setting threads going according to their orders.

use tracing::debug;

use super::Engine;
use super::judge::Judge;
use super::step::Stepper;
use crate::inferior::fast::{Arrival, Gait, Intent};
use crate::inferior::space::Lift;
use crate::inferior::tracee::{JobControl, Stop, Thread};
use crate::inferior::{Error, Event, Order, Result, Signal, SignalSet, SyscallFilter, Tid};
use crate::sys::ptrace::Restart;

/// How many threads are served between two looks at the link.
const SLICE: usize = 64;

impl Engine {
    /// Whether `advance` or `has_report` has work that no SIGCHLD will announce.
    pub(crate) fn is_busy(&self) -> bool {
        self.tracees.reaper().has_work() || self.agenda.has_work()
    }

    /// Lets a bounded number of threads follow their orders.
    pub(crate) fn advance(&mut self) {
        self.reap();
        self.disarm_spent_tracepoints();
        // A vfork child goes first: its parent is about to wait for it.
        self.release_leavers();
        for _ in 0..SLICE.min(self.agenda.ready_count()) {
            // What a breakpoint command printed goes out before the program can print more.
            if !self.printed.is_empty() {
                return;
            }
            let Some(tid) = self.agenda.next_ready() else { return };
            match self.proceed(tid) {
                Ok(()) | Err(Error::Gone | Error::NoProcess(_)) => {}
                Err(error) => {
                    // Leaving the thread stopped in silence would hang the client.
                    debug!("cannot resume thread {}: {error}", tid.0);
                    if self.tracees.is_stopped(tid) {
                        let _ = self.agenda.raise(tid, Event::Started);
                    }
                }
            }
        }
    }

    fn proceed(&mut self, tid: Tid) -> Result<()> {
        let (thread, entry) = (self.tracees.thread(tid)?, self.agenda.entry(tid)?);
        let (Some(stop), Some(order), None) = (thread.stop(), entry.order(), entry.event()) else {
            return Ok(());
        };
        let pid = thread.pid();
        if self.agenda.is_leaving(pid) {
            self.release_leavers();
            return Ok(());
        }
        if *order == Order::Stop {
            return self.agenda.raise(tid, Event::Stopped);
        }
        let intent = Intent { order: order.clone(), single_steps: self.single_steps(tid) };
        self.show_paths(tid, Arrival::Ready { is_step: intent.order == Order::Step })?;
        if self.agenda.entry(tid)?.event().is_some() || !Judge::of(self, tid)?.filter_write()? {
            return Ok(());
        }
        if self.agenda.interrupts > 0 && self.interrupt_taker() == Some(tid) {
            self.agenda.interrupts = 0;
            self.tracees.thread_mut(tid)?.set_info(None);
            return self.agenda.raise(tid, Event::Interrupted);
        }
        if stop == Stop::Group && self.tracees.process(pid)?.job_control() == JobControl::Obeyed {
            return self.restart(tid, Restart::Listen, None);
        }
        if self.tracees.thread(tid)?.interrupt_lingers() {
            self.undo_entry(tid)?;
        }
        let memory = &mut self.spaces.of_mut(pid)?.memory;
        memory.set_lifted(Lift::Held, false);
        if memory.has_retired_patches() && !self.tracees.sharers(pid).any(Thread::is_running) {
            memory.forget_retired_patches();
        }
        let gait = self.in_scene(pid, |scene, fast| {
            let mut gaits = fast.each().map(|path| path.before_run(scene, tid, &intent));
            gaits.try_fold(Gait::Free, |closest, gait| Ok(closest.max(gait?)))
        })?;
        if self.agenda.entry(tid)?.event().is_some() {
            return Ok(());
        }
        match gait {
            Gait::Wait => {
                self.agenda.enqueue(tid);
                return Ok(());
            }
            Gait::Creep => return Stepper::of(self, tid)?.creep(),
            Gait::Free | Gait::Syscalls => {}
        }
        if Stepper::of(self, tid)?.pass_breakpoint()? {
            self.tell_paths(pid, |path, scene| path.at_restart(scene, tid, &intent))?;
            self.run(tid, gait)?;
        }
        Ok(())
    }

    /// Whether the thread must be seen after each instruction.
    pub(super) fn single_steps(&self, tid: Tid) -> bool {
        let space = || self.spaces.of(self.tracees.pid_of(tid)?);
        let runs_range = || space().is_ok_and(|space| space.fast.ranges.is_running(tid));
        (self.agenda.is_ordered_to_step(tid) && !runs_range()) || self.tracer.is_stepping(tid)
    }

    /// Restarts the thread as its order requires, with its signals.
    fn run(&mut self, tid: Tid, gait: Gait) -> Result<()> {
        let single_steps = self.single_steps(tid);
        let points = self.spaces.points_mut(self.tracees.pid_of(tid)?)?;
        let thread = self.tracees.thread_mut(tid)?;
        let followed = gait == Gait::Syscalls;
        let catching = !matches!(points.syscalls, SyscallFilter::None);
        let how = match single_steps {
            true if !(followed && thread.is_within_syscall()) => Restart::Step,
            false if thread.must_replay()? => {
                thread.mask_until_stop(|mask| mask | !SignalSet::FAULTS.0)?;
                return self.restart(tid, Restart::UntilSyscall, None);
            }
            false if !followed && !catching => Restart::Continue,
            _ => Restart::UntilSyscall,
        };
        let signal = self.tracees.dispatch_signals(tid)?;
        self.restart(tid, how, signal)
    }

    /// Takes the thread out of its stop, with the process's debug registers in force.
    fn restart(&mut self, tid: Tid, how: Restart, signal: Option<Signal>) -> Result<()> {
        let (space, points) = self.spaces.split(self.tracees.pid_of(tid)?)?;
        points.hardware.install(self.tracees.thread_mut(tid)?, None, space.memory.scribe())?;
        self.tracees.resume(tid, how, signal, &mut space.memory)
    }
}

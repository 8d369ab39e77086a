//! Working out why a thread stopped. Nothing here lets a thread run the program's code.

use ferrule_arch::native::breakpoint::{PC_ADVANCE, TRAP, is_step_code, is_trap_code};
use ferrule_arch::{Watch, WatchKind};
use nix::libc;
use tracing::debug;

use super::process::JobControl;
use super::signals::{SignalInfo, has_queued_fault};
use super::thread::{Departure, State, Stop};
use super::wait::Status;
use super::{Engine, Error, Event, Order, Pid, Result, Signal, Tid};
use crate::sys::ptrace::{self, Restart};

impl Engine {
    /// Records one wait status.
    pub(super) fn absorb(&mut self, tid: Tid, status: Status) {
        debug!("thread {}: {status:?}", tid.0);
        let outcome = match status {
            Status::Event(libc::PTRACE_EVENT_EXEC) if self.processes.contains_key(&Pid(tid.0)) => {
                self.execed(Pid(tid.0))
            }
            _ if !self.threads.contains_key(&tid) => return self.absorb_stranger(tid, status),
            Status::Ended(exit) => self.thread_ended(tid, exit),
            Status::Event(libc::PTRACE_EVENT_EXIT) => self.thread_exiting(tid),
            Status::Event(libc::PTRACE_EVENT_VFORK_DONE) => self.vfork_done(tid),
            Status::Event(kind) => self.spawned(tid, kind),
            Status::Paused(signal) => self.paused(tid, signal),
            Status::Syscall => self.at_syscall(tid),
            Status::Signal(signal) => self.signalled(tid, signal),
        };
        if let Err(error) = outcome {
            debug!("thread {}: {error}", tid.0);
        }
    }

    /// Records that the thread is in a stop, and queues it to follow its order.
    pub(super) fn note_stop(&mut self, tid: Tid, stop: Stop) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        thread.state = State::Stopped(stop);
        thread.registers.clear();
        thread.guard.restore_mask(tid);
        if !stop.is_within_syscall() {
            thread.syscall = None;
        }
        self.enqueue(tid);
        Ok(())
    }

    fn paused(&mut self, tid: Tid, stop_signal: Option<Signal>) -> Result<()> {
        if has_queued_fault(tid) {
            self.thread_mut(tid)?.state = State::Stopping;
            return Ok(ptrace::restart(tid.0, Restart::Continue, 0)?);
        }
        self.note_stop(tid, if stop_signal.is_some() { Stop::Group } else { Stop::Plain })?;
        let process = self.process_mut(self.thread(tid)?.pid)?;
        match (stop_signal, process.job_control) {
            (None, JobControl::Obeyed) => process.job_control = JobControl::Overridden,
            (Some(signal), JobControl::Expected) => {
                let reported = self.reports_signal(tid, signal);
                self.process_mut(self.thread(tid)?.pid)?.job_control =
                    if reported { JobControl::Overridden } else { JobControl::Obeyed };
                if reported {
                    self.raise(tid, Event::JobStop(signal))?;
                }
            }
            _ => {}
        }
        self.leave_detour(tid, None).map(drop)
    }

    fn at_syscall(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread(tid)?;
        let (pid, entered) = (thread.pid, thread.syscall);
        let leaving = thread.departure.from.is_within_syscall();
        self.note_stop(tid, if leaving { Stop::SyscallExit } else { Stop::SyscallEntry })?;
        // sigreturn and exec replace the registers, so the number is remembered from the entry.
        let number = match entered {
            Some(number) if leaving => number,
            _ => self.general(tid)?.syscall().0,
        };
        let caught = self.process(pid)?.syscalls.catches(number);
        if leaving {
            self.guarded_syscall_returned(tid, number)?;
            if caught {
                self.raise(tid, Event::SyscallReturn(number))?;
            }
            return self.stepped(tid);
        }
        let thread = self.thread_mut(tid)?;
        thread.syscall = Some(number);
        let repeated = std::mem::take(&mut thread.replay_syscall) | thread.guard.take_reentry();
        if caught && !repeated { self.raise(tid, Event::SyscallEntry(number)) } else { Ok(()) }
    }

    fn signalled(&mut self, tid: Tid, signal: Signal) -> Result<()> {
        self.note_stop(tid, Stop::Signal)?;
        let info = SignalInfo::of(tid)?;
        let thread = self.thread_mut(tid)?;
        thread.info = Some(info);
        let is_trap = signal == Signal::TRAP && !info.was_sent();
        if is_trap && info.code() == libc::SIGTRAP {
            // A step into a handler only looks like a signal: none can be delivered from here.
            thread.state = State::Stopped(Stop::Plain);
        }
        match self.explain(tid, &info, is_trap) {
            Ok(true) => Ok(()),
            Ok(false) | Err(Error::Not64Bit) => self.take_signal(tid, signal),
            Err(error) => Err(error),
        }
    }

    /// Deals with a signal that the stub's own doings caused, and says whether it was one.
    fn explain(&mut self, tid: Tid, info: &SignalInfo, is_trap: bool) -> Result<bool> {
        let fired = if is_trap { self.fired_debug_registers(tid, info)? } else { Vec::new() };
        if self.leave_detour(tid, Some(info))? {
            return Ok(true);
        }
        if !is_trap {
            return Ok(self.guard_fault(tid, info)? || self.faulted_at_breakpoint(tid, info)?);
        }
        let Departure { how, .. } = self.thread(tid)?.departure;
        let step_done = how == Restart::Step && is_step_code(info.code());
        if is_trap_code(info.code()) {
            return self.trapped(tid);
        }
        let (breakpoints, watchpoints): (Vec<_>, Vec<_>) = fired
            .into_iter()
            .partition(|(watch, _): &(Watch, u64)| watch.kind == WatchKind::Execute);
        let explained = step_done || !breakpoints.is_empty() || !watchpoints.is_empty();
        if !watchpoints.is_empty() {
            self.raise(tid, Event::Watchpoint(watchpoints))?;
        } else if !breakpoints.is_empty() {
            let pc = self.pc(tid)?;
            self.reached(tid, pc)?;
        }
        if step_done {
            self.stepped(tid)?;
        }
        Ok(explained)
    }

    /// gdb makes a function call return to a breakpoint on the stack, which cannot be executed.
    fn faulted_at_breakpoint(&mut self, tid: Tid, info: &SignalInfo) -> Result<bool> {
        if info.signal() != Some(Signal::SEGV) || !info.is_synchronous() {
            return Ok(false);
        }
        let pc = self.pc(tid)?;
        let at_breakpoint =
            info.address() == pc && self.space(self.thread(tid)?.pid)?.memory.is_patched(pc);
        if at_breakpoint {
            self.reached(tid, pc)?;
        }
        Ok(at_breakpoint)
    }

    /// The thread executed a trap instruction.
    fn trapped(&mut self, tid: Tid) -> Result<bool> {
        let address = self.pc(tid)?.wrapping_sub(PC_ADVANCE);
        let memory = &self.space(self.thread(tid)?.pid)?.memory;
        if memory.is_patched(address) || memory.was_patched(address) {
            self.set_pc(tid, address)?;
            self.reached(tid, address)?;
        } else if memory.holds(address, TRAP) && self.reports_signal(tid, Signal::TRAP) {
            self.raise(tid, Event::ForeignTrap)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// The thread has finished an instruction, and was watched doing it.
    pub(super) fn stepped(&mut self, tid: Tid) -> Result<()> {
        if !self.thread(tid)?.single_steps() {
            return Ok(());
        }
        let general = self.general(tid)?;
        if general.restarts_syscall() {
            // The kernel reports the step although the call was only interrupted.
            return Ok(());
        }
        self.collect_step(tid)?;
        match &self.thread(tid)?.order {
            Some(Order::StepWithin(range)) if range.contains(&general.pc()) => Ok(()),
            Some(Order::Step | Order::StepWithin(_)) => self.raise(tid, Event::Stepped),
            _ => Ok(()),
        }
    }
}

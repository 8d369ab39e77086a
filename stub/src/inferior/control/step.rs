//! Executing one instruction under close control: past a breakpoint, or as a fast path asks.

use std::time::Instant;

use ferrule_arch::InstructionSet;

use super::{Engine, Space};
use crate::inferior::fast::Arrival;
use crate::inferior::points::Ground;
use crate::inferior::tracee::{Handlers, Loan, PATIENCE, Stride, Thread, faces_syscall};
use crate::inferior::{Error, Result, Tid};
use crate::sys::ptrace::Restart;

/// How many steps may lead from inside an exclusive pair round to its start.
const SEQUENCE_STEPS: usize = 32;

impl Engine {
    /// Lends the thread to `act`, and absorbs the stop that this leaves it in.
    pub(super) fn lend(&mut self, tid: Tid, act: impl FnOnce(Loan) -> Result<()>) -> Result<()> {
        let (tracees, space, _) = self.split(self.tracees.pid_of(tid)?)?;
        let outcome = act(tracees.lend(tid, &mut space.memory)?);
        self.await_stop(tid, Instant::now() + PATIENCE, Thread::is_running);
        outcome.and(self.tracees.is_stopped(tid).then_some(()).ok_or(Error::Gone))
    }

    /// Deals with a breakpoint under the pc, and says whether the thread is now to be restarted.
    pub(super) fn pass_breakpoint(&mut self, tid: Tid) -> Result<bool> {
        let single_steps = self.single_steps(tid);
        let thread = self.tracees.thread_mut(tid)?;
        if thread.is_within_syscall() || (thread.visit().is_none() && !single_steps) {
            return Ok(true);
        }
        let (pid, signal_first) = (thread.pid(), thread.next_signal().is_some());
        let general = thread.general()?;
        let pc = general.pc();
        if general.restarts_syscall() {
            return Ok(true);
        }
        if self.must_step_over(tid, pc)? {
            // A handler would return to the breakpoint, which matters only if hits leave a record.
            let waits = signal_first && !self.records_hits(pid, pc);
            return if waits { Ok(true) } else { self.step_over(tid, pc) };
        }
        if signal_first || !single_steps {
            return Ok(true);
        }
        let (tracees, Space { memory, .. }, _) = self.split(pid)?;
        if !memory.is_patched(pc) {
            // gdb gets through an atomic sequence by itself only in 64-bit code.
            let is_arm =
                matches!(general.instruction_set(), InstructionSet::A32 | InstructionSet::Thumb);
            if is_arm
                && matches!(Stride::of(tracees.thread_mut(tid)?, memory)?, Stride::Exclusive(_))
            {
                return self.step_in_place(tid, pc).map(|()| false);
            }
            return Ok(true);
        }
        // No need to execute the trap, and a jump to a detour must not be stepped into.
        self.agenda.enqueue(tid);
        self.reached(tid, pc).map(|()| false)
    }

    /// Whether the thread has been judged at a breakpoint under `pc`, and must not hit it again.
    fn must_step_over(&self, tid: Tid, pc: u64) -> Result<bool> {
        let thread = self.tracees.thread(tid)?;
        let Some(visit) = thread.visit().filter(|visit| visit.address == pc) else {
            return Ok(false);
        };
        let [software, hardware] =
            [false, true].map(|kind| self.client_trigger(thread.pid(), pc, kind).is_some());
        // A client that resumes at its own breakpoint means it to be hit, as after `jump`.
        let wanted_again = visit.seen && (software || hardware);
        Ok(!wanted_again && (hardware || self.space(thread.pid())?.sites.get(pc).is_some()))
    }

    /// Gets the thread past the breakpoint at `pc`, without stopping other threads if it can.
    /// Says whether it is now at a copy of the instruction, to be restarted there.
    fn step_over(&mut self, tid: Tid, pc: u64) -> Result<bool> {
        let thread = self.tracees.thread(tid)?;
        let pid = thread.pid();
        let may_displace = !self.single_steps(tid)
            && thread.next_signal().is_none()
            && thread.visit().is_some_and(|visit| !visit.in_place)
            && self.client_trigger(pid, pc, true).is_none();
        if may_displace
            && let Some(copy) = self.ask_paths(pid, |path, scene| path.past_site(scene, tid, pc))?
        {
            return self.set_pc(tid, copy).map(|()| true);
        }
        self.step_in_place(tid, pc).map(|()| false)
    }

    /// Moves the thread on by the least amount.
    pub(super) fn creep(&mut self, tid: Tid) -> Result<()> {
        let (general, thread) = (self.general(tid)?, self.tracees.thread_mut(tid)?);
        let (pid, pc) = (thread.pid(), general.pc());
        if thread.next_signal().is_some() && !thread.must_replay()? {
            let how = if self.single_steps(tid) { Restart::Step } else { Restart::Continue };
            self.in_view_of_paths(tid, |engine| {
                let signal = engine.tracees.dispatch_signals(tid)?;
                engine.lend(tid, |loan| loan.finish_kernel_work(how, signal))
            })
        } else if self.must_step_over(tid, pc)? {
            self.step_in_place(tid, pc)
        } else if self.space(pid)?.memory.is_patched(pc) && !general.restarts_syscall() {
            self.agenda.enqueue(tid);
            self.reached(tid, pc)
        } else {
            // A signal would end a call before it had been entered again.
            let replays = self.tracees.thread_mut(tid)?.must_replay()?;
            let handlers = if replays { Handlers::Wait } else { Handlers::MayRun };
            self.in_view_of_paths(tid, |engine| engine.stride(tid, None, handlers))
        }
    }

    /// Executes the program's own instruction at `pc` while the other threads wait.
    pub(super) fn step_in_place(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        self.in_view_of_paths(tid, |engine| {
            if engine.space(pid)?.memory.is_patched(pc) {
                engine.pause(pid);
                engine.space_mut(pid)?.memory.unpatch(pc);
            }
            let stepped =
                engine.through_sequence(tid, |it| it.stride(tid, Some(pc), Handlers::Wait));
            let Space { memory, sites, .. } = engine.space_mut(pid)?;
            sites.repatch(memory, pc).and(stepped)
        })
    }

    /// Tells the fast paths before and after `step` moves the thread on.
    fn in_view_of_paths(
        &mut self,
        tid: Tid,
        step: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.tell_paths(self.tracees.pid_of(tid)?, |path, scene| {
            path.before_hidden_step(scene, tid)
        })?;
        step(self)?;
        self.show_paths(tid, Arrival::Crept).map(drop)
    }

    /// Takes one [`Stride`], with no hardware breakpoint at `skip`.
    fn stride(&mut self, tid: Tid, skip: Option<u64>, handlers: Handlers) -> Result<()> {
        let (pid, is_followed) = (self.tracees.pid_of(tid)?, self.single_steps(tid));
        for retries in 0..SEQUENCE_STEPS {
            let (tracees, Space { memory, .. }, points) = self.split(pid)?;
            let thread = tracees.thread_mut(tid)?;
            points.hardware.install(thread, skip, memory.scribe())?;
            match Stride::of(thread, memory)? {
                Stride::Exclusive(exits) => return self.run_to(tid, &exits),
                Stride::Through(end) if !is_followed => return self.run_to(tid, &[end]),
                Stride::Retry => {}
                // After the failed store comes the branch back to the load.
                _ if retries > 0 && !faces_syscall(thread, memory)? => {}
                _ if retries > 0 => break,
                _ => return self.lend(tid, |loan| loan.step(handlers)),
            }
            self.lend(tid, |loan| loan.step(handlers))?;
            let thread = self.tracees.thread(tid)?;
            let is_elsewhere = thread.visit().is_some_and(|visit| Some(visit.address) != skip);
            if is_elsewhere
                || thread.next_signal().is_some()
                || self.agenda.entry(tid)?.event().is_some()
            {
                break;
            }
        }
        Ok(())
    }

    /// Runs the thread to traps at `exits`, or steps it if there can be none.
    pub(super) fn run_to(&mut self, tid: Tid, exits: &[u64]) -> Result<()> {
        let (pid, set) = (self.tracees.pid_of(tid)?, self.general(tid)?.instruction_set());
        let mark = |engine: &mut Self, wanted: bool| {
            exits.iter().try_for_each(|&exit| {
                engine.edit_site(pid, exit, |site| {
                    site.instruction_set.get_or_insert(set);
                    _ = if wanted { site.awaited.insert(tid) } else { site.awaited.remove(&tid) };
                })
            })
        };
        let is_own_code =
            exits.iter().all(|&exit| matches!(self.ground(pid, exit), Ok(Ground::Code)));
        let ran = match is_own_code && mark(self, true).is_ok() {
            true => self.lend(tid, |loan| loan.run_to_trap()).and_then(|()| self.stepped(tid)),
            false => self.lend(tid, |loan| loan.step(Handlers::Wait)),
        };
        if is_own_code { mark(self, false).and(ran) } else { ran }
    }
}

//! Executing one instruction under close control: past a breakpoint, or as a fast path asks.

use std::time::Instant;

use ferrule_arch::InstructionSet;
use ferrule_arch::native::instructions::atomic_sequence_start;

use super::{Engine, Space};
use crate::inferior::fast::Arrival;
use crate::inferior::space::Memory;
use crate::inferior::tracee::{Handlers, Loan, PATIENCE, Thread, Visit, faces_syscall};
use crate::inferior::{Error, Result, Tid};
use crate::sys::ptrace::Restart;

/// The most code that a load-exclusive and store-exclusive pair is taken to span.
const SEQUENCE_BYTES: usize = 80;
/// How many steps may lead from inside such a sequence round to its start.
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
        let (memory, set) = (&self.space(pid)?.memory, general.instruction_set());
        if !memory.is_patched(pc) {
            // gdb gets through an atomic sequence by itself only in 64-bit code.
            let is_arm = matches!(set, InstructionSet::A32 | InstructionSet::Thumb);
            let is_atomic = is_arm && atomic_sequence_around(memory, set, pc).is_some();
            return if is_atomic {
                self.step_instruction(tid, u64::MAX, Handlers::Wait).map(|()| false)
            } else {
                Ok(true)
            };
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

    /// Moves the thread on by the least amount, and shows it to the fast paths.
    pub(super) fn creep(&mut self, tid: Tid) -> Result<()> {
        let (general, thread) = (self.general(tid)?, self.tracees.thread_mut(tid)?);
        let (pid, pc) = (thread.pid(), general.pc());
        if thread.next_signal().is_some() && !thread.must_replay()? {
            let how = if self.single_steps(tid) { Restart::Step } else { Restart::Continue };
            let signal = self.tracees.dispatch_signals(tid)?;
            self.lend(tid, |loan| loan.finish_kernel_work(how, signal))?;
        } else if self.must_step_over(tid, pc)? {
            self.step_in_place(tid, pc)?;
        } else if self.space(pid)?.memory.is_patched(pc) && !general.restarts_syscall() {
            self.agenda.enqueue(tid);
            return self.reached(tid, pc);
        } else {
            self.step_instruction(tid, u64::MAX, Handlers::MayRun)?;
        }
        self.show_paths(tid, Arrival::Crept { from: pc }).map(drop)
    }

    /// Executes the program's own instruction at `pc` while the other threads wait.
    pub(super) fn step_in_place(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        if self.space(pid)?.memory.is_patched(pc) {
            self.pause(pid);
            self.space_mut(pid)?.memory.unpatch(pc);
        }
        let stepped = self.step_instruction(tid, pc, Handlers::Wait);
        let (tracees, Space { memory, sites, fast, .. }, _) = self.split(pid)?;
        sites.repatch(memory, pc).and(stepped)?;
        if fast.pages.is_faulting(tid) {
            tracees.thread_mut(tid)?.set_visit(Some(Visit { in_place: true, ..Visit::at(pc) }));
        }
        Ok(())
    }

    /// Executes one instruction, with no hardware breakpoint at `pc`.
    fn step_instruction(&mut self, tid: Tid, pc: u64, handlers: Handlers) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        let (tracees, Space { memory, .. }, points) = self.split(pid)?;
        let thread = tracees.thread_mut(tid)?;
        points.hardware.install(thread, Some(pc), memory.scribe())?;
        let sequence = atomic_sequence_around(memory, thread.general()?.instruction_set(), pc);
        let (Some(start), false) = (sequence, faces_syscall(thread, memory)?) else {
            return self.lend(tid, |loan| loan.step(handlers));
        };
        // Any trap makes a store-exclusive fail, so stepping would repeat the sequence for ever.
        for _ in 0..SEQUENCE_STEPS {
            let has_event = self.agenda.entry(tid)?.event().is_some();
            let (tracees, space, _) = self.split(pid)?;
            let thread = tracees.thread_mut(tid)?;
            if has_event || thread.visit().is_some_and(|visit| visit.address != pc) {
                break;
            }
            if thread.pc()? == start {
                return self.run_atomic_sequence(tid, start);
            }
            if faces_syscall(thread, &space.memory)? {
                break;
            }
            self.lend(tid, |loan| loan.step(handlers))?;
        }
        Ok(())
    }

    fn run_atomic_sequence(&mut self, tid: Tid, start: u64) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        self.pause(pid);
        let set = self.general(tid)?.instruction_set();
        let memory = &mut self.space_mut(pid)?.memory;
        let code = memory.read_some(start, SEQUENCE_BYTES);
        let exits = set.atomic_sequence_exits(&code, start).unwrap_or_default();
        let placed = exits
            .iter()
            .try_for_each(|&exit| memory.patch(exit, set.trap(&memory.read_some(exit, 2))));
        let ran = placed.and_then(|()| self.lend(tid, |loan| loan.run_to_trap()));
        let Space { memory, sites, .. } = self.space_mut(pid)?;
        for &exit in &exits {
            memory.unpatch(exit);
            sites.repatch(memory, exit)?;
        }
        ran.and_then(|()| self.stepped(tid))
    }
}

fn atomic_sequence_around(memory: &Memory, set: InstructionSet, pc: u64) -> Option<u64> {
    let ahead = memory.read_some(pc, SEQUENCE_BYTES);
    if set.atomic_sequence_exits(&ahead, pc).is_some() {
        return Some(pc);
    }
    if set != InstructionSet::A64 {
        return None;
    }
    let behind = memory.read_exact(pc.wrapping_sub(SEQUENCE_BYTES as u64), SEQUENCE_BYTES);
    atomic_sequence_start(&behind.unwrap_or_default(), &ahead, pc)
}

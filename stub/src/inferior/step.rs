//! Executing one instruction under close control: past a breakpoint, or with pages left open.

use ferrule_arch::native::breakpoint::{SYSCALL, TRAP};
use ferrule_arch::native::instructions::{atomic_sequence_exits, atomic_sequence_start};

use super::thread::{Stop, Visit};
use super::{Engine, Pid, Result, SignalSet, Tid};
use crate::sys::ptrace::{self, Restart};

/// The most code that a load-exclusive and store-exclusive pair is taken to span.
const SEQUENCE_BYTES: usize = 80;
/// How many steps may lead from inside such a sequence round to its start.
const SEQUENCE_STEPS: usize = 32;

impl Engine {
    /// Whether the thread has been judged at a breakpoint under `pc`, and must not hit it again.
    pub(super) fn must_step_over(&self, tid: Tid, pc: u64) -> Result<bool> {
        let thread = self.thread(tid)?;
        let Some(visit) = thread.visit.filter(|visit| visit.address == pc) else {
            return Ok(false);
        };
        let [software, hardware] =
            [false, true].map(|kind| self.client_trigger(thread.pid, pc, kind).is_some());
        // A client that resumes at its own breakpoint means it to be hit, as after `jump`.
        let wanted_again = visit.seen && (software || hardware);
        Ok(!wanted_again && (hardware || self.space(thread.pid)?.sites.contains_key(&pc)))
    }

    /// Gets the thread past the breakpoint at `pc`, without stopping other threads if it can.
    pub(super) fn step_over(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let thread = self.thread(tid)?;
        let may_displace = !thread.single_steps()
            && thread.deliveries.is_empty()
            && thread.visit.is_some_and(|visit| !visit.in_place)
            && self.client_trigger(thread.pid, pc, true).is_none();
        if may_displace && let Some(displaced) = self.displaced_instruction(tid, pc) {
            self.set_pc(tid, displaced)?;
            return self.run(tid);
        }
        self.step_in_place(tid, pc)
    }

    /// Executes the program's own instruction at `pc` while the other threads wait.
    pub(super) fn step_in_place(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let pid = self.thread(tid)?.pid;
        if self.space(pid)?.memory.is_patched(pc) {
            self.pause(pid);
            self.space_mut(pid)?.memory.unpatch(pc);
        }
        // A handler that ran now would return to the breakpoint. Signals wait for one instruction.
        let stepped = ptrace::signal_mask(tid.0).map_err(Into::into).and_then(|mask| {
            ptrace::set_signal_mask(tid.0, !SignalSet::FAULTS.0)?;
            let stepped = self.step_instruction(tid, pc);
            ptrace::set_signal_mask(tid.0, mask)?;
            stepped
        });
        self.repatch(pid, pc)?;
        stepped?;
        if self.thread(tid)?.guard.is_faulting() {
            self.thread_mut(tid)?.visit = Some(Visit { in_place: true, ..Visit::at(pc) });
        }
        Ok(())
    }

    /// Whether the next thing that the thread executes is a system call.
    pub(super) fn faces_syscall(&mut self, tid: Tid) -> Result<bool> {
        let general = self.general(tid)?;
        let memory = &self.space(self.thread(tid)?.pid)?.memory;
        Ok(general.restarts_syscall() || memory.read_some(general.pc(), SYSCALL.len()) == SYSCALL)
    }

    /// Executes one instruction and waits for it. A system call may block, so it is only entered.
    pub(super) fn step_instruction(&mut self, tid: Tid, pc: u64) -> Result<()> {
        if self.faces_syscall(tid)? {
            return self.restart_and_wait(tid, Restart::UntilSyscall, pc);
        }
        let pid = self.thread(tid)?.pid;
        let Some(start) = self.atomic_sequence_around(pid, pc)? else {
            return self.restart_and_wait(tid, Restart::Step, pc);
        };
        // Any trap makes a store-exclusive fail, so stepping would repeat the sequence for ever.
        for _ in 0..SEQUENCE_STEPS {
            let thread = self.thread(tid)?;
            if thread.event.is_some() || thread.visit.is_some_and(|visit| visit.address != pc) {
                break;
            }
            if self.pc(tid)? == start {
                return self.run_atomic_sequence(tid, start, pc);
            }
            if self.faces_syscall(tid)? {
                break;
            }
            self.restart_and_wait(tid, Restart::Step, pc)?;
        }
        Ok(())
    }

    /// Restarts the thread, with no hardware breakpoint at `skip`, and waits for it to stop again.
    fn restart_and_wait(&mut self, tid: Tid, how: Restart, skip: u64) -> Result<()> {
        self.install_debug_registers(tid, Some(skip))?;
        let start = self.pc(tid)?;
        loop {
            self.restart_bare(tid, how, 0)?;
            self.finish_step(tid);
            // An interrupt that was asked for as the thread last stopped comes before the instruction.
            let thread = self.thread(tid)?;
            let idle =
                matches!(thread.stop(), Some(Stop::Plain | Stop::Group)) && thread.event.is_none();
            if !idle || (how == Restart::Step && self.pc(tid)? != start) {
                return Ok(());
            }
        }
    }

    fn atomic_sequence_around(&self, pid: Pid, pc: u64) -> Result<Option<u64>> {
        let memory = &self.space(pid)?.memory;
        let ahead = memory.read_some(pc, SEQUENCE_BYTES);
        if atomic_sequence_exits(&ahead, pc).is_some() {
            return Ok(Some(pc));
        }
        let behind = memory.read_exact(pc.wrapping_sub(SEQUENCE_BYTES as u64), SEQUENCE_BYTES);
        Ok(atomic_sequence_start(&behind.unwrap_or_default(), &ahead, pc))
    }

    fn run_atomic_sequence(&mut self, tid: Tid, start: u64, skip: u64) -> Result<()> {
        let pid = self.thread(tid)?.pid;
        self.pause(pid);
        let memory = &mut self.space_mut(pid)?.memory;
        let exits = atomic_sequence_exits(&memory.read_some(start, SEQUENCE_BYTES), start)
            .unwrap_or_default();
        let placed = exits.iter().try_for_each(|&exit| memory.patch(exit, TRAP));
        let ran = placed.and_then(|()| self.restart_and_wait(tid, Restart::Continue, skip));
        for &exit in &exits {
            self.space_mut(pid)?.memory.unpatch(exit);
            self.repatch(pid, exit)?;
        }
        ran.and_then(|()| self.stepped(tid))
    }
}

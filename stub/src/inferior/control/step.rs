//! Executing one instruction under close control: past a breakpoint, or as a fast path asks.

use ferrule_arch::InstructionSet;
use ferrule_arch::native::instructions::{MAX_LENGTH, decode, range_exits};

use super::Engine;
use super::judge::Judge;
use crate::inferior::fast::Arrival;
use crate::inferior::points::Ground;
use crate::inferior::spaces::Space;
use crate::inferior::tracee::rseq::Section;
use crate::inferior::tracee::{Handlers, Stride, faces_syscall};
use crate::inferior::{Pid, Result, Tid};
use crate::sys::ptrace::Restart;

/// How many steps may lead from inside an exclusive pair round to its start.
const SEQUENCE_STEPS: usize = 32;
/// How many instructions may lie between the abort of a restartable sequence and its next try.
const RETRY_STEPS: usize = 256;

/// Moves one stopped thread on.
pub(super) struct Stepper<'a> {
    engine: &'a mut Engine,
    tid: Tid,
    pid: Pid,
}

impl<'a> Stepper<'a> {
    pub(super) fn of(engine: &'a mut Engine, tid: Tid) -> Result<Self> {
        Ok(Self { pid: engine.tracees.pid_of(tid)?, engine, tid })
    }

    /// Deals with a breakpoint under the pc, and says whether the thread is now to be restarted.
    pub(super) fn pass_breakpoint(&mut self) -> Result<bool> {
        let (tid, pid) = (self.tid, self.pid);
        let single_steps = self.engine.single_steps(tid);
        let thread = self.engine.tracees.thread_mut(tid)?;
        if thread.is_within_syscall() || (thread.visit().is_none() && !single_steps) {
            return Ok(true);
        }
        let signal_first = thread.next_signal().is_some();
        let general = thread.general()?;
        let pc = general.pc();
        if general.restarts_syscall() {
            return Ok(true);
        }
        if self.must_step_over(pc)? {
            // A handler would return to the breakpoint, which matters only if hits leave a record.
            let waits = signal_first && !self.engine.spaces.records_hits(pid, pc);
            return if waits { Ok(true) } else { self.step_over(pc) };
        }
        if signal_first || !single_steps {
            return Ok(true);
        }
        let memory = &mut self.engine.spaces.of_mut(pid)?.memory;
        if !memory.is_patched(pc) {
            // gdb gets through an atomic sequence by itself only in 64-bit code.
            let is_arm =
                matches!(general.instruction_set(), InstructionSet::A32 | InstructionSet::Thumb);
            let thread = self.engine.tracees.thread_mut(tid)?;
            if is_arm && matches!(Stride::of(thread, memory)?, Stride::Exclusive(_)) {
                return self.step_in_place(pc).map(|()| false);
            }
            return Ok(true);
        }
        // No need to execute the trap, and a jump to a detour must not be stepped into.
        self.engine.agenda.enqueue(tid);
        Judge::of(self.engine, tid)?.reached(pc).map(|()| false)
    }

    /// Whether the thread has been judged at a breakpoint under `pc`, and must not hit it again.
    fn must_step_over(&self, pc: u64) -> Result<bool> {
        let Self { ref engine, tid, pid } = *self;
        let thread = engine.tracees.thread(tid)?;
        let Some(visit) = thread.visit().filter(|visit| visit.address == pc) else {
            return Ok(false);
        };
        let [software, hardware] =
            [false, true].map(|kind| engine.spaces.client_trigger(pid, pc, kind).is_some());
        // A client that resumes at its own breakpoint means it to be hit, as after `jump`.
        let wanted_again = visit.seen && (software || hardware);
        Ok(!wanted_again && (hardware || engine.spaces.of(pid)?.sites.get(pc).is_some()))
    }

    /// Gets the thread past the breakpoint at `pc`, without stopping other threads if it can.
    /// Says whether it is now at a copy of the instruction, to be restarted there.
    fn step_over(&mut self, pc: u64) -> Result<bool> {
        let Self { ref mut engine, tid, pid } = *self;
        let thread = engine.tracees.thread(tid)?;
        let may_displace = !engine.single_steps(tid)
            && thread.next_signal().is_none()
            && thread.visit().is_some_and(|visit| !visit.in_place)
            && engine.spaces.client_trigger(pid, pc, true).is_none();
        if may_displace
            && let Some(copy) =
                engine.ask_paths(pid, |path, scene| path.past_site(scene, tid, pc))?
        {
            return engine.tracees.set_pc(tid, copy).map(|()| true);
        }
        self.step_in_place(pc).map(|()| false)
    }

    /// Moves the thread on by the least amount.
    pub(super) fn creep(&mut self) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        let (general, thread) =
            (self.engine.tracees.general(tid)?, self.engine.tracees.thread_mut(tid)?);
        let pc = general.pc();
        if thread.next_signal().is_some() && !thread.must_replay()? {
            let how = if self.engine.single_steps(tid) { Restart::Step } else { Restart::Continue };
            self.in_view_of_paths(|it| {
                let signal = it.engine.tracees.dispatch_signals(tid)?;
                it.engine.lend(tid, |loan| loan.finish_kernel_work(how, signal))
            })
        } else if self.must_step_over(pc)? {
            self.step_in_place(pc)
        } else if self.engine.spaces.of(pid)?.memory.is_patched(pc) && !general.restarts_syscall() {
            self.engine.agenda.enqueue(tid);
            Judge::of(self.engine, tid)?.reached(pc)
        } else {
            // A signal would end a call before it had been entered again.
            let replays = self.engine.tracees.thread_mut(tid)?.must_replay()?;
            let handlers = if replays { Handlers::Wait } else { Handlers::MayRun };
            self.in_view_of_paths(|it| it.stride(None, handlers))
        }
    }

    /// Executes the program's own instruction at `pc` while the other threads wait.
    pub(super) fn step_in_place(&mut self, pc: u64) -> Result<()> {
        let pid = self.pid;
        self.in_view_of_paths(|it| {
            if it.engine.spaces.of(pid)?.memory.is_patched(pc) {
                it.engine.pause(pid);
                it.engine.spaces.of_mut(pid)?.memory.unpatch(pc);
            }
            let stepped = it.through_sequence(|it| it.stride(Some(pc), Handlers::Wait));
            let Space { memory, sites, .. } = it.engine.spaces.of_mut(pid)?;
            sites.repatch(memory, pc).and(stepped)
        })
    }

    /// Tells the fast paths before and after `step` moves the thread on.
    fn in_view_of_paths(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        self.engine.tell_paths(pid, |path, scene| path.before_hidden_step(scene, tid))?;
        step(self)?;
        self.engine.show_paths(tid, Arrival::Crept).map(drop)
    }

    /// Takes one [`Stride`], with no hardware breakpoint at `skip`.
    fn stride(&mut self, skip: Option<u64>, handlers: Handlers) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        let is_followed = self.engine.single_steps(tid);
        for retries in 0..SEQUENCE_STEPS {
            let (Space { memory, .. }, points) = self.engine.spaces.split(pid)?;
            let thread = self.engine.tracees.thread_mut(tid)?;
            points.hardware.install(thread, skip, memory.scribe())?;
            match Stride::of(thread, memory)? {
                Stride::Exclusive(exits) => return self.run_to(&exits),
                Stride::Through(end) if !is_followed => return self.run_to(&[end]),
                Stride::Retry => {}
                // After the failed store comes the branch back to the load.
                _ if retries > 0 && !faces_syscall(thread, memory)? => {}
                _ if retries > 0 => break,
                _ => return self.engine.lend(tid, |loan| loan.step(handlers)),
            }
            self.engine.lend(tid, |loan| loan.step(handlers))?;
            let thread = self.engine.tracees.thread(tid)?;
            let is_elsewhere = thread.visit().is_some_and(|visit| Some(visit.address) != skip);
            if is_elsewhere
                || thread.next_signal().is_some()
                || self.engine.agenda.entry(tid)?.event().is_some()
            {
                break;
            }
        }
        Ok(())
    }

    /// Runs the thread to traps at `exits`, or steps it if there can be none.
    fn run_to(&mut self, exits: &[u64]) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        let set = self.engine.tracees.general(tid)?.instruction_set();
        let mark = |it: &mut Self, wanted: bool| {
            exits.iter().try_for_each(|&exit| {
                it.engine.edit_site(pid, exit, |site| {
                    site.instruction_set.get_or_insert(set);
                    _ = if wanted { site.awaited.insert(tid) } else { site.awaited.remove(&tid) };
                })
            })
        };
        let space = self.engine.spaces.of_mut(pid)?;
        let mut grounds = exits.iter().map(|&exit| space.ground(&self.engine.tracees, pid, exit));
        let is_own_code = grounds.all(|ground| matches!(ground, Ok(Ground::Code)));
        let ran = match is_own_code && mark(self, true).is_ok() {
            true => self
                .engine
                .lend(tid, |loan| loan.run_to_trap())
                .and_then(|()| Judge::of(self.engine, tid)?.stepped()),
            false => self.engine.lend(tid, |loan| loan.step(Handlers::Wait)),
        };
        if is_own_code { mark(self, false).and(ran) } else { ran }
    }

    /// Takes `step`, unless the thread is in a restartable sequence. If it is, or comes to be, it
    /// goes through that: the kernel aborts the sequence after any stop, so each try would meet the
    /// trap again, for ever.
    fn through_sequence(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.sequence_of()?.is_none() {
            step(self)?;
        }
        self.sequence_of()?.map_or(Ok(()), |section| self.retry_sequence(section))
    }

    /// The sequence that a thread is in, if it is to run on.
    fn sequence_of(&mut self) -> Result<Option<Section>> {
        let Self { ref mut engine, tid, pid } = *self;
        if engine.single_steps(tid) || engine.agenda.entry(tid)?.event().is_some() {
            return Ok(None);
        }
        let pc = engine.tracees.pc(tid)?;
        Ok(Section::around(tid, &engine.spaces.of(pid)?.memory, pc))
    }

    fn retry_sequence(&mut self, Section { code, abort, .. }: Section) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        for _ in 0..RETRY_STEPS {
            self.engine.lend(tid, |loan| loan.step(Handlers::Wait))?;
            let has_event = self.engine.agenda.entry(tid)?.event().is_some();
            let memory = &mut self.engine.spaces.of_mut(pid)?.memory;
            let thread = self.engine.tracees.thread_mut(tid)?;
            let pc = thread.pc()?;
            if has_event
                || thread.next_signal().is_some()
                || memory.is_patched(pc)
                || faces_syscall(thread, memory)?
            {
                break;
            }
            // This is the last place outside the sequence, where a stop does not abort it.
            if decode(&memory.read_some(pc, MAX_LENGTH), pc)
                .is_some_and(|it| it.end() == code.start)
            {
                let bytes = memory.read_some(code.start, (code.end - code.start) as usize);
                let Some(mut exits) = range_exits(&bytes, code.start) else { break };
                exits.push(abort);
                return self.run_to(&exits);
            }
        }
        Ok(())
    }
}

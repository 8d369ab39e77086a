//! Stops that the stub's own doings cause: which breakpoint, watchpoint or step, and whether the
//! conditions and filters let the client hear of it.

use std::time::Instant;

use ferrule_arch::native::breakpoint::{WATCH_STOPS_BEFORE_ACCESS, is_step_code, is_trap_code};
use ferrule_arch::native::instructions::MAX_LENGTH;
use ferrule_arch::{Watch, WatchKind};

use super::Engine;
use super::step::Stepper;
use crate::inferior::fast::{Arrival, Conditions, Point};
use crate::inferior::points::trace::Tracer;
use crate::inferior::points::{Evaluation, Sites, Subject, Trigger};
use crate::inferior::spaces::Space;
use crate::inferior::tracee::{SignalInfo, Visit};
use crate::inferior::{Event, Order, Pid, Result, Signal, Tid};

/// Judges one stopped thread.
pub(super) struct Judge<'a> {
    engine: &'a mut Engine,
    tid: Tid,
    pid: Pid,
}

impl<'a> Judge<'a> {
    pub(super) fn of(engine: &'a mut Engine, tid: Tid) -> Result<Self> {
        Ok(Self { pid: engine.tracees.pid_of(tid)?, engine, tid })
    }

    /// Deals with a signal that the stub's own doings caused, and says whether it was one.
    pub(super) fn explain(&mut self, info: &SignalInfo) -> Result<bool> {
        let tid = self.tid;
        let thread = self.engine.tracees.thread_mut(tid)?;
        let fired = if info.is_trap() { thread.fired_debug_registers(info)? } else { Vec::new() };
        let step_done = thread.was_stepped() && is_step_code(info.code());
        if self.engine.show_paths(tid, Arrival::Signal(info))? {
            return Ok(true);
        }
        if !info.is_trap() {
            return self.faulted_at_breakpoint(info);
        }
        if is_trap_code(info.code()) {
            return self.trapped();
        }
        let explained = step_done || !fired.is_empty();
        let (breakpoints, watchpoints): (Vec<_>, Vec<_>) =
            fired.into_iter().partition(|(watch, _)| watch.kind == WatchKind::Execute);
        if !watchpoints.is_empty() {
            self.raise_watchpoints(watchpoints)?;
        } else if !breakpoints.is_empty() {
            let pc = self.engine.tracees.pc(tid)?;
            self.reached(pc)?;
        }
        if step_done {
            self.stepped()?;
        }
        Ok(explained)
    }

    /// gdb makes a function call return to a breakpoint on the stack, which cannot be executed.
    fn faulted_at_breakpoint(&mut self, info: &SignalInfo) -> Result<bool> {
        let Self { ref mut engine, tid, pid } = *self;
        if info.signal() != Some(Signal::SEGV) || !info.is_synchronous() {
            return Ok(false);
        }
        let pc = engine.tracees.pc(tid)?;
        let at_breakpoint = info.address() == pc && engine.spaces.of(pid)?.memory.is_patched(pc);
        if at_breakpoint {
            self.reached(pc)?;
        }
        Ok(at_breakpoint)
    }

    /// The thread executed a trap instruction.
    fn trapped(&mut self) -> Result<bool> {
        let (tid, pid) = (self.tid, self.pid);
        let general = self.engine.tracees.general(tid)?;
        let memory = &self.engine.spaces.of(pid)?.memory;
        let address = general.pc().wrapping_sub(memory.abi().pc_advance);
        if memory.is_patched(address) || memory.was_patched(address) {
            self.engine.tracees.set_pc(tid, address)?;
            self.reached(address)?;
        } else if general.instruction_set().starts_with_trap(&memory.read_some(address, 4))
            && self.engine.reports_signal(tid, Signal::TRAP)
        {
            self.engine.agenda.raise(tid, Event::ForeignTrap)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// The thread is at a breakpoint, software or hardware, and has not executed its instruction.
    pub(super) fn reached(&mut self, address: u64) -> Result<()> {
        let (tid, pid) = (self.tid, self.pid);
        self.engine.tracees.thread_mut(tid)?.set_visit(Some(Visit::at(address)));
        let triggers =
            [false, true].map(|kind| (kind, self.engine.spaces.client_trigger(pid, address, kind)));
        let since = Instant::now();
        let (idle, event, reads) = self.evaluate(|subject, tracer, sites, known| {
            let is_overridden = known.filters.overrides(address);
            let site = sites.get(address);
            let mut idle = !site.is_some_and(|site| tracer.collect_at(subject, tid, address, site));
            let (mut evaluation, mut event) = (Evaluation::new(subject, tracer), None);
            for (hardware, trigger) in triggers {
                let Some(Trigger { conditions, commands, .. }) = trigger.as_deref() else {
                    continue;
                };
                // Only the client can tell, so the commands of a `dprintf` keep their conditions.
                let is_waived = is_overridden && commands.is_empty();
                match evaluation.judge(if is_waived { &[] } else { conditions }) {
                    Ok(false) => continue,
                    Ok(true) if !commands.is_empty() => evaluation.run_commands(commands),
                    // A condition that cannot be evaluated stops the program, as gdb's own would.
                    Ok(true) | Err(_) => {
                        event = event.or(Some(Event::Breakpoint { address, hardware }))
                    }
                }
                idle = false;
            }
            (idle, event, std::mem::take(&mut subject.reads))
        })?;
        let passes = self.passes_filter(address, event.is_some(), since, reads)?;
        let idle = idle || (event.is_some() && !passes);
        event.filter(|_| passes).map(|event| self.engine.agenda.raise(tid, event)).transpose()?;
        self.engine.show_paths(tid, Arrival::Site { address, idle }).map(drop)
    }

    /// Says whether a thread's hit, which is `wanted` as far as the conditions go, is to be reported.
    /// `reads` is what those conditions read.
    fn passes_filter(
        &mut self,
        address: u64,
        wanted: bool,
        since: Instant,
        reads: Vec<(u64, Vec<u8>)>,
    ) -> Result<bool> {
        let Self { ref mut engine, tid, .. } = *self;
        // gdb looks at its breakpoints for itself wherever a step ends.
        let is_running = engine.is_let_run(tid);
        self.evaluate(|subject, _, _, conditions| {
            subject.reads = reads;
            let passes = wanted && !(is_running && conditions.filters.drops(subject, tid, address));
            conditions.note_reads(address, &subject.reads);
            conditions.costs.note_hit(tid, Point::Breakpoint(address), since, passes);
            passes
        })
    }

    /// The thread has finished an instruction, and was watched doing it.
    pub(super) fn stepped(&mut self) -> Result<()> {
        let tid = self.tid;
        if !self.engine.single_steps(tid) {
            return Ok(());
        }
        let general = self.engine.tracees.general(tid)?;
        if general.restarts_syscall() {
            // The kernel reports the step although the call was only interrupted.
            return Ok(());
        }
        if self.engine.tracer.is_stepping(tid) {
            self.evaluate(|subject, tracer, _, _| tracer.collect_step(subject, tid, general.pc()))?;
        }
        match self.engine.agenda.entry(tid)?.order() {
            Some(Order::StepWithin(range)) if range.contains(&general.pc()) => Ok(()),
            Some(Order::Step | Order::StepWithin(_)) => {
                self.engine.agenda.raise(tid, Event::Stepped)
            }
            _ => Ok(()),
        }
    }

    /// Has a thread report that watchpoints fired, unless a filter is to see that first.
    pub(super) fn raise_watchpoints(&mut self, hits: Vec<(Watch, u64)>) -> Result<()> {
        let Self { ref mut engine, tid, pid } = *self;
        let is_running = engine.is_let_run(tid);
        let conditions = &mut engine.spaces.of_mut(pid)?.fast.conditions;
        match hits[..] {
            [hit] if is_running && conditions.writes.has(hit.0) => {
                conditions.writes.put_off(tid, hit);
                return Ok(());
            }
            [(watch, _), ..] if is_running => {
                conditions.costs.note_hit(
                    tid,
                    Point::Watchpoint(watch.address),
                    Instant::now(),
                    true,
                );
            }
            _ => {}
        }
        engine.agenda.raise(tid, Event::Watchpoint(hits))
    }

    /// Judges the write that a thread has stopped for, if there is one. Says whether it may go on.
    pub(super) fn filter_write(&mut self) -> Result<bool> {
        let (tid, pid) = (self.tid, self.pid);
        let since = Instant::now();
        let Some(hit @ (watch, _)) =
            self.engine.spaces.of_mut(pid)?.fast.conditions.writes.take_waiting(tid)
        else {
            return Ok(true);
        };
        let mut is_dropped = false;
        if self.can_replay(watch)? {
            if WATCH_STOPS_BEFORE_ACCESS && !self.make_write(watch)? {
                return Ok(false);
            }
            let pc = self.engine.tracees.pc(tid)?;
            is_dropped = !self.engine.spaces.has_breakpoint(pid, pc)
                && self.evaluate(|subject, _, _, conditions| {
                    conditions.writes.drops(subject, tid, hit)
                })?;
            if WATCH_STOPS_BEFORE_ACCESS && !is_dropped {
                self.engine.replay.note_write_made(tid);
            }
        }
        let costs = &mut self.engine.spaces.of_mut(pid)?.fast.conditions.costs;
        costs.note_hit(tid, Point::Watchpoint(watch.address), since, !is_dropped);
        if !is_dropped {
            self.engine.agenda.raise(tid, Event::Watchpoint(vec![hit]))?;
        }
        Ok(is_dropped)
    }

    /// Whether gdb could be shown this write later, and make nothing more of it than the write.
    fn can_replay(&mut self, watch: Watch) -> Result<bool> {
        let Self { ref mut engine, tid, pid } = *self;
        let pc = engine.tracees.pc(tid)?;
        let is_in_register =
            engine.spaces.points(pid)?.hardware.watches().any(|known| known == watch);
        let is_clear =
            [pc, pc + MAX_LENGTH as u64].iter().all(|&at| !engine.spaces.has_breakpoint(pid, at));
        Ok(engine.is_let_run(tid)
            && engine.spaces.of(pid)?.fast.conditions.writes.has(watch)
            && (!WATCH_STOPS_BEFORE_ACCESS || (is_in_register && is_clear)))
    }

    /// Steps over the instruction that is about to write, and says whether that was all that happened.
    fn make_write(&mut self, watch: Watch) -> Result<bool> {
        let (tid, pid) = (self.tid, self.pid);
        let pc = self.engine.tracees.pc(tid)?;
        self.engine.spaces.points_mut(pid)?.hardware.remove(watch);
        let stepped = Stepper::of(self.engine, tid).and_then(|mut it| it.step_in_place(pc));
        let (space, points) = self.engine.spaces.split(pid)?;
        stepped.and(points.hardware.insert(
            watch,
            self.engine.tracees.thread_mut(tid)?,
            space.memory.scribe(),
        ))?;
        self.engine.agenda.enqueue(tid);
        Ok(self.engine.tracees.pc(tid)? != pc)
    }

    fn evaluate<T>(
        &mut self,
        act: impl FnOnce(&mut Subject, &mut Tracer, &Sites, &mut Conditions) -> T,
    ) -> Result<T> {
        let Engine { tracees, spaces, printed, tracer, .. } = self.engine;
        let layout = &tracees.layout(self.tid)?;
        let Space { memory, sites, fast, .. } = spaces.of_mut(self.pid)?;
        let registers = tracees.thread_mut(self.tid)?.registers()?;
        let mut subject = Subject { registers, layout, memory, printed, reads: Vec::new() };
        Ok(act(&mut subject, tracer, sites, &mut fast.conditions))
    }
}

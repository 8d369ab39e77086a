//! Stops that the stub's own doings cause: breakpoints, watchpoints and steps.

use std::rc::Rc;
use std::time::Instant;

use ferrule_arch::WatchKind;
use ferrule_arch::native::breakpoint::{is_step_code, is_trap_code};

use super::Engine;
use crate::inferior::fast::Arrival;
use crate::inferior::points::trace::Tracer;
use crate::inferior::points::{Evaluation, Sites, Subject, Trigger};
use crate::inferior::tracee::{SignalInfo, Visit};
use crate::inferior::{Error, Event, Order, Pid, Result, Signal, Tid};

impl Engine {
    /// Deals with a signal that the stub's own doings caused, and says whether it was one.
    pub(super) fn explain(&mut self, tid: Tid, info: &SignalInfo) -> Result<bool> {
        let thread = self.tracees.thread_mut(tid)?;
        let fired = if info.is_trap() { thread.fired_debug_registers(info)? } else { Vec::new() };
        let step_done = thread.was_stepped() && is_step_code(info.code());
        if self.show_paths(tid, Arrival::Signal(info))? {
            return Ok(true);
        }
        if !info.is_trap() {
            return self.faulted_at_breakpoint(tid, info);
        }
        if is_trap_code(info.code()) {
            return self.trapped(tid);
        }
        let explained = step_done || !fired.is_empty();
        let (breakpoints, watchpoints): (Vec<_>, Vec<_>) =
            fired.into_iter().partition(|(watch, _)| watch.kind == WatchKind::Execute);
        if !watchpoints.is_empty() {
            self.raise_watchpoints(tid, watchpoints)?;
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
            info.address() == pc && self.space(self.tracees.pid_of(tid)?)?.memory.is_patched(pc);
        if at_breakpoint {
            self.reached(tid, pc)?;
        }
        Ok(at_breakpoint)
    }

    /// The thread executed a trap instruction.
    fn trapped(&mut self, tid: Tid) -> Result<bool> {
        let general = self.general(tid)?;
        let memory = &self.space(self.tracees.pid_of(tid)?)?.memory;
        let address = general.pc().wrapping_sub(memory.abi().pc_advance);
        if memory.is_patched(address) || memory.was_patched(address) {
            self.set_pc(tid, address)?;
            self.reached(tid, address)?;
        } else if general.instruction_set().starts_with_trap(&memory.read_some(address, 4))
            && self.reports_signal(tid, Signal::TRAP)
        {
            self.agenda.raise(tid, Event::ForeignTrap)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// The thread is at a breakpoint, software or hardware, and has not executed its instruction.
    pub(super) fn reached(&mut self, tid: Tid, address: u64) -> Result<()> {
        self.tracees.thread_mut(tid)?.set_visit(Some(Visit::at(address)));
        let pid = self.tracees.pid_of(tid)?;
        let triggers = [false, true].map(|kind| (kind, self.client_trigger(pid, address, kind)));
        let since = Instant::now();
        let (idle, event, reads) = self.evaluate(tid, |subject, tracer, sites| {
            let site = sites.get(address);
            let mut idle = !site.is_some_and(|site| tracer.collect_at(subject, tid, address, site));
            let (mut evaluation, mut event) = (Evaluation::new(subject, tracer), None);
            for (hardware, trigger) in triggers {
                let Some(Trigger { conditions, commands, .. }) = trigger.as_deref() else {
                    continue;
                };
                match evaluation.judge(conditions) {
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
        let passes = self.passes_filter(tid, address, event.is_some(), since, reads)?;
        let idle = idle || (event.is_some() && !passes);
        event.filter(|_| passes).map(|event| self.agenda.raise(tid, event)).transpose()?;
        self.show_paths(tid, Arrival::Site { address, idle }).map(drop)
    }

    /// The thread has finished an instruction, and was watched doing it.
    pub(super) fn stepped(&mut self, tid: Tid) -> Result<()> {
        if !self.single_steps(tid) {
            return Ok(());
        }
        let general = self.general(tid)?;
        if general.restarts_syscall() {
            // The kernel reports the step although the call was only interrupted.
            return Ok(());
        }
        if self.tracer.is_stepping(tid) {
            self.evaluate(tid, |subject, tracer, _| {
                tracer.collect_step(subject, tid, general.pc())
            })?;
        }
        match self.agenda.entry(tid)?.order() {
            Some(Order::StepWithin(range)) if range.contains(&general.pc()) => Ok(()),
            Some(Order::Step | Order::StepWithin(_)) => self.agenda.raise(tid, Event::Stepped),
            _ => Ok(()),
        }
    }

    fn evaluate<T>(
        &mut self,
        tid: Tid,
        act: impl FnOnce(&mut Subject, &mut Tracer, &Sites) -> T,
    ) -> Result<T> {
        let (layout, pid) = (&self.layout(tid)?, self.tracees.pid_of(tid)?);
        let space = self.spaces.get(&self.tracees.process(pid)?.space());
        let space = space.ok_or(Error::NoProcess(pid))?;
        let registers = self.tracees.thread_mut(tid)?.registers()?;
        let mut subject = Subject {
            registers,
            layout,
            memory: &space.memory,
            printed: &mut self.printed,
            reads: Vec::new(),
        };
        Ok(act(&mut subject, &mut self.tracer, &space.sites))
    }

    pub(super) fn client_trigger(
        &self,
        pid: Pid,
        address: u64,
        hardware: bool,
    ) -> Option<Rc<Trigger>> {
        match hardware {
            true => self.points(pid).ok()?.hardware.trigger(address).cloned(),
            false => self.space(pid).ok()?.sites.get(address)?.client.clone(),
        }
    }

    /// Whether reaching this address has an effect beyond stopping.
    pub(super) fn records_hits(&self, pid: Pid, address: u64) -> bool {
        let site = self.space(pid).ok().and_then(|space| space.sites.get(address));
        let mut triggers =
            [false, true].into_iter().filter_map(|kind| self.client_trigger(pid, address, kind));
        site.is_some_and(|site| !site.tracepoints.is_empty())
            || self.space(pid).is_ok_and(|space| space.fast.conditions.filters.counts_at(address))
            || triggers.any(|trigger| !trigger.commands.is_empty())
    }
}

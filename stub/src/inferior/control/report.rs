//! Orders from the client, and reports back to it.

use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;

use super::Engine;
use crate::inferior::tracee::Origin;
use crate::inferior::{Event, Order, Pid, Report, Result, Signal, ThreadOptions, Tid};

impl Engine {
    /// Tells a thread what to do, and which signal to take first. It acts at the next `advance`.
    pub(crate) fn order(&mut self, tid: Tid, order: Order, signal: Option<Signal>) -> Result<()> {
        self.end_order(tid)?;
        let stops = order == Order::Stop;
        let obeyed = self.agenda.give(tid, order)?;
        let thread = self.tracees.thread_mut(tid)?;
        // gdb passes a stop signal on again after the stop that it caused, which would never end.
        match signal.filter(|&signal| obeyed != Some(Event::JobStop(signal))) {
            _ if stops => thread.request_stop(),
            Some(signal) => self.interest.pass(thread, signal),
            None => {}
        }
        Ok(())
    }

    fn end_order(&mut self, tid: Tid) -> Result<()> {
        self.tell_paths(self.tracees.pid_of(tid)?, |path, scene| path.at_order_end(scene, tid))
    }

    pub(crate) fn is_stopped(&self, tid: Tid) -> bool {
        self.tracees.is_stopped(tid)
    }

    /// Whether the client takes the thread to be running.
    pub(crate) fn is_resumed(&self, tid: Tid) -> bool {
        self.agenda.entry(tid).is_ok_and(|entry| entry.order().is_some())
    }

    /// Whether any event can still come.
    pub(crate) fn expects_report(&self) -> bool {
        let dying = |pid: Pid| {
            self.tracees.live_thread(pid).is_err()
                || self.tracees.process(pid).is_ok_and(|it| it.is_doomed())
        };
        !self.agenda.departures().is_empty()
            || self.agenda.any_resumed()
            || self.tracees.pids().any(dying)
    }

    pub(crate) fn set_thread_options(&mut self, tid: Tid, options: ThreadOptions) -> Result<()> {
        self.agenda.set_options(tid, options)
    }

    /// Has one resumed thread report [`Event::Interrupted`]: now, or as soon as there is one.
    pub(crate) fn interrupt(&mut self) {
        self.agenda.interrupts += 1;
        self.interrupt_taker();
    }

    /// The thread that is to report a wanted interrupt, which is asked to stop. Like a signal, it
    /// goes to the leader of the newest program. Each repeat passes over a thread that has not stopped.
    pub(super) fn interrupt_taker(&mut self) -> Option<Tid> {
        let newest = self.agenda.newest.filter(|&pid| self.processes().any(|known| known == pid));
        let threads =
            newest.into_iter().chain(self.processes()).flat_map(|pid| self.threads_of(pid));
        let able = |&tid: &Tid| {
            self.agenda.entry(tid).is_ok_and(|it| it.order().is_some() && it.event().is_none())
                && self.tracees.thread(tid).is_ok_and(|thread| !thread.awaits_vfork_child())
        };
        let taker = threads.filter(able).take(self.agenda.interrupts).last()?;
        self.tracees.request_stop(taker);
        Some(taker)
    }

    /// Whether there is something to report. Events that no longer matter are dealt with here.
    pub(crate) fn has_report(&mut self) -> bool {
        self.reap();
        if !self.agenda.departures().is_empty() && self.agenda.any_resumed() {
            self.agenda.forget_departures(|report| report.event == Event::NothingResumed);
        }
        !self.agenda.departures().is_empty() || self.first_reportable().is_some()
    }

    /// The first thread that is resumed and whose event matters.
    fn first_reportable(&mut self) -> Option<Tid> {
        loop {
            let tid = self.agenda.first_eventful()?;
            if self.event_matters(tid).unwrap_or(false) {
                return Some(tid);
            }
            // It fails only if a thread has gone.
            let _ = self.dismiss_event(tid);
        }
    }

    /// The next thing to tell the client. The thread that it is about loses its order.
    pub(crate) fn take_report(&mut self) -> Option<Report> {
        if !self.has_report() {
            return None;
        }
        if let Some(report) = self.agenda.next_departure() {
            return Some(report);
        }
        let tid = self.first_reportable()?;
        let event = self.agenda.dequeue_event(tid)?;
        event.child().into_iter().for_each(|child| self.agenda.announce(child));
        self.hold(tid, Some(event.clone())).ok()?;
        Some(Report { pid: self.tracees.pid_of(tid).ok()?, tid, event })
    }

    /// Takes away a thread's order, now that the client knows that it has stopped.
    pub(super) fn hold(&mut self, tid: Tid, reported: Option<Event>) -> Result<()> {
        self.end_order(tid)?;
        let thread = self.tracees.thread_mut(tid)?;
        if let Some(Event::Signal(signal)) = reported
            && thread.outside_signal().is_some()
        {
            thread.signals().await_decision(signal);
        }
        if reported == Some(Event::ForeignTrap) {
            thread.signals().await_decision(Signal::TRAP);
        }
        if reported.is_some() {
            thread.set_seen(true);
        }
        self.agenda.hold(tid, reported).map(drop)
    }

    /// Takes away every order. Events that were not reported wait for their threads' next orders.
    pub(crate) fn hold_all(&mut self) {
        for pid in self.tracees.pids().collect::<Vec<_>>() {
            let attached =
                self.tracees.process(pid).is_ok_and(|it| it.origin() == Origin::Attached);
            if attached && self.agenda.is_attended(pid) {
                // What is left undone is on record for the guardian.
                let _ = self.park(pid);
            }
        }
        for tid in self.agenda.resumed().collect::<Vec<_>>() {
            // It fails only if the thread has gone.
            let _ = self.hold(tid, None);
        }
        self.agenda.forget_departures(|report| report.event == Event::NothingResumed);
    }

    /// Why a held thread is stopped, for a client that has just arrived.
    pub(crate) fn last_report(&self, tid: Tid) -> Option<Report> {
        let entry = self.agenda.entry(tid).ok().filter(|entry| entry.order().is_none())?;
        let event = match entry.reported() {
            None | Some(Event::Stopped) => Event::Stopped,
            Some(event @ (Event::Signal(_) | Event::Interrupted)) => event.clone(),
            // The breakpoint or catchpoint belonged to an earlier client.
            Some(_) => Event::Started,
        };
        Some(Report { pid: self.tracees.pid_of(tid).ok()?, tid, event })
    }

    /// Has a held thread make its [`Self::last_report`] as a new one.
    pub(crate) fn report_again(&mut self, Report { tid, event, .. }: Report) -> Result<()> {
        self.order(tid, Order::Stop, None)?;
        self.agenda.raise(tid, event)
    }

    /// Whether a waiting event is still of interest: its breakpoint, for one, may have gone.
    fn event_matters(&mut self, tid: Tid) -> Result<bool> {
        let (pid, entry) = (self.tracees.pid_of(tid)?, self.agenda.entry(tid)?);
        let (order, options) = (entry.order().cloned(), entry.options());
        let Some(event) = entry.event().cloned() else { return Ok(false) };
        let thread = self.tracees.thread(tid)?;
        let is_held_for = |signal| self.interest.holds_for(thread, signal);
        Ok(match event {
            Event::Signal(signal) if is_held_for(signal) => true,
            Event::ForeignTrap if is_held_for(Signal::TRAP) => true,
            _ if !self.agenda.is_attended(pid) => false,
            Event::Stepped => match order {
                Some(Order::StepWithin(range)) => !range.contains(&self.tracees.pc(tid)?),
                order => order != Some(Order::Continue),
            },
            Event::Breakpoint { address, hardware } => {
                self.tracees.pc(tid)? == address
                    && self.spaces.client_trigger(pid, address, hardware).is_some()
            }
            Event::Watchpoint(hits) => {
                let is_step = order == Some(Order::Step) && !WATCH_STOPS_BEFORE_ACCESS;
                is_step || hits.iter().any(|(watch, _)| self.spaces.is_watching(pid, *watch))
            }
            Event::Signal(signal) | Event::JobStop(signal) => self.reports_signal(tid, signal),
            Event::ForeignTrap => self.reports_signal(tid, Signal::TRAP),
            Event::SyscallEntry(number) | Event::SyscallReturn(number) => {
                self.spaces.points(pid)?.syscalls.catches(number)
            }
            Event::Fork(child) => self.interest.forks && self.tracees.process(child).is_ok(),
            Event::Vfork(child) => self.interest.vforks && self.tracees.process(child).is_ok(),
            Event::VforkDone => self.interest.vforks,
            Event::Exec => self.interest.execs,
            Event::ThreadCreated => self.interest.threads,
            Event::Clone(child) => self.tracees.thread(child).is_ok() && options.clones,
            Event::Stopped => order == Some(Order::Stop),
            _ => true,
        })
    }

    /// Does what the program needs done about an event that will not be reported.
    pub(super) fn dismiss_event(&mut self, tid: Tid) -> Result<()> {
        self.agenda.enqueue(tid);
        let event = self.agenda.dequeue_event(tid);
        let thread = self.tracees.thread_mut(tid)?;
        match event {
            // If the breakpoint is put back, the thread must trap on it again.
            Some(Event::Breakpoint { .. }) if self.agenda.is_attended(thread.pid()) => {
                thread.set_visit(None);
            }
            Some(Event::Signal(signal)) => self.interest.pass(thread, signal),
            Some(Event::ForeignTrap) => self.interest.pass(thread, Signal::TRAP),
            Some(Event::Fork(child) | Event::Vfork(child)) => self.agenda.disown(child),
            Some(Event::Clone(child)) => {
                self.agenda.announce(child);
                self.order(child, Order::Continue, None)?;
            }
            _ => {}
        }
        Ok(())
    }

    pub(super) fn is_let_run(&self, tid: Tid) -> bool {
        self.agenda.entry(tid).is_ok_and(|entry| entry.order() == Some(&Order::Continue))
    }

    /// The event that the client was last told of, until it gives the next order.
    pub(in crate::inferior) fn reported(&self, tid: Tid) -> Result<Option<&Event>> {
        Ok(self.agenda.entry(tid)?.reported())
    }
}

//! Orders from the client, and reports back to it.

use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;

use super::{Engine, Event, Order, Pid, Report, Result, Signal, ThreadOptions, Tid};

impl Engine {
    /// Tells a thread what to do, and which signal to take first. It acts at the next `advance`.
    pub(crate) fn order(&mut self, tid: Tid, order: Order, signal: Option<Signal>) -> Result<()> {
        self.end_range_run(tid)?;
        self.process_mut(self.thread(tid)?.pid)?.ever_resumed = true;
        let thread = self.thread_mut(tid)?;
        if order == Order::Stop {
            thread.order = Some(order);
            self.request_stop(tid);
        } else {
            thread.order = Some(order);
            // gdb passes a stop signal on again after the stop that it caused, which would never end.
            let obeyed = thread.reported.take();
            if let Some(signal) = signal.filter(|&signal| obeyed != Some(Event::JobStop(signal))) {
                self.pass_signal(tid, signal)?;
            }
        }
        if self
            .thread(tid)
            .is_ok_and(|thread| thread.event.is_some() && thread.is_ordered_to_step())
        {
            self.eventful.retain(|&other| other != tid);
            self.queue_event(tid)?;
        }
        self.enqueue(tid);
        Ok(())
    }

    /// Whether the client takes the thread to be running.
    pub(crate) fn is_resumed(&self, tid: Tid) -> bool {
        self.thread(tid).is_ok_and(|thread| thread.order.is_some())
    }

    pub(super) fn any_resumed(&self) -> bool {
        self.threads.values().any(|thread| thread.order.is_some() && self.is_attended(thread))
    }

    /// Whether any event can still come.
    pub(crate) fn expects_report(&self) -> bool {
        let dying = |&pid: &Pid| {
            self.live_thread(pid).is_err() || self.process(pid).is_ok_and(|p| p.doomed)
        };
        !self.departures.is_empty() || self.any_resumed() || self.processes.keys().any(dying)
    }

    pub(crate) fn set_thread_options(&mut self, tid: Tid, options: ThreadOptions) -> Result<()> {
        self.thread_mut(tid).map(|thread| thread.options = options)
    }

    /// Has one resumed thread report [`Event::Interrupted`]: now, or as soon as there is one.
    pub(crate) fn interrupt(&mut self) {
        self.interrupts += 1;
        self.interrupt_taker();
    }

    /// The thread that is to report a wanted interrupt, which is asked to stop. Like a signal, it
    /// goes to the leader of the newest program. Each repeat passes over a thread that has not stopped.
    pub(super) fn interrupt_taker(&mut self) -> Option<Tid> {
        let newest = self.newest.filter(|&pid| self.processes().any(|known| known == pid));
        let threads =
            newest.into_iter().chain(self.processes()).flat_map(|pid| self.threads_of(pid));
        let able = |&tid: &Tid| {
            self.thread(tid)
                .is_ok_and(|t| t.order.is_some() && t.event.is_none() && !t.awaits_vfork_child())
        };
        let taker = threads.filter(able).take(self.interrupts).last()?;
        self.request_stop(taker);
        Some(taker)
    }

    /// Gives the thread an event, unless it has one.
    pub(super) fn raise(&mut self, tid: Tid, event: Event) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        if thread.event.is_none() {
            thread.event = Some(event);
            self.queue_event(tid)?;
        }
        Ok(())
    }

    /// A stepping thread goes first, or gdb would lose its place. The rest go oldest first.
    fn queue_event(&mut self, tid: Tid) -> Result<()> {
        match self.thread(tid)?.is_ordered_to_step() {
            true => self.eventful.push_front(tid),
            false => self.eventful.push_back(tid),
        }
        Ok(())
    }

    pub(super) fn announce(&mut self, tid: Tid) {
        if let Ok(thread) = self.thread_mut(tid) {
            thread.announced = true;
        }
    }

    /// Whether there is something to report. Events that no longer matter are dealt with here.
    pub(crate) fn has_report(&mut self) -> bool {
        self.reap();
        if !self.departures.is_empty() && self.any_resumed() {
            self.departures.retain(|report| report.event != Event::NothingResumed);
        }
        !self.departures.is_empty() || self.first_reportable().is_some()
    }

    /// The place in the queue of the first event that matters and whose thread is resumed.
    fn first_reportable(&mut self) -> Option<usize> {
        let mut index = 0;
        loop {
            let tid = *self.eventful.get(index)?;
            match self.thread(tid).map(|thread| (thread.event.is_some(), thread.order.is_some())) {
                Ok((true, false)) => index += 1,
                Ok((true, true)) if self.review_event(tid).unwrap_or(false) => return Some(index),
                _ => _ = self.eventful.remove(index),
            }
        }
    }

    /// The next thing to tell the client. The thread that it is about loses its order.
    pub(crate) fn take_report(&mut self) -> Option<Report> {
        if !self.has_report() {
            return None;
        }
        if let Some(report) = self.departures.pop_front() {
            return Some(report);
        }
        let tid = self.first_reportable().and_then(|index| self.eventful.remove(index))?;
        let event = self.thread_mut(tid).ok()?.event.take()?;
        event.child().into_iter().for_each(|child| self.announce(child));
        self.hold(tid, Some(event.clone())).ok()?;
        Some(Report { pid: self.thread(tid).ok()?.pid, tid, event })
    }

    /// Takes away a thread's order, now that the client knows that it has stopped.
    pub(super) fn hold(&mut self, tid: Tid, reported: Option<Event>) -> Result<()> {
        self.end_range_run(tid)?;
        let thread = self.thread_mut(tid)?;
        thread.order = None;
        if let Some(Event::Signal(signal)) = reported
            && thread.info.is_some_and(|info| !info.is_synchronous())
        {
            thread.undecided_signal = Some(signal);
        }
        if reported.is_some() {
            thread.reported = reported;
            thread.visit.iter_mut().for_each(|visit| visit.seen = true);
        }
        Ok(())
    }

    /// Takes away every order. Events that were not reported wait for their threads' next orders.
    pub(crate) fn hold_all(&mut self) {
        let attached =
            self.processes.iter().filter(|(_, process)| process.attached && !process.left_running);
        for pid in attached.map(|(&pid, _)| pid).collect::<Vec<_>>() {
            // What is left undone is on record for the guardian.
            let _ = self.make_safe(pid);
        }
        let resumed = self
            .threads
            .iter()
            .filter(|(_, thread)| thread.order.is_some() && self.is_attended(thread));
        for tid in resumed.map(|(&tid, _)| tid).collect::<Vec<_>>() {
            let _ = self.hold(tid, None);
        }
        self.departures.retain(|report| report.event != Event::NothingResumed);
    }

    /// Why a held thread is stopped, for a client that has just arrived.
    pub(crate) fn last_report(&self, tid: Tid) -> Option<Report> {
        let thread = self.threads.get(&tid).filter(|thread| thread.order.is_none())?;
        let event = match &thread.reported {
            None | Some(Event::Stopped) => Event::Stopped,
            Some(event @ (Event::Signal(_) | Event::Interrupted)) => event.clone(),
            // The breakpoint or catchpoint belonged to an earlier client.
            Some(_) => Event::Started,
        };
        Some(Report { pid: thread.pid, tid, event })
    }

    /// Has a held thread make its [`Self::last_report`] as a new one.
    pub(crate) fn report_again(&mut self, Report { tid, event, .. }: Report) -> Result<()> {
        self.order(tid, Order::Stop, None)?;
        self.raise(tid, event)
    }

    /// Says whether a waiting event still matters, and disposes of it if not.
    fn review_event(&mut self, tid: Tid) -> Result<bool> {
        let thread = self.thread(tid)?;
        let (pid, order) = (thread.pid, thread.order.clone());
        let Some(event) = thread.event.clone() else { return Ok(false) };
        let matters = match &event {
            _ if !self.is_attended(thread) => false,
            Event::Stepped => match &order {
                Some(Order::StepWithin(range)) => !range.contains(&self.pc(tid)?),
                order => order != &Some(Order::Continue),
            },
            &Event::Breakpoint { address, hardware } => {
                self.pc(tid)? == address && self.client_trigger(pid, address, hardware).is_some()
            }
            Event::Watchpoint(hits) => {
                let is_step = order == Some(Order::Step) && !WATCH_STOPS_BEFORE_ACCESS;
                is_step || hits.iter().any(|(watch, _)| self.is_watching(pid, *watch))
            }
            &Event::Signal(signal) | &Event::JobStop(signal) => self.reports_signal(tid, signal),
            Event::ForeignTrap => self.reports_signal(tid, Signal::TRAP),
            &Event::SyscallEntry(number) | &Event::SyscallReturn(number) => {
                self.process(pid)?.syscalls.catches(number)
            }
            Event::Fork(child) => self.interest.forks && self.process(*child).is_ok(),
            Event::Vfork(child) => self.interest.vforks && self.process(*child).is_ok(),
            Event::VforkDone => self.interest.vforks,
            Event::Exec => self.interest.execs,
            Event::ThreadCreated => self.interest.threads,
            Event::Clone(child) => self.thread(*child).is_ok() && self.thread(tid)?.options.clones,
            Event::Stopped => order == Some(Order::Stop),
            _ => true,
        };
        if !matters {
            self.dismiss_event(tid)?;
        }
        Ok(matters)
    }

    /// Does what the program needs done about an event that will not be reported.
    pub(super) fn dismiss_event(&mut self, tid: Tid) -> Result<()> {
        self.enqueue(tid);
        let attended = self.is_attended(self.thread(tid)?);
        let thread = self.thread_mut(tid)?;
        match thread.event.take() {
            // If the breakpoint is put back, the thread must trap on it again.
            Some(Event::Breakpoint { .. }) if attended => thread.visit = None,
            Some(Event::Signal(signal)) => self.pass_signal(tid, signal)?,
            Some(Event::ForeignTrap) => self.pass_signal(tid, Signal::TRAP)?,
            Some(Event::Fork(child) | Event::Vfork(child)) => self.unwanted_children.push(child),
            Some(Event::Clone(child)) => {
                self.announce(child);
                self.order(child, Order::Continue, None)?;
            }
            _ => {}
        }
        Ok(())
    }
}

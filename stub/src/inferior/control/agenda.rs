//! Each thread's order and event, and whose turn it is. It is plain data, and knows no ptrace.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::inferior::{Error, Event, Order, Pid, Report, Result, ThreadOptions, Tid};

/// The client's side of one thread.
pub(super) struct Entry {
    pid: Pid,
    /// `None` holds the thread where it is.
    order: Option<Order>,
    options: ThreadOptions,
    event: Option<Event>,
    /// The event that the client was last told of, until it gives the next order.
    reported: Option<Event>,
    /// False for a child until its parent's fork or clone is reported.
    announced: bool,
    /// Whether it is in the `ready` queue.
    queued: bool,
}

impl Entry {
    pub(super) fn order(&self) -> Option<&Order> {
        self.order.as_ref()
    }

    pub(super) fn options(&self) -> ThreadOptions {
        self.options
    }

    pub(super) fn event(&self) -> Option<&Event> {
        self.event.as_ref()
    }

    pub(super) fn reported(&self) -> Option<&Event> {
        self.reported.as_ref()
    }

    fn is_ordered_to_step(&self) -> bool {
        matches!(self.order, Some(Order::Step | Order::StepWithin(_)))
    }
}

#[derive(Default)]
pub(super) struct Agenda {
    entries: BTreeMap<Tid, Entry>,
    /// Stopped threads that may have an order to follow.
    ready: VecDeque<Tid>,
    /// Threads with an event, oldest first.
    eventful: VecDeque<Tid>,
    /// Reports about threads and processes that are gone.
    departures: VecDeque<Report>,
    /// Forked children that the client will never hear of, to let go at the next `advance`.
    unwanted_children: Vec<Pid>,
    /// Processes that the client has detached from, leaving tracing or commands running.
    unattended: BTreeSet<Pid>,
    /// Processes that were let go, but have threads that would not stop for that.
    leaving: BTreeSet<Pid>,
    ever_resumed: BTreeSet<Pid>,
    /// How often the client has asked for the interrupt that is still to be reported.
    pub(super) interrupts: usize,
    /// The process that was launched or attached last.
    pub(super) newest: Option<Pid>,
}

impl Agenda {
    pub(super) fn add(&mut self, pid: Pid, tid: Tid, announced: bool) {
        let (order, options, event, reported) = Default::default();
        let entry = Entry { pid, order, options, event, reported, announced, queued: false };
        self.entries.entry(tid).or_insert(entry);
    }

    pub(super) fn remove(&mut self, tid: Tid) {
        self.entries.remove(&tid);
    }

    pub(super) fn remove_process(&mut self, pid: Pid) {
        self.forget_departures(|report| report.pid == pid);
        self.unattended.remove(&pid);
        self.leaving.remove(&pid);
        self.ever_resumed.remove(&pid);
    }

    pub(super) fn entry(&self, tid: Tid) -> Result<&Entry> {
        self.entries.get(&tid).ok_or(Error::Gone)
    }

    fn entry_mut(&mut self, tid: Tid) -> Result<&mut Entry> {
        self.entries.get_mut(&tid).ok_or(Error::Gone)
    }

    pub(super) fn announce(&mut self, tid: Tid) {
        self.entries.entry(tid).and_modify(|entry| entry.announced = true);
    }

    pub(super) fn is_announced(&self, tid: Tid) -> bool {
        self.entries.get(&tid).is_none_or(|entry| entry.announced)
    }

    /// Whether the process is the client's concern.
    pub(super) fn is_attended(&self, pid: Pid) -> bool {
        !self.unattended.contains(&pid) && !self.is_leaving(pid)
    }

    pub(super) fn start_leaving(&mut self, pid: Pid) {
        self.leaving.insert(pid);
        self.forget_departures(|report| report.pid == pid);
    }

    pub(super) fn is_leaving(&self, pid: Pid) -> bool {
        self.leaving.contains(&pid)
    }

    pub(super) fn leaving(&self) -> impl Iterator<Item = Pid> {
        self.leaving.iter().copied()
    }

    pub(super) fn set_attended(&mut self, pid: Pid, attended: bool) {
        _ = if attended { self.unattended.remove(&pid) } else { self.unattended.insert(pid) };
    }

    pub(super) fn was_ever_resumed(&self, pid: Pid) -> bool {
        self.ever_resumed.contains(&pid)
    }

    pub(super) fn set_options(&mut self, tid: Tid, options: ThreadOptions) -> Result<()> {
        self.entry_mut(tid).map(|entry| entry.options = options)
    }

    /// Gives a thread its order. One that sets it going ends the last report, which is returned.
    pub(super) fn give(&mut self, tid: Tid, order: Order) -> Result<Option<Event>> {
        let entry = self.entry_mut(tid)?;
        let reported = entry.reported.take_if(|_| order != Order::Stop);
        entry.order = Some(order);
        let (pid, is_urgent) = (entry.pid, entry.event.is_some() && entry.is_ordered_to_step());
        self.ever_resumed.insert(pid);
        if is_urgent {
            self.eventful.retain(|&other| other != tid);
            self.eventful.push_front(tid);
        }
        self.enqueue(tid);
        Ok(reported)
    }

    /// Takes away a thread's order, noting what the client was told. Says whether it had one.
    pub(super) fn hold(&mut self, tid: Tid, reported: Option<Event>) -> Result<bool> {
        let entry = self.entry_mut(tid)?;
        entry.reported = reported.or(entry.reported.take());
        Ok(entry.order.take().is_some())
    }

    pub(super) fn is_ordered_to_step(&self, tid: Tid) -> bool {
        self.entry(tid).is_ok_and(Entry::is_ordered_to_step)
    }

    /// The threads that the client takes to be running.
    pub(super) fn resumed(&self) -> impl Iterator<Item = Tid> {
        let all = self.entries.iter();
        all.filter(|(_, it)| it.order.is_some() && self.is_attended(it.pid)).map(|(&tid, _)| tid)
    }

    pub(super) fn any_resumed(&self) -> bool {
        self.resumed().next().is_some()
    }

    pub(super) fn enqueue(&mut self, tid: Tid) {
        if self.entry_mut(tid).is_ok_and(|entry| !std::mem::replace(&mut entry.queued, true)) {
            self.ready.push_back(tid);
        }
    }

    pub(super) fn ready_count(&self) -> usize {
        self.ready.len()
    }

    pub(super) fn next_ready(&mut self) -> Option<Tid> {
        let tid = self.ready.pop_front()?;
        self.entries.entry(tid).and_modify(|entry| entry.queued = false);
        Some(tid)
    }

    /// Gives the thread an event, unless it has one. A stepping thread goes first, or gdb would
    /// lose its place. The rest go oldest first.
    pub(super) fn raise(&mut self, tid: Tid, event: Event) -> Result<()> {
        let entry = self.entry_mut(tid)?;
        if entry.event.is_none() {
            entry.event = Some(event);
            match entry.is_ordered_to_step() {
                true => self.eventful.push_front(tid),
                false => self.eventful.push_back(tid),
            }
        }
        Ok(())
    }

    pub(super) fn take_event(&mut self, tid: Tid) -> Option<Event> {
        self.entry_mut(tid).ok()?.event.take()
    }

    pub(super) fn take_event_if(&mut self, tid: Tid, wanted: fn(&Event) -> bool) -> Option<Event> {
        self.entry_mut(tid).ok()?.event.take_if(|event| wanted(event))
    }

    /// The first thread in the queue that has both an event and an order.
    pub(super) fn first_eventful(&mut self) -> Option<Tid> {
        let mut index = 0;
        loop {
            let tid = *self.eventful.get(index)?;
            match self.entry(tid).map(|entry| (entry.event.is_some(), entry.order.is_some())) {
                Ok((true, true)) => return Some(tid),
                Ok((true, false)) => index += 1,
                _ => _ = self.eventful.remove(index),
            }
        }
    }

    /// Takes a thread's event and its place in the queue.
    pub(super) fn dequeue_event(&mut self, tid: Tid) -> Option<Event> {
        let index = self.eventful.iter().position(|&other| other == tid);
        index.map(|index| self.eventful.remove(index));
        self.take_event(tid)
    }

    pub(super) fn add_departure(&mut self, pid: Pid, tid: Tid, event: Event) {
        self.departures.push_back(Report { pid, tid, event });
    }

    pub(super) fn departures(&self) -> &VecDeque<Report> {
        &self.departures
    }

    pub(super) fn next_departure(&mut self) -> Option<Report> {
        self.departures.pop_front()
    }

    pub(super) fn forget_departures(&mut self, stale: impl Fn(&Report) -> bool) {
        self.departures.retain(|report| !stale(report));
    }

    pub(super) fn disown(&mut self, child: Pid) {
        self.unwanted_children.push(child);
    }

    pub(super) fn next_unwanted_child(&mut self) -> Option<Pid> {
        self.unwanted_children.pop()
    }

    pub(super) fn has_work(&self) -> bool {
        !self.ready.is_empty() || !self.unwanted_children.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_orders(orders: &[Option<Order>]) -> Agenda {
        let mut agenda = Agenda::default();
        for (tid, order) in (1..).map(Tid).zip(orders) {
            agenda.add(Pid(1), tid, true);
            order.clone().map(|order| agenda.give(tid, order).unwrap());
            agenda.raise(tid, Event::Interrupted).unwrap();
        }
        agenda
    }

    fn reports(agenda: &mut Agenda) -> Vec<i32> {
        let next = || agenda.first_eventful().inspect(|&tid| _ = agenda.dequeue_event(tid));
        std::iter::from_fn(next).map(|tid| tid.0).collect()
    }

    #[test]
    fn a_stepping_thread_reports_first_and_the_rest_oldest_first() {
        let orders = [Order::Continue, Order::Continue, Order::Step].map(Some);
        assert_eq!(reports(&mut with_orders(&orders)), [3, 1, 2]);
    }

    #[test]
    fn a_held_thread_keeps_its_event_until_its_next_order() {
        let mut agenda = with_orders(&[None, Some(Order::Continue)]);
        assert_eq!(reports(&mut agenda), [2]);
        agenda.give(Tid(1), Order::Continue).unwrap();
        assert_eq!(reports(&mut agenda), [1]);
    }

    #[test]
    fn a_thread_keeps_its_first_event_and_one_place_in_the_queue() {
        let mut agenda = with_orders(&[Some(Order::Continue)]);
        agenda.raise(Tid(1), Event::Exec).unwrap();
        agenda.enqueue(Tid(1));
        assert_eq!(
            (agenda.take_event(Tid(1)), agenda.ready_count()),
            (Some(Event::Interrupted), 1)
        );
    }
}

//! Shows an all-stop client the last write that a watchpoint's filter dropped, ahead of any real stop.
//!
//! The client sees the registers and memory of that moment, finds the condition false as the filter
//! did, and resumes. It has then seen the value that it will show as the old one.

use std::collections::HashSet;

use ferrule_arch::Layout;
use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;

use super::Engine;
use crate::inferior::fast::DroppedWrite;
use crate::inferior::space::overlap;
use crate::inferior::{Event, Pid, Report, Tid};

#[derive(Default)]
pub(in crate::inferior) struct Replay {
    shown: Option<(Pid, DroppedWrite)>,
    /// Where a watchpoint stops a thread before its write, the client answers with a step. The stub
    /// has made that step already for these threads.
    written: HashSet<Tid>,
    /// The one of them that the client has just been told of.
    step_due: Option<(Pid, Tid)>,
}

impl Replay {
    pub(super) fn note_write_made(&mut self, tid: Tid) {
        self.written.insert(tid);
    }

    /// Lays the memory that is being shown over `bytes`, which were read from `address`.
    pub(in crate::inferior) fn show_memory(&self, pid: Pid, address: u64, bytes: &mut [u8]) {
        let span = |start: u64, length: usize| start..start.saturating_add(length as u64);
        let shown = self.shown.iter().filter(|(shown, _)| *shown == pid);
        for (start, then) in shown.flat_map(|(_, write)| &write.memory) {
            for at in
                overlap(&span(*start, then.len()), &span(address, bytes.len())).unwrap_or_default()
            {
                bytes[(at - address) as usize] = then[(at - start) as usize];
            }
        }
    }

    /// Does the same for consecutive registers from `first` on.
    pub(in crate::inferior) fn show_registers(
        &self,
        tid: Tid,
        layout: &Layout,
        first: usize,
        mut values: Vec<u8>,
    ) -> Vec<u8> {
        if let Some((_, write)) = self.shown.as_ref().filter(|(_, write)| write.tid == tid) {
            let then = (first..layout.general_count())
                .filter_map(|number| layout.read(number, write.general.as_bytes()));
            values.iter_mut().zip(then.flatten()).for_each(|(value, then)| *value = then);
        }
        values
    }
}

impl Engine {
    /// As [`Self::take_report`], but a dropped write comes first. Every thread must have stopped.
    pub(crate) fn take_all_stop_report(&mut self) -> Option<Report> {
        if self.has_report()
            && let Some((pid, write)) = self.take_dropped_write()
        {
            let report = Report { pid, tid: write.tid, event: Event::Watchpoint(vec![write.hit]) };
            self.replay.step_due = WATCH_STOPS_BEFORE_ACCESS.then_some((pid, write.tid));
            self.replay.shown = Some((pid, write));
            return Some(report);
        }
        let report = self.take_report()?;
        if self.replay.written.remove(&report.tid) && matches!(report.event, Event::Watchpoint(_)) {
            self.replay.step_due = Some((report.pid, report.tid));
        }
        Some(report)
    }

    fn take_dropped_write(&mut self) -> Option<(Pid, DroppedWrite)> {
        for pid in self.processes().collect::<Vec<_>>() {
            while let Some(mut write) =
                self.spaces.of_mut(pid).ok()?.fast.conditions.writes.take_dropped()
            {
                // If the thread has exited, another stands in for it.
                let mut threads = std::iter::once(write.tid).chain(self.threads_of(pid));
                let able = threads.find(|&tid| {
                    self.is_let_run(tid)
                        && self.tracees.is_stopped(tid)
                        && self.process_of(tid).is_some()
                });
                if let Some(tid) = able.filter(|_| self.spaces.is_watching(pid, write.hit.0)) {
                    write.tid = tid;
                    return Some((pid, write));
                }
            }
        }
        None
    }

    /// The client resumes. If it `steps` over a write that has been made, this is the end of its step.
    pub(crate) fn end_replay(&mut self, steps: bool) -> Option<Report> {
        let step = self.replay.step_due.take().filter(|_| steps);
        self.replay.shown.take_if(|_| step.is_none());
        step.map(|(pid, tid)| Report { pid, tid, event: Event::Stepped })
    }
}

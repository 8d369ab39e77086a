//! Resuming threads and choosing the stop to report. All-stop is a policy on top of the non-stop engine.

use std::collections::VecDeque;

use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Action, Motion};
use ferrule_protocol::stop::Stop;
use ferrule_protocol::{ThreadPattern, WireSignal};

use super::selection::matching_threads;
use super::stop_reply::{nothing_resumed, stop_reply};
use super::{Client, Failure, Outcome};
use crate::inferior::{Event, Order, Report, Tid};
use crate::state::Stub;

pub(super) enum Mode {
    AllStop(Wait),
    NonStop {
        /// The stop that the client was sent last, until it asks for the next.
        unacknowledged: Option<Report>,
        /// Stops from before the client came.
        backlog: VecDeque<Report>,
    },
}

/// What an all-stop client is waiting for.
pub(super) enum Wait {
    Nothing,
    Stop,
    /// The program has stopped, and its output goes out ahead of this reply.
    Output(Reply),
}

impl Default for Mode {
    fn default() -> Self {
        Self::AllStop(Wait::Nothing)
    }
}

pub(super) struct Resumer<'a> {
    pub(super) stub: &'a mut Stub,
    pub(super) client: &'a mut Client,
}

impl Resumer<'_> {
    pub(super) fn set_non_stop(&mut self, non_stop: bool) {
        match (non_stop, &self.client.mode) {
            (true, Mode::AllStop(_)) => {
                self.client.mode = Mode::NonStop { unacknowledged: None, backlog: VecDeque::new() }
            }
            (true, Mode::NonStop { .. }) => {}
            (false, _) => self.stop_everything(),
        }
    }

    fn stop_everything(&mut self) {
        self.stub.engine.halt_all();
        self.stub.engine.hold_all();
        self.client.mode = Mode::default();
    }

    /// `?`: why the program is stopped. `None` if nothing is, in non-stop mode.
    pub(super) fn status(&mut self) -> Option<Reply> {
        if let Mode::NonStop { .. } = self.client.mode {
            let threads = matching_threads(&self.stub.engine, ThreadPattern::default());
            let mut backlog: VecDeque<Report> = threads
                .iter()
                .filter_map(|thread| self.stub.engine.last_report(Tid(thread.tid)))
                .collect();
            if self.client.features.is_gdb {
                // gdb 13 and 18 fail an assertion on a second stop while connecting. The
                // others reach it as notifications, once it has moved on to other requests.
                self.client.connecting = true;
                for report in backlog.drain(backlog.len().min(1)..) {
                    let _ = self.stub.engine.report_again(report);
                }
            }
            self.client.mode = Mode::NonStop { unacknowledged: None, backlog };
            return self.take_non_stop();
        }
        self.stop_everything();
        // The thread that stopped for a reason comes before those that were only stopped with it.
        let threads = self
            .client
            .selection
            .any(&self.stub.engine)
            .into_iter()
            .chain(matching_threads(&self.stub.engine, ThreadPattern::default()));
        let reports = threads.filter_map(|thread| self.stub.engine.last_report(Tid(thread.tid)));
        Some(
            match reports
                .min_by_key(|report| report.event == Event::Stopped)
                .or_else(|| self.stub.engine.take_report())
            {
                Some(report) => self.all_stop_reply(&report),
                None => Stop::Exited { pid: 0, code: 0 }.encode(false),
            },
        )
    }

    pub(super) fn resume(&mut self, actions: &[Action]) -> Outcome<Option<Reply>> {
        let numbering = self.client.features.numbering();
        let unknown = |action: &Action| {
            action.signal != WireSignal::NONE && numbering.to_linux(action.signal).is_none()
        };
        if actions.iter().any(unknown) {
            return Err(Failure::Refused("Linux has no such signal"));
        }
        let unacknowledged = match &self.client.mode {
            Mode::AllStop(_) if actions.iter().any(|action| action.motion == Motion::Stop) => {
                return Err(Failure::Refused("vCont;t needs non-stop mode"));
            }
            Mode::AllStop(_) => None,
            Mode::NonStop { unacknowledged, .. } => unacknowledged.clone(),
        };
        let steps = actions.iter().any(|action| action.motion == Motion::Step);
        if let Some(report) = self.stub.engine.end_replay(steps) {
            return Ok(Some(self.all_stop_reply(&report)));
        }
        // gdb takes a watchpoint out to step over its write, and may then show the stop at once.
        if !steps {
            self.client.removed.clear();
        }
        let mut decided = std::collections::BTreeSet::new();
        for action in actions {
            for tid in matching_threads(&self.stub.engine, action.threads)
                .into_iter()
                .map(|thread| Tid(thread.tid))
            {
                // Until the client has taken a thread's stop, it believes that the thread is running,
                // and knows nothing of a child that the stop announces.
                let applies = match action.motion {
                    Motion::Stop => self.stub.engine.is_resumed(tid),
                    _ => {
                        !self.stub.engine.is_resumed(tid)
                            && !unacknowledged.as_ref().is_some_and(|stop| stop.concerns(tid))
                    }
                };
                if decided.insert(tid) && applies {
                    let signal = numbering.to_linux(action.signal);
                    // A thread that has just died is no reason to leave the others stopped.
                    let _ = self.stub.engine.order(tid, order(&action.motion), signal);
                }
            }
        }
        let Mode::AllStop(wait) = &mut self.client.mode else { return Ok(Some(Reply::ok())) };
        if !self.stub.engine.expects_report() {
            return match self.stub.engine.has_processes() {
                true => Ok(Some(nothing_resumed(&self.client.features))),
                false => Err(Failure::NoProcess),
            };
        }
        *wait = Wait::Stop;
        Ok(None)
    }

    /// `c`, `C`, `s` and `S`. Unless `Hc` chose one thread, all run and the selected one takes the step or signal.
    pub(super) fn resume_chosen(
        &mut self,
        motion: Motion,
        signal: WireSignal,
        from: Option<u64>,
    ) -> Outcome<Option<Reply>> {
        let chosen = self.client.selection.to_resume;
        let thread = self.client.selection.find(&self.stub.engine, chosen);
        if let Some(pc) = from {
            self.stub.engine.thread(Tid(thread.ok_or(Failure::NoThread)?.tid)).set_pc(pc)?;
        }
        let first = Action { motion, signal, threads: thread.map_or(chosen, Into::into) };
        self.resume(&[
            first,
            Action { motion: Motion::Continue, signal: WireSignal::NONE, threads: chosen },
        ])
    }

    pub(super) fn all_stop_reply(&mut self, report: &Report) -> Reply {
        // gdb takes the thread of an all-stop reply to be selected.
        self.client.selection.choose_near(&self.stub.engine, report.pid, report.tid);
        stop_reply(self.stub, self.client, report)
    }

    pub(super) fn take_non_stop(&mut self) -> Option<Reply> {
        let Mode::NonStop { unacknowledged, backlog } = &mut self.client.mode else { return None };
        if backlog.is_empty() && self.client.connecting {
            *unacknowledged = None;
            return None;
        }
        let known = |report: &Report| {
            report.event != Event::NothingResumed || self.client.features.no_resumed
        };
        let report = backlog
            .pop_front()
            .or_else(|| std::iter::from_fn(|| self.stub.engine.take_report()).find(known));
        *unacknowledged = report.clone();
        Some(stop_reply(self.stub, self.client, &report?))
    }
}

fn order(motion: &Motion) -> Order {
    match motion {
        Motion::Continue => Order::Continue,
        Motion::Step => Order::Step,
        Motion::StepWithin(range) => Order::StepWithin(range.clone()),
        Motion::Stop => Order::Stop,
    }
}

//! Resuming threads and reporting their stops. All-stop is a policy on top of the non-stop engine.

use std::collections::VecDeque;

use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Action, Motion};
use ferrule_protocol::stop::Stop;
use ferrule_protocol::{ThreadPattern, WireSignal};

use super::threads::thread_id;
use super::{Failure, Outcome, Session};
use crate::inferior::{Event, Order, Pid, Report, Tid};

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

impl Session<'_> {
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

    /// `?`: why the program is stopped.
    pub(super) fn status(&mut self) -> Reply {
        if let Mode::NonStop { .. } = self.client.mode {
            let threads = self.matching_threads(ThreadPattern::default());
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
            return self.next_stop();
        }
        self.stop_everything();
        // The thread that stopped for a reason comes before those that were only stopped with it.
        let threads = self
            .find_thread(ThreadPattern::default())
            .into_iter()
            .chain(self.matching_threads(ThreadPattern::default()));
        let reports = threads.filter_map(|thread| self.stub.engine.last_report(Tid(thread.tid)));
        match reports
            .min_by_key(|report| report.event == Event::Stopped)
            .or_else(|| self.stub.engine.take_report())
        {
            Some(report) => self.all_stop_reply(&report),
            None => Stop::Exited { pid: 0, code: 0 }.encode(false),
        }
    }

    pub(super) fn resume(&mut self, actions: &[Action]) -> Outcome<Option<Reply>> {
        let unknown = |action: &Action| {
            action.signal != WireSignal::NONE && self.linux_signal(action.signal).is_none()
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
            for tid in
                self.matching_threads(action.threads).into_iter().map(|thread| Tid(thread.tid))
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
                    let signal = self.linux_signal(action.signal);
                    // A thread that has just died is no reason to leave the others stopped.
                    let _ = self.stub.engine.order(tid, order(&action.motion), signal);
                }
            }
        }
        let Mode::AllStop(wait) = &mut self.client.mode else { return Ok(Some(Reply::ok())) };
        if !self.stub.engine.expects_report() {
            return match self.stub.engine.has_processes() {
                true => Ok(Some(self.nothing_resumed())),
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
        let chosen = self.client.to_resume;
        let thread = self.find_thread(chosen);
        if let Some(pc) = from {
            self.stub.engine.thread(Tid(thread.ok_or(Failure::NoThread)?.tid)).set_pc(pc)?;
        }
        let first = Action { motion, signal, threads: thread.map_or(chosen, Into::into) };
        self.resume(&[
            first,
            Action { motion: Motion::Continue, signal: WireSignal::NONE, threads: chosen },
        ])
    }

    /// Lets the engine work, and passes on what the client is due.
    pub(super) fn follow_programs(&mut self) {
        if !self.client.features.welcomed {
            self.stub.work_unattended();
            return self.end_if_done();
        }
        // A stop that is already waiting is reported before any other thread is set going.
        let awaited = matches!(self.client.mode, Mode::AllStop(Wait::Stop));
        if !(self.stub.engine.has_report() && awaited) {
            self.stub.engine.advance();
        }
        self.stub.print_command_output();
        self.pass_on_advice();
        match &self.client.mode {
            Mode::AllStop(Wait::Stop) => self.report_all_stop(),
            Mode::NonStop { unacknowledged: None, .. } if !self.wire.has_output() => {
                if let Some(reply) = self.take_non_stop() {
                    self.wire.notify_stop(&reply);
                }
            }
            _ => _ = self.stub.engine.has_report(),
        }
        self.forward_output();
    }

    fn report_all_stop(&mut self) {
        let engine = &mut self.stub.engine;
        if !engine.has_report() {
            return;
        }
        engine.halt_all();
        // The thread may have been killed while the others were being stopped.
        let Some(report) = engine.take_all_stop_report() else { return };
        engine.hold_all();
        let reply = self.all_stop_reply(&report);
        // Output that was written before a stop is shown before it, but Ctrl-C does not wait for that.
        if report.event == Event::Interrupted {
            self.client.mode = Mode::default();
            return self.wire.send(&reply);
        }
        self.stub.console.collect();
        self.client.mode = Mode::AllStop(Wait::Output(reply));
    }

    fn all_stop_reply(&mut self, report: &Report) -> Reply {
        // gdb takes the thread of an all-stop reply to be selected.
        let alive = self.stub.engine.process_of(report.tid).is_some();
        self.client.selected = match alive {
            true => Some(thread_id(report.pid, report.tid)),
            false => self.nearest_thread(report.pid),
        };
        self.stop_reply(report)
    }

    fn nearest_thread(&self, pid: Pid) -> Option<ferrule_protocol::ThreadId> {
        self.find_thread(ThreadPattern { pid: Some(pid.0), tid: None })
            .or_else(|| self.find_thread(ThreadPattern::default()))
    }

    /// Whether to take more from the program's pty. Leaving it there holds a chatty program back.
    pub(crate) fn wants_program_output(&self) -> bool {
        match self.client.mode {
            Mode::AllStop(Wait::Stop) => !self.stub.console.has_backlog(),
            Mode::AllStop(_) => !self.client.features.welcomed,
            Mode::NonStop { .. } => true,
        }
    }

    /// Sends the program's output, which gdb takes only while it waits in all-stop mode.
    fn forward_output(&mut self) {
        let Mode::AllStop(wait @ (Wait::Stop | Wait::Output(_))) = &mut self.client.mode else {
            return;
        };
        while self.stub.console.has_backlog() {
            if !self.wire.is_drained() {
                return;
            }
            self.wire.send(&Reply::output(&self.stub.console.take(self.wire.output_size())));
            self.wire.flush();
        }
        if let Wait::Output(reply) = wait {
            self.wire.send(reply);
            *wait = Wait::Nothing;
            self.end_if_done();
        }
    }

    /// `vStopped`: the client has taken the last stop, and wants the next.
    pub(super) fn next_stop(&mut self) -> Reply {
        self.take_non_stop().unwrap_or_else(|| {
            self.end_if_done();
            Reply::ok()
        })
    }

    fn take_non_stop(&mut self) -> Option<Reply> {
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
        Some(self.stop_reply(&report?))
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

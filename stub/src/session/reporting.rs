//! What the session sends unasked: stops, the program's output, and advice.

use ferrule_protocol::reply::Reply;

use super::resume::{Mode, Wait};
use super::{Ending, Session};
use crate::inferior::Event;
use crate::logging::say;

impl Session<'_> {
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
                if let Some(reply) = self.resumer().take_non_stop() {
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
        let reply = self.resumer().all_stop_reply(&report);
        // Output that was written before a stop is shown before it, but Ctrl-C does not wait for that.
        if report.event == Event::Interrupted {
            self.client.mode = Mode::default();
            return self.wire.send(&reply);
        }
        self.stub.console.collect();
        self.client.mode = Mode::AllStop(Wait::Output(reply));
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

    /// The reply in non-stop mode once the client has taken every stop.
    pub(super) fn no_more_stops(&mut self) -> Reply {
        self.end_if_done();
        Reply::ok()
    }

    /// gdb shows the stub's words only while it waits in all-stop mode.
    fn pass_on_advice(&mut self) {
        let advice = self.stub.engine.take_advice();
        match self.client.mode {
            _ if advice.is_empty() => {}
            Mode::AllStop(Wait::Stop) => self.wire.send(&Reply::output(advice.as_bytes())),
            _ => say!("{}", advice.trim_end()),
        }
    }

    /// A serial line never reports that gdb has left, which it does when its last program is gone.
    pub(super) fn end_if_done(&mut self) {
        if self.wire.is_serial()
            && !self.client.filters.is_owed_counts()
            && self.stub.is_done()
            && !self.stub.engine.has_report()
        {
            self.ending = Some(Ending::Closed);
        }
    }
}

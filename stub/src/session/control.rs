//! Starting, attaching to, detaching from and killing programs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use ferrule_protocol::WireSignal;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::Control;

use super::resume::Mode;
use super::threads::thread_id;
use super::{Ending, Failure, Outcome, Session};
use crate::inferior::{Arguments, Order, Pid, SignalSet};
use crate::logging::say;

impl Session<'_> {
    pub(super) fn control(&mut self, request: Control) -> Outcome<Option<Reply>> {
        let disabled = self.stub.config.disabled_packets;
        let reply = |reply| Ok(Some(reply));
        match request {
            Control::Status => return reply(self.status()),
            Control::Extended => self.stub.stay(),
            Control::ResumeActions | Control::Resume(_) if disabled.vcont => {
                return reply(Reply::unsupported());
            }
            Control::ResumeActions if disabled.vcont_step => {
                return reply(Reply::text("vCont;c;C;t"));
            }
            Control::ResumeActions => return reply(Reply::text("vCont;c;C;s;S;t;r")),
            Control::Resume(actions) => return self.resume(&actions),
            Control::ResumeChosen { motion, signal, from } => {
                return self.resume_chosen(motion, signal, from);
            }
            Control::Interrupt => self.stub.engine.interrupt(),
            Control::NextStop => return reply(self.next_stop()),
            Control::Run { program, arguments } => return self.run(program, arguments).map(Some),
            Control::Restart => {
                self.kill_all();
                // This packet has no reply. The `?` that follows it shows whether it worked.
                let _ = self.launch();
                return Ok(None);
            }
            Control::Attach(pid) => return self.attach(pid).map(Some),
            Control::Detach(pid) => self.detach(self.named_process(pid)?)?,
            Control::Kill(pid) => {
                let pid = self.named_process(Some(pid))?;
                if !self.stub.engine.forget_exit(pid) {
                    self.kill(pid)?;
                }
                self.end_if_done();
            }
            Control::KillAll => {
                self.kill_all();
                self.ending = self.stub.is_done().then_some(Ending::Closed);
                return Ok(None);
            }
            Control::WasAttached(pid) => {
                let attached = self.outlives_client(self.named_process(pid)?)?;
                return reply(Reply::text(u8::from(attached).to_string()));
            }
            Control::NonStop(non_stop) => self.set_non_stop(non_stop),
            Control::PassSignals(passed) => {
                self.stub.engine.interest.stopping_signals = self.all_signals_but(&passed)
            }
            Control::ProgramSignals(kept) => {
                self.stub.engine.interest.withheld_signals = self.all_signals_but(&kept)
            }
        }
        reply(Reply::ok())
    }

    fn all_signals_but(&self, signals: &[WireSignal]) -> SignalSet {
        // gdb lists SIGPOLL apart from SIGIO, and the user's word on SIGIO is the one that counts.
        let exact = |&wire: &WireSignal| {
            self.linux_signal(wire).filter(|&signal| self.wire_signal(signal) == wire)
        };
        SignalSet::all_but(signals.iter().filter_map(exact))
    }

    /// Without the multiprocess extension, gdb makes a pid up.
    fn named_process(&self, pid: Option<i32>) -> Outcome<Pid> {
        let known = |pid: &Pid| self.stub.engine.process(*pid).was_attached().is_ok();
        match pid.map(Pid) {
            Some(pid) if self.client.features.multiprocess || known(&pid) => Ok(pid),
            _ => self
                .pid()
                .ok()
                .filter(known)
                .or_else(|| self.stub.engine.processes().next())
                .ok_or(Failure::NoProcess),
        }
    }

    fn run(&mut self, program: Vec<u8>, mut arguments: Vec<Vec<u8>>) -> Outcome {
        let launch = &mut self.stub.launch;
        if !program.is_empty() {
            launch.program = Some(OsString::from_vec(program));
        }
        launch.arguments = match self.client.features.single_argument && arguments.len() == 1 {
            true => Arguments::ShellText(arguments.remove(0)),
            false => Arguments::Exact(arguments),
        };
        let pid = self.launch()?;
        self.first_stop(pid)
    }

    fn launch(&mut self) -> Outcome<Pid> {
        // Before version 15, gdb does not show why a run failed.
        let pid = self.stub.launch().inspect_err(|error| say!("{error}"))?;
        self.stub.lend_terminal();
        self.client.selected = Some(thread_id(pid, pid.leader()));
        Ok(pid)
    }

    fn attach(&mut self, pid: i32) -> Outcome {
        let pid = self.stub.attach(pid).inspect_err(|error| say!("{error}"))?;
        let threads: Vec<_> = self.stub.engine.threads_of(pid).collect();
        self.client.selected = threads.first().map(|&tid| thread_id(pid, tid));
        if let Mode::AllStop { .. } = self.client.mode {
            return self.first_stop(pid);
        }
        // In non-stop mode the client stops the threads that it wants stopped.
        threads
            .into_iter()
            .try_for_each(|tid| self.stub.engine.order(tid, Order::Continue, None))?;
        Ok(Reply::ok())
    }

    fn first_stop(&mut self, pid: Pid) -> Outcome {
        let engine = &self.stub.engine;
        let report = engine.threads_of(pid).find_map(|tid| engine.last_report(tid));
        Ok(self.stop_reply(&report.ok_or(Failure::NoThread)?))
    }

    fn detach(&mut self, pid: Pid) -> Outcome<()> {
        let engine = &mut self.stub.engine;
        if let Some(supervisor) = self.stub.supervisor.as_mut().filter(|it| it.runs(pid)) {
            supervisor.let_run(engine);
            let is_last = !self.stub.extended && engine.processes().next().is_none();
            self.ending = is_last.then_some(Ending::Closed);
            return Ok(());
        }
        if engine.tracer.runs_unattended(pid) || engine.process(pid).has_persistent_commands() {
            say!("Tracing or breakpoint commands go on in process {pid}, so it stays attached");
            return Ok(engine.run_unattended(pid)?);
        }
        // A process that has been killed meanwhile needs no letting go.
        engine
            .release(pid)
            .or_else(|error| if engine.forget_exit(pid) { Ok(()) } else { Err(error) })?;
        say!("Detaching from process {pid}");
        self.ending = self.stub.is_done().then_some(Ending::Closed);
        Ok(())
    }

    /// A client that quits kills a program that was started for it, and detaches from any other.
    fn outlives_client(&self, pid: Pid) -> Outcome<bool> {
        let is_service = self.stub.supervisor.as_ref().is_some_and(|it| it.runs(pid));
        Ok(self.stub.engine.process(pid).was_attached()? || is_service)
    }

    fn kill(&mut self, pid: Pid) -> Outcome<()> {
        match self.stub.config.never_kill && self.outlives_client(pid)? {
            true => self.detach(pid),
            false => Ok(self.stub.engine.kill(pid)?),
        }
    }

    fn kill_all(&mut self) {
        for pid in self.stub.engine.processes().collect::<Vec<_>>() {
            let _ = self.kill(pid);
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

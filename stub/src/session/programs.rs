//! Starting, attaching to, detaching from and killing programs.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use ferrule_protocol::reply::Reply;

use super::resume::Mode;
use super::selection::thread_id;
use super::stop_reply::stop_reply;
use super::{Client, Ending, Failure, Outcome};
use crate::inferior::{Arguments, Order, Pid};
use crate::logging::say;
use crate::state::Stub;

pub(super) struct Programs<'a> {
    pub(super) stub: &'a mut Stub,
    pub(super) client: &'a mut Client,
    /// Letting the last program go ends the conversation.
    pub(super) ending: &'a mut Option<Ending>,
}

impl Programs<'_> {
    /// Without the multiprocess extension, gdb makes a pid up.
    pub(super) fn named_process(&self, pid: Option<i32>) -> Outcome<Pid> {
        let known = |pid: &Pid| self.stub.engine.process(*pid).was_attached().is_ok();
        match pid.map(Pid) {
            Some(pid) if self.client.features.multiprocess || known(&pid) => Ok(pid),
            _ => self
                .client
                .selection
                .pid()
                .ok()
                .filter(known)
                .or_else(|| self.stub.engine.processes().next())
                .ok_or(Failure::NoProcess),
        }
    }

    pub(super) fn run(&mut self, program: Vec<u8>, mut arguments: Vec<Vec<u8>>) -> Outcome {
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

    pub(super) fn launch(&mut self) -> Outcome<Pid> {
        // Before version 15, gdb does not show why a run failed.
        let pid = self.stub.launch().inspect_err(|error| say!("{error}"))?;
        self.stub.lend_terminal();
        self.client.selection.current = Some(thread_id(pid, pid.leader()));
        Ok(pid)
    }

    pub(super) fn attach(&mut self, pid: i32) -> Outcome {
        let pid = self.stub.attach(pid).inspect_err(|error| say!("{error}"))?;
        let threads: Vec<_> = self.stub.engine.threads_of(pid).collect();
        self.client.selection.current = threads.first().map(|&tid| thread_id(pid, tid));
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
        Ok(stop_reply(self.stub, self.client, &report.ok_or(Failure::NoThread)?))
    }

    pub(super) fn detach(&mut self, pid: Pid) -> Outcome<()> {
        let engine = &mut self.stub.engine;
        if let Some(supervisor) = self.stub.supervisor.as_mut().filter(|it| it.runs(pid)) {
            supervisor.let_run(engine);
            let is_last = !self.stub.extended && engine.processes().next().is_none();
            *self.ending = is_last.then_some(Ending::Closed);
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
        *self.ending = self.stub.is_done().then_some(Ending::Closed);
        Ok(())
    }

    /// A client that quits kills a program that was started for it, and detaches from any other.
    pub(super) fn outlives_client(&self, pid: Pid) -> Outcome<bool> {
        let is_service = self.stub.supervisor.as_ref().is_some_and(|it| it.runs(pid));
        Ok(self.stub.engine.process(pid).was_attached()? || is_service)
    }

    pub(super) fn kill(&mut self, pid: Pid) -> Outcome<()> {
        match self.stub.config.never_kill && self.outlives_client(pid)? {
            true => self.detach(pid),
            false => Ok(self.stub.engine.kill(pid)?),
        }
    }

    pub(super) fn kill_all(&mut self) {
        for pid in self.stub.engine.processes().collect::<Vec<_>>() {
            let _ = self.kill(pid);
        }
    }
}

//! Which part serves each request.

use std::os::unix::ffi::OsStrExt;

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Control, Data, Query, Request};

use super::backend::Service;
use super::features::Features;
use super::monitor::{Call, Pace};
use super::programs::Programs;
use super::resume::Resumer;
use super::snapshot::Guard;
use super::{Client, Ending, Outcome, Session, data, lldb, threads, trace};

impl Session<'_> {
    /// `None` means that no reply is due, or none yet.
    pub(super) fn route(&mut self, body: &[u8]) -> Outcome<Option<Reply>> {
        let mut guard = Guard { stub: self.stub, client: &mut self.client };
        if let Some(answer) = guard.answer(body) {
            return answer.map(Some);
        }
        match self.client.features.is_lldb {
            true => lldb::route(self, body),
            false => self.dispatch(Request::parse(body)?, body),
        }
    }

    pub(super) fn dispatch(&mut self, request: Request, body: &[u8]) -> Outcome<Option<Reply>> {
        if !self.client.features.welcomed {
            self.welcome();
        }
        if !matches!(request, Request::Data(Data::ReadFile { .. })) {
            self.client.files.forget_read_ahead();
        }
        self.client.connecting &= matches!(
            request,
            Request::Control(
                Control::NextStop | Control::PassSignals(_) | Control::ProgramSignals(_)
            )
        );
        let Self { stub, client, wire, .. } = self;
        match request {
            Request::Control(request) => self.control(request),
            Request::Query(request) => self.query(request),
            Request::Threads(request) => {
                threads::serve(stub, client, wire.packet_size(), request).map(Some)
            }
            Request::Data(request) => data::serve(stub, client, wire, request).map(Some),
            Request::Backend(request) => {
                Service { stub, client, wire }.serve(request, body).map(Some)
            }
            Request::Trace(request) => {
                trace::serve(&mut stub.engine, client, wire, request).map(Some)
            }
            Request::Filtering(request) => {
                client.filters.serve(&mut stub.engine, &client.mode, request)
            }
            Request::Unknown => Ok(Some(Reply::unsupported())),
        }
    }

    fn control(&mut self, request: Control) -> Outcome<Option<Reply>> {
        let (disabled, numbering) =
            (self.stub.config.disabled_packets, self.client.features.numbering());
        let reply = |reply| Ok(Some(reply));
        match request {
            Control::Status => {
                return reply(self.resumer().status().unwrap_or_else(|| self.no_more_stops()));
            }
            Control::Extended => self.stub.stay(),
            Control::ResumeActions | Control::Resume(_) if disabled.vcont => {
                return reply(Reply::unsupported());
            }
            Control::ResumeActions if disabled.vcont_step => {
                return reply(Reply::text("vCont;c;C;t"));
            }
            Control::ResumeActions => return reply(Reply::text("vCont;c;C;s;S;t;r")),
            Control::Resume(actions) => return self.resumer().resume(&actions),
            Control::ResumeChosen { motion, signal, from } => {
                return self.resumer().resume_chosen(motion, signal, from);
            }
            Control::Interrupt => self.stub.engine.interrupt(),
            Control::NextStop => {
                return reply(
                    self.resumer().take_non_stop().unwrap_or_else(|| self.no_more_stops()),
                );
            }
            Control::Run { program, arguments } => {
                return self.programs().run(program, arguments).map(Some);
            }
            Control::Restart => {
                self.programs().kill_all();
                // This packet has no reply. The `?` that follows it shows whether it worked.
                let _ = self.programs().launch();
                return Ok(None);
            }
            Control::Attach(pid) => return self.programs().attach(pid).map(Some),
            Control::Detach(pid) => {
                let pid = self.programs().named_process(pid)?;
                self.programs().detach(pid)?;
            }
            Control::Kill(pid) => {
                let pid = self.programs().named_process(Some(pid))?;
                if !self.stub.engine.forget_exit(pid) {
                    self.programs().kill(pid)?;
                }
                self.end_if_done();
            }
            Control::KillAll => {
                self.programs().kill_all();
                self.ending = self.stub.is_done().then_some(Ending::Closed);
                return Ok(None);
            }
            Control::WasAttached(pid) => {
                let pid = self.programs().named_process(pid)?;
                let attached = self.programs().outlives_client(pid)?;
                return reply(Reply::text(u8::from(attached).to_string()));
            }
            Control::NonStop(non_stop) => self.resumer().set_non_stop(non_stop),
            Control::PassSignals(passed) => {
                self.stub.engine.interest.stopping_signals = numbering.all_but(&passed)
            }
            Control::ProgramSignals(kept) => {
                self.stub.engine.interest.withheld_signals = numbering.all_but(&kept)
            }
        }
        reply(Reply::ok())
    }

    fn query(&mut self, request: Query) -> Outcome<Option<Reply>> {
        let (engine, pid) = (&mut self.stub.engine, self.client.selection.pid());
        Ok(Some(match request {
            Query::Supported(features) => self.greet(&features),
            Query::StartNoAck if self.wire.is_serial() => Reply::unsupported(),
            Query::StartNoAck => {
                self.wire.send(&Reply::ok());
                self.wire.stop_acking();
                return Ok(None);
            }
            Query::Monitor(line) => return Ok(self.monitor(&line, Pace::Free)),
            Query::PacedMonitor(line) => return Ok(self.monitor(&line, Pace::OnRequest)),
            Query::OfferSymbols => self.client.lookups.start(engine, pid.ok()),
            Query::Symbol { name, address } => {
                self.client.lookups.take_answer(engine, pid, &name, address)?
            }
            Query::ExecAndArgs => match &self.stub.launch.program {
                None => Reply::text("U"),
                Some(program) => {
                    let arguments = self.stub.launch.arguments.shell_text();
                    Reply::text(format!("S;{};{};", hex(program.as_bytes()), hex(&arguments)))
                }
            },
        }))
    }

    fn greet(&mut self, theirs: &[&[u8]]) -> Reply {
        if self.wire.is_serial() && self.client.features.negotiated {
            // A serial line has no end-of-file. This is the only sign that the last client has gone.
            self.stub.client_left();
            (self.client, self.ending) = (Client::default(), None);
            self.welcome();
        }
        let Self { stub, client, wire, .. } = self;
        let (features, offers) = Features::negotiate(theirs, &mut stub.engine.interest);
        (client.features, client.lldb) = (features, lldb::State::default());
        let mut ours = vec![format!("PacketSize={:x}", wire.packet_size())];
        ours.extend(offers);
        ours.extend(Service { stub, client, wire }.features());
        ours.extend((!wire.is_serial()).then(|| "QStartNoAckMode+".into()));
        Reply::text(ours.join(";"))
    }

    fn monitor(&mut self, line: &[u8], pace: Pace) -> Option<Reply> {
        let mut call = Call::new(self.stub, &self.client, &mut self.wire);
        let reply = call.run(line, pace);
        if call.wants_exit() {
            self.ending = Some(Ending::Exit);
        }
        reply
    }

    pub(super) fn resumer(&mut self) -> Resumer<'_> {
        Resumer { stub: self.stub, client: &mut self.client }
    }

    fn programs(&mut self) -> Programs<'_> {
        Programs { stub: self.stub, client: &mut self.client, ending: &mut self.ending }
    }
}

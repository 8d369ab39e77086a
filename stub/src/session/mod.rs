//! One client's conversation: routing its requests, and reporting stops.

mod backend;
mod control;
mod data;
mod features;
mod filters;
mod frames;
mod libraries;
mod lldb;
mod monitor;
mod objects;
mod resume;
mod signals;
mod snapshot;
mod stop_reply;
mod threads;
mod trace;
mod wire;

use std::collections::VecDeque;

use ferrule_protocol::link::Incoming;
use ferrule_protocol::reply::{ErrorStyle, Reply};
use ferrule_protocol::request::{Control, Data, Request};
use ferrule_protocol::{Malformed, ThreadId, ThreadPattern};
use tokio::time::Instant;

use crate::bridge::channel::handshake::ANNOUNCEMENT;
use crate::bridge::relay::FENCE;
use crate::inferior::{self, Pid, Tid};
use crate::state::{AttachError, Removed, Stub};
use crate::transport::Connection;
use features::Features;
use resume::Mode;
use wire::Wire;

/// How many requests are served between two looks at everything else.
const REQUESTS_PER_TURN: usize = 32;

/// Why a conversation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    /// The client has gone, or has nothing left to debug.
    Closed,
    /// Another client has taken the link over.
    Superseded,
    /// `monitor exit`
    Exit,
}

/// What the client is told when a request fails. The conversation goes on.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Engine(#[from] inferior::Error),
    #[error(transparent)]
    Launch(#[from] inferior::LaunchError),
    #[error(transparent)]
    Attach(#[from] AttachError),
    #[error("no process is being debugged")]
    NoProcess,
    #[error("no such thread")]
    NoThread,
    #[error("{0}")]
    Refused(&'static str),
    #[error("{0}")]
    Monitor(String),
}

type Outcome<T = Reply> = Result<T, Failure>;

pub(crate) struct Session<'a> {
    pub(crate) stub: &'a mut Stub,
    wire: Wire<'a>,
    ending: Option<Ending>,
    client: Client,
}

/// What one client has asked for and been told. A serial line sees many, one after another.
#[derive(Default)]
struct Client {
    features: Features,
    libraries: std::collections::HashMap<Pid, libraries::Listed>,
    lldb: lldb::State,
    mode: Mode,
    /// gdb is taking the first stop of a non-stop session, and cannot bear another yet.
    connecting: bool,
    /// The thread that registers come from, and whose process memory comes from. It may have exited.
    selected: Option<ThreadId>,
    /// The threads that `c` and `s` resume.
    to_resume: ThreadPattern,
    /// The rest of a list that the client is fetching piece by piece.
    listing: VecDeque<Reply>,
    object: objects::Cache,
    removed: Removed,
    backend: backend::State,
    filters: filters::State,
    /// The trace frame that stands in for the live program, and its number.
    frame: Option<(usize, crate::inferior::trace::Frame)>,
    /// The symbols still to ask the client for.
    wanted_symbols: Vec<&'static str>,
}

impl<'a> Session<'a> {
    pub(crate) fn new(stub: &'a mut Stub, connection: &'a Connection) -> Self {
        let mut session =
            Self { stub, wire: Wire::new(connection), ending: None, client: Client::default() };
        // A serial line is "connected" before anyone is at the other end.
        if !session.wire.is_serial() {
            session.welcome();
        }
        session
    }

    /// Does all that can be done without waiting, within bounds.
    pub(crate) fn work(&mut self) -> Option<Ending> {
        for _ in 0..REQUESTS_PER_TURN {
            self.wire.flush();
            // A client that does not read its replies is not served, so that memory cannot grow.
            if self.wire.has_output() || (self.ending.is_some() && !self.wire.is_serial()) {
                break;
            }
            let Some(incoming) = self.wire.receive() else { break };
            self.serve(incoming);
        }
        self.follow_programs();
        self.wire.flush();
        self.read_ahead();
        if self.wire.is_closed() {
            return self.ending.or(Some(Ending::Closed));
        }
        self.ending.filter(|_| self.wire.is_settled())
    }

    /// Serves what has already arrived, to see whether the client has left.
    pub(crate) fn catch_up(&mut self) -> Option<Ending> {
        (0..REQUESTS_PER_TURN).find_map(|_| {
            if self.wants_input() {
                self.read();
            }
            self.work()
        })
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.stub.engine.is_busy() || (self.wire.has_input() && !self.wire.has_output())
    }

    pub(crate) fn wants_input(&self) -> bool {
        !self.wire.has_input()
    }

    pub(crate) fn read(&mut self) {
        self.wire.read();
    }

    pub(crate) fn has_output(&self) -> bool {
        self.wire.has_output()
    }

    pub(crate) fn retransmit_at(&self) -> Option<Instant> {
        self.wire.retransmit_at()
    }

    pub(crate) fn retransmit(&mut self) {
        self.wire.retransmit();
    }

    fn serve(&mut self, incoming: Incoming) {
        let (outcome, body) = match incoming {
            Incoming::Interrupt if self.speaks_lldb() => return self.lldb_interrupt(),
            Incoming::Interrupt => return self.stub.engine.interrupt(),
            Incoming::Oversized => {
                (Err(Failure::Refused("the packet is larger than PacketSize")), Vec::new())
            }
            Incoming::Damaged => {
                (Err(Failure::Refused("the packet has a bad checksum")), Vec::new())
            }
            Incoming::Packet(body) if body == FENCE && self.wire.is_bridged() => {
                return self.wire.send(&Reply(body));
            }
            // The bridge announces itself again, and is then heard by the server.
            Incoming::Packet(body) if body.starts_with(ANNOUNCEMENT) && self.wire.is_serial() => {
                return self.ending = Some(Ending::Superseded);
            }
            Incoming::Packet(body) => (self.route(&body), body),
        };
        match outcome {
            Ok(None) => {}
            Ok(Some(reply)) => self.wire.send(&reply),
            Err(failure) => {
                self.wire.send(&Reply::error(self.error_style(&body), &failure.to_string()))
            }
        }
    }

    /// `None` means that no reply is due, or none yet.
    fn route(&mut self, body: &[u8]) -> Outcome<Option<Reply>> {
        if let Some(answer) = self.guard_snapshot(body) {
            return answer.map(Some);
        }
        match self.speaks_lldb() {
            true => self.route_lldb(body),
            false => self.dispatch(Request::parse(body)?, body),
        }
    }

    fn dispatch(&mut self, request: Request, body: &[u8]) -> Outcome<Option<Reply>> {
        if !self.client.features.welcomed {
            self.welcome();
        }
        if !matches!(request, Request::Data(Data::ReadFile { .. })) {
            self.forget_read_ahead();
        }
        self.client.connecting &= matches!(
            request,
            Request::Control(
                Control::NextStop | Control::PassSignals(_) | Control::ProgramSignals(_)
            )
        );
        match request {
            Request::Control(request) => self.control(request),
            Request::Query(request) => self.query(request),
            Request::Threads(request) => self.threads(request).map(Some),
            Request::Data(request) => self.data(request).map(Some),
            Request::Backend(request) => self.backend(request, body).map(Some),
            Request::Trace(request) => self.trace(request).map(Some),
            Request::Filtering(request) => {
                self.client.filters.serve(&mut self.stub.engine, &self.client.mode, request)
            }
            Request::Unknown => Ok(Some(Reply::unsupported())),
        }
    }

    fn error_style(&self, request: &[u8]) -> ErrorStyle {
        if self.speaks_lldb() {
            return self.lldb_error_style();
        }
        // Before `error-message`, gdb took text in reply to these two for hex data.
        let takes_hex = request.starts_with(b"m") || request.starts_with(b"qRcmd");
        if takes_hex && !self.client.features.error_text {
            ErrorStyle::Number
        } else {
            ErrorStyle::Text
        }
    }

    /// The selected process.
    fn pid(&self) -> Outcome<Pid> {
        self.client.selected.map(|thread| Pid(thread.pid)).ok_or(Failure::NoProcess)
    }

    /// The selected thread.
    fn tid(&self) -> Outcome<Tid> {
        self.client.selected.map(|thread| Tid(thread.tid)).ok_or(Failure::NoProcess)
    }
}

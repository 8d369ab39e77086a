//! One client's conversation. The session reads requests and sends replies and stops. Each subject
//! has its own type or functions, which `routing` gives the parts that they need.

mod backend;
mod client;
mod data;
mod features;
mod filters;
mod frames;
mod libraries;
mod lldb;
mod lookups;
mod monitor;
mod objects;
mod programs;
mod reporting;
mod resume;
mod routing;
mod selection;
mod signals;
mod snapshot;
mod stop_reply;
mod threads;
mod trace;
mod view;
mod wire;

use ferrule_protocol::Malformed;
use ferrule_protocol::link::Incoming;
use ferrule_protocol::reply::Reply;
use tokio::time::Instant;

use crate::bridge::channel::handshake::ANNOUNCEMENT;
use crate::bridge::relay::FENCE;
use crate::inferior::{self, SignalSet};
use crate::state::{AttachError, Stub};
use crate::transport::Connection;
use client::Client;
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

    /// Sets the engine up for a new client.
    fn welcome(&mut self) {
        self.client.features.welcomed = true;
        self.stub.engine.welcome_client();
        let interest = &mut self.stub.engine.interest;
        interest.stopping_signals = SignalSet::ALL;
        interest.withheld_signals = SignalSet::DEBUGGERS;
        self.client.selection.current = self.client.selection.any(&self.stub.engine);
        self.stub.lend_terminal();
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
        self.client.files.read_ahead(self.wire.packet_size());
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
            Incoming::Interrupt if self.client.features.is_lldb => {
                return lldb::interrupt(&mut self.stub.engine);
            }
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
                self.wire.send(&Reply::error(self.client.error_style(&body), &failure.to_string()))
            }
        }
    }
}

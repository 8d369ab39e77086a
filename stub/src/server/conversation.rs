//! The event loop while a client is connected.

use std::io;

use tokio::task::{JoinSet, yield_now};

use super::pace::Pace;
use super::reception::{self, Arrival};
use super::{Server, Terminated};
use crate::bridge::relay::Relay;
use crate::logging::say;
use crate::session::{Ending, Session};
use crate::transport::Connection;

const GONE: &str = "The stub no longer has this conversation";

impl Server {
    /// The connection that the session is to have: the client's own, or one to a relay for it.
    pub(super) fn receive(&mut self, arrival: Arrival) -> io::Result<Option<Connection>> {
        let greeting = arrival.connection().greeting();
        let connection = match arrival {
            Arrival::Debugger(connection) => connection,
            Arrival::Bridge(hello, greeted) if hello.is_returning => {
                reception::refuse(*greeted, GONE);
                return Ok(None);
            }
            Arrival::Bridge(hello, greeted) => {
                let (relay, local) =
                    Relay::start(hello.token, *greeted, self.reception.welcome().patience)?;
                self.relay = Some(relay);
                local
            }
        };
        greeting.inspect(|greeting| say!("{greeting}"));
        Ok(Some(connection))
    }

    pub(super) async fn converse(&mut self, connection: Connection) -> Result<Ending, Terminated> {
        let once = self.stub.config.once;
        let mut session = Session::new(&mut self.stub, &connection);
        let mut refusals = JoinSet::new();
        let mut pace = Pace::new();
        loop {
            if let Some(ending) = session.work() {
                return Ok(ending);
            }
            let (retransmit_at, expects_event) = (session.retransmit_at(), pace.expects_event());
            tokio::select! {
                _ = connection.readable(), if session.wants_input() => {
                    pace.note_event();
                    session.read();
                }
                _ = connection.writable(), if session.has_output() => {}
                wakeup = self.wakeups.next(session.stub.engine.sweep_due()) => {
                    pace.note_event();
                    wakeup.apply(session.stub)?;
                }
                () = session.stub.console.readable(), if session.wants_program_output() => session.stub.console.collect(),
                () = yield_now(), if session.is_busy() => {}
                () = pace.look_again(), if expects_event => {}
                () = async { tokio::time::sleep_until(retransmit_at.unwrap_or_else(tokio::time::Instant::now)).await },
                    if retransmit_at.is_some() => session.retransmit(),
                () = lose_connection(&mut self.relay) => {}
                Ok(other) = self.reception.next() => {
                    let Some(other) = take_back(&mut self.relay, other) else { continue };
                    // A client that reconnects at once can get here before the end of its old connection.
                    if let Some(ending) = session.catch_up() {
                        self.next_client = (!once).then_some(other);
                        return Ok(ending);
                    }
                    // A bridge that is lost gives way. A serial line has only one other end.
                    let is_lost = self.relay.as_ref().is_some_and(|relay| relay.lost_at().is_some());
                    if is_lost && (!once || other.connection().baud().is_some()) {
                        self.next_client = Some(other);
                        return Ok(Ending::Superseded);
                    }
                    other.turn_away(&mut refusals, connection.peer());
                }
            }
        }
    }
}

async fn lose_connection(relay: &mut Option<Relay>) {
    match relay {
        Some(relay) => relay.lose_connection().await,
        None => std::future::pending().await,
    }
}

/// Deals with a bridge that is returning, and gives any other arrival back.
fn take_back(relay: &mut Option<Relay>, arrival: Arrival) -> Option<Arrival> {
    match (arrival, relay) {
        (Arrival::Bridge(hello, greeted), Some(relay)) if hello.token == relay.token => {
            match relay.attach(*greeted) {
                Ok(()) => say!("The bridge is back."),
                Err(error) => say!("Cannot take the bridge back: {error}"),
            }
        }
        (Arrival::Bridge(hello, greeted), _) if hello.is_returning => {
            reception::refuse(*greeted, GONE)
        }
        (other, _) => return Some(other),
    }
    None
}

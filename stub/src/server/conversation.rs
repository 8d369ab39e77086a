//! The event loop while a client is connected.

use tokio::task::{JoinSet, yield_now};

use super::pace::Pace;
use super::{Server, Terminated, busy};
use crate::session::{Ending, Session};
use crate::transport::Connection;

/// How many other clients may be in the course of being turned away.
const MAX_REFUSALS: usize = 16;

impl Server {
    pub(super) async fn converse(&mut self, connection: Connection) -> Result<Ending, Terminated> {
        let once = self.stub.config.once;
        let mut session = Session::new(&mut self.stub, &connection);
        let mut refusals = JoinSet::new();
        let mut pace = Pace::new();
        loop {
            if let Some(ending) = session.work() {
                return Ok(ending);
            }
            let retransmit_at = session.retransmit_at();
            tokio::select! {
                _ = connection.readable(), if session.wants_input() => {
                    pace.note_request();
                    session.read();
                }
                _ = connection.writable(), if session.has_output() => {}
                wakeup = self.wakeups.next(session.stub.engine.sweep_due()) => wakeup.apply(session.stub)?,
                () = session.stub.console.readable(), if session.wants_program_output() => session.stub.console.collect(),
                () = yield_now(), if session.is_busy() => {}
                () = Pace::look_again(), if pace.expects_request() => {}
                () = async { tokio::time::sleep_until(retransmit_at.unwrap_or_else(tokio::time::Instant::now)).await },
                    if retransmit_at.is_some() => session.retransmit(),
                Ok(other) = self.listener.accept() => {
                    // A client that reconnects at once can get here before the end of its old connection.
                    if let Some(ending) = session.catch_up() {
                        self.next_client = (!once).then_some(other);
                        return Ok(ending);
                    }
                    while refusals.try_join_next().is_some() {}
                    if refusals.len() < MAX_REFUSALS {
                        refusals.spawn_local(busy::turn_away(other, connection.peer()));
                    }
                }
            }
        }
    }
}

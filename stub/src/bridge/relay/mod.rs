//! The stub's half of the bridge. To the session it is a client on a local socket.
//!
//! It has a thread of its own, since the link must stay alive while the session is busy, and since
//! a monitor command waits for its output to be read. It knows no ptrace.

mod facts;
mod files;
mod layout;
mod line;
mod mappings;
mod serve;
mod session;

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::channel::handshake::Token;
use super::channel::{Framer, Gauge};
use crate::logging::say;
use crate::transport::{Connection, Lent};
use line::{Attachment, Line};
pub(crate) use session::FENCE;

/// A connection on which a bridge has finished the handshake.
pub(crate) struct Greeted {
    pub(crate) connection: Connection,
    pub(crate) framer: Framer,
    pub(crate) announcement: Vec<u8>,
    pub(crate) round_trip: Duration,
}

/// One bridge's conversation, which may outlast several connections.
pub(crate) struct Relay {
    pub(crate) token: Token,
    attachments: mpsc::Sender<Attachment>,
    /// A byte on this wakes the thread, and its end tells the thread to finish.
    bell: UnixStream,
    /// The connection that the thread has, and word of its letting go.
    loan: Option<(Lent, oneshot::Receiver<()>)>,
    lost_at: Option<Instant>,
    thread: Option<JoinHandle<()>>,
}

impl Relay {
    /// Also returns the session's end. `patience` is how long to wait for a bridge that was lost.
    pub(crate) fn start(
        token: Token,
        first: Greeted,
        patience: Option<Duration>,
    ) -> io::Result<(Self, Connection)> {
        let gauge = Gauge::first_guess(first.round_trip, first.connection.baud());
        let (local, ours) = first.connection.bridged()?;
        let ((bell, ear), (attachments, arrivals)) = (UnixStream::pair()?, mpsc::channel());
        let line = Line::new(gauge, ear, arrivals, patience).map_err(io::Error::other)?;
        let thread =
            std::thread::Builder::new().name("ferrule-bridge".into()).spawn(move || {
                if let Err(error) = serve::run(line, ours) {
                    say!("The bridge's conversation has ended: {error}.");
                }
            })?;
        let mut relay =
            Self { token, attachments, bell, loan: None, lost_at: None, thread: Some(thread) };
        relay.attach(first)?;
        Ok((relay, local))
    }

    /// Goes on over a new connection.
    pub(crate) fn attach(&mut self, greeted: Greeted) -> io::Result<()> {
        let Greeted { connection, framer, announcement, .. } = greeted;
        let is_serial = connection.baud().is_some();
        let ((stream, lent), (held, released)) = (connection.lend()?, oneshot::channel());
        (self.loan, self.lost_at) = (Some((lent, released)), None);
        // A thread that has ended drops the connection, which is all that is left to do with it.
        let _ = self.attachments.send(Attachment { stream, framer, announcement, is_serial, held });
        let _ = self.bell.write(&[0]);
        Ok(())
    }

    /// Waits until the connection is lost, and frees it. Cancel-safe.
    pub(crate) async fn lose_connection(&mut self) {
        match &mut self.loan {
            Some((_, released)) => _ = released.await,
            None => std::future::pending().await,
        }
        (self.loan, self.lost_at) = (None, Some(Instant::now()));
    }

    /// Since when the relay has been waiting for its bridge to return.
    pub(crate) fn lost_at(&self) -> Option<Instant> {
        self.lost_at
    }
}

impl Drop for Relay {
    /// The session's last replies still have to cross. Drop its connection first.
    fn drop(&mut self) {
        // Either fails only if the thread has already ended.
        let _ = self.bell.shutdown(std::net::Shutdown::Write);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

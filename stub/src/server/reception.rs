//! Finding out whether a caller is a debugger or a bridge, and whether it has the key. Nothing of
//! the program is touched before that, so a stranger costs the real client nothing.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use ferrule_protocol::reply::{ErrorStyle, Reply};
use tokio::task::JoinSet;

use crate::bridge::channel::handshake::{self, ANNOUNCEMENT, Answer, Hello, Welcome};
use crate::bridge::channel::refusal;
use crate::bridge::key::Key;
use crate::bridge::packets;
use crate::bridge::relay::Greeted;
use crate::busy;
use crate::logging::say;
use crate::transport::{Connection, Kind, Listener};

/// How many callers may be unidentified. One more displaces the oldest that has shown nothing.
const MAX_CALLERS: usize = 32;
/// More than any client's first packet.
const MAX_OPENING: usize = 4096;
/// A caller on a socket that has sent this much without getting in is dropped.
const MAX_HEARD: usize = 64 << 10;
/// Later refusals go only to the debug log, so that a stranger cannot fill standard error.
const MAX_REPORTED_REFUSALS: u32 = 20;

pub(super) enum Arrival {
    Debugger(Connection),
    Bridge(Hello, Box<Greeted>),
}

impl Arrival {
    pub(super) fn connection(&self) -> &Connection {
        match self {
            Self::Debugger(connection) => connection,
            Self::Bridge(_, greeted) => &greeted.connection,
        }
    }

    pub(super) fn turn_away(self, refusals: &mut JoinSet<()>, holder: String) {
        match self {
            Self::Debugger(connection) => busy::turn_away(refusals, connection, holder),
            Self::Bridge(_, greeted) => {
                let reason = busy::note_refusal(&greeted.connection, &holder);
                refuse(*greeted, &reason)
            }
        }
    }
}

/// Tells a bridge why it is not served.
pub(super) fn refuse(mut greeted: Greeted, reason: &str) {
    // A bridge that misses this finds the connection closed.
    let _ = greeted.connection.try_write(&refusal(&mut greeted.framer, reason));
}

pub(super) struct Reception {
    pub(super) listener: Listener,
    rules: Rc<Rules>,
    callers: Vec<Caller>,
}

struct Rules {
    key: Option<Key>,
    welcome: Welcome,
    refusals: Cell<u32>,
}

struct Caller {
    identity: Pin<Box<dyn Future<Output = Option<Arrival>>>>,
    /// It has sent a good announcement.
    is_promising: Rc<Cell<bool>>,
}

impl Reception {
    pub(super) fn new(listener: Listener, key: Option<Key>, welcome: Welcome) -> Self {
        Self {
            listener,
            rules: Rc::new(Rules { key, welcome, refusals: Cell::new(0) }),
            callers: Vec::new(),
        }
    }

    pub(super) fn welcome(&self) -> Welcome {
        self.rules.welcome
    }

    /// Waits for a client that may be served. Cancel-safe.
    pub(super) async fn next(&mut self) -> io::Result<Arrival> {
        loop {
            let callers = &mut self.callers;
            let identified = poll_fn(|cx| {
                let mut polls =
                    callers.iter_mut().map(|caller| caller.identity.as_mut().poll(cx)).enumerate();
                polls
                    .find(|(_, poll)| poll.is_ready())
                    .map_or(Poll::Pending, |(index, poll)| poll.map(|arrival| (index, arrival)))
            });
            tokio::select! {
                biased;
                (index, arrival) = identified => {
                    self.callers.remove(index);
                    match arrival {
                        Some(arrival) => return Ok(arrival),
                        None if self.listener.can_reconnect() => {}
                        None => return Err(io::Error::other("The link closed before a bridge had come with the key.")),
                    }
                }
                connection = self.listener.accept() => self.admit(connection?),
            }
        }
    }

    fn admit(&mut self, connection: Connection) {
        if self.callers.len() == MAX_CALLERS {
            self.callers.remove(
                self.callers.iter().position(|caller| !caller.is_promising.get()).unwrap_or(0),
            );
        }
        let is_promising = Rc::new(Cell::new(false));
        let interview = Interview {
            rules: Rc::clone(&self.rules),
            is_promising: Rc::clone(&is_promising),
            input: Vec::new(),
            welcomed: None,
            is_refused: false,
        };
        self.callers
            .push(Caller { identity: Box::pin(interview.identify(connection)), is_promising });
    }

    /// Takes no more clients. Connections already made live on.
    pub(super) fn close(&mut self) {
        self.listener.close();
        self.callers.clear();
    }
}

struct Interview {
    rules: Rc<Rules>,
    is_promising: Rc<Cell<bool>>,
    input: Vec<u8>,
    /// The last good announcement, its answer, and when that was first sent.
    welcomed: Option<(Vec<u8>, Answer, Instant)>,
    is_refused: bool,
}

impl Interview {
    /// `None` if it goes without getting in.
    async fn identify(mut self, connection: Connection) -> Option<Arrival> {
        let (is_serial, is_open) = (connection.baud().is_some(), self.rules.key.is_none());
        let (mut buffer, mut heard) = (vec![0; MAX_OPENING], 0);
        while is_serial || heard < MAX_HEARD {
            let bytes = match connection.try_read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    connection.readable().await.ok()?;
                    continue;
                }
                Ok(0) | Err(_) if is_open && connection.kind() == Kind::Stdio => {
                    return Some(Arrival::Debugger(connection));
                }
                Ok(0) | Err(_) => return None,
                Ok(count) => &buffer[..count],
            };
            let was_fresh = heard == self.input.len();
            heard = heard.saturating_add(bytes.len());
            match &mut self.welcomed {
                Some((_, answer, _)) => answer.framer.feed(bytes, &mut self.input),
                None => self.input.extend_from_slice(bytes),
            }
            if let Some((announcement, answer, sent)) =
                self.welcomed.take_if(|(_, answer, _)| answer.framer.has_heard())
            {
                let greeted = Greeted {
                    connection,
                    framer: answer.framer,
                    announcement,
                    round_trip: sent.elapsed(),
                };
                return Some(Arrival::Bridge(answer.hello, Box::new(greeted)));
            }
            let may_be_bridge = b"$"
                .iter()
                .chain(ANNOUNCEMENT)
                .zip(&self.input)
                .all(|(ours, theirs)| ours == theirs);
            if (is_open && !is_serial && was_fresh && !may_be_bridge)
                || self.hear_packets(&connection)
            {
                connection.unread(self.input);
                return Some(Arrival::Debugger(connection));
            }
            tokio::task::yield_now().await;
        }
        None
    }

    /// Says whether the input now starts with a debugger's packet that may be served.
    fn hear_packets(&mut self, connection: &Connection) -> bool {
        loop {
            let (mut rest, mut skipped) = (&self.input[..], Vec::new());
            let packet = packets::take(&mut rest, false, &mut skipped);
            let (taken, left) = (self.input.len() - rest.len(), rest.len());
            let mut reply = Vec::new();
            match &packet {
                // The end of a packet whose start was lost.
                None if skipped.contains(&b'#') && self.welcomed.is_none() => reply.push(b'-'),
                None => {}
                Some(packet) if !packet.is_intact => reply.push(b'-'),
                Some(packet) if packet.body.starts_with(ANNOUNCEMENT) => {
                    self.answer(&packet.body, connection, &mut reply)
                }
                // The remains of a bridge's frames may look like a packet, but hardly like text.
                Some(packet) if packet.body.is_empty() || !packet.body.is_ascii() => {}
                Some(_) if self.rules.key.is_none() => {
                    self.input.drain(..skipped.len());
                    return true;
                }
                Some(_) => self.refuse(&handshake::Error::KeyMissing, connection, &mut reply),
            }
            if !reply.is_empty() {
                // A caller that has no room for this is not reading.
                let _ = connection.try_write(&reply);
            }
            self.input
                .drain(..if packet.is_none() && left > MAX_OPENING { taken + left } else { taken });
            if packet.is_none() {
                return false;
            }
        }
    }

    fn answer(&mut self, announcement: &[u8], connection: &Connection, reply: &mut Vec<u8>) {
        // A bridge repeats itself until it has heard the welcome, and takes the first that it hears.
        if self.welcomed.as_ref().is_none_or(|(last, ..)| last != announcement) {
            match Answer::new(announcement, self.rules.key.as_ref(), self.rules.welcome) {
                Ok(answer) => self.welcomed = Some((announcement.to_vec(), answer, Instant::now())),
                Err(handshake::Error::Damaged) => return,
                Err(error) => return self.refuse(&error, connection, reply),
            }
        }
        self.is_promising.set(true);
        self.welcomed.iter().for_each(|(_, answer, _)| packets::push_framed(reply, &answer.reply));
    }

    fn refuse(&mut self, error: &handshake::Error, connection: &Connection, reply: &mut Vec<u8>) {
        reply.push(b'+');
        packets::push_framed(reply, &Reply::error(ErrorStyle::Text, &error.to_string()).0);
        if std::mem::replace(&mut self.is_refused, true) {
            return;
        }
        let count = self.rules.refusals.replace(self.rules.refusals.get().saturating_add(1));
        if count < MAX_REPORTED_REFUSALS {
            say!("Refused a connection from {}: {error}.", connection.peer());
        } else {
            tracing::debug!("refused a connection from {}: {error}", connection.peer());
        }
    }
}

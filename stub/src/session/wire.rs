//! The link, joined to the connection that it runs over.

use std::io::ErrorKind;
use std::time::Duration;

use ferrule_protocol::link::{Incoming, Link};
use ferrule_protocol::reply::Reply;
use tokio::time::Instant;
use tracing::debug;

use crate::transport::{Connection, Kind};

/// The largest packet taken on any link, and the size offered on a fast one.
const MAX_PACKET: usize = 256 << 10;
/// Room for what gdb does not count towards the packet size.
const PACKET_SLACK: usize = 1024;
const READ_SIZE: usize = 64 << 10;
/// How long a client gets to acknowledge a packet, once the line has carried it.
const ACK_TIME: Duration = Duration::from_millis(1000);
/// How long a client that has stopped reading may hold up streamed output.
const STREAM_PATIENCE: Duration = Duration::from_secs(10);

pub(super) struct Wire<'a> {
    connection: &'a Connection,
    link: Link,
    buffer: Vec<u8>,
    /// A request that arrived during another, and is the next to be served.
    put_back: Option<Incoming>,
    closed: bool,
    /// When the bytes written so far will have crossed a serial line.
    idle_at: Instant,
}

impl<'a> Wire<'a> {
    pub(super) fn new(connection: &'a Connection) -> Self {
        let link =
            Link::new(MAX_PACKET + PACKET_SLACK, matches!(connection.kind(), Kind::Serial { .. }));
        Self {
            connection,
            link,
            buffer: vec![0; READ_SIZE],
            put_back: None,
            closed: false,
            idle_at: Instant::now(),
        }
    }

    pub(super) fn connection(&self) -> &Connection {
        self.connection
    }

    /// Bytes a second, on a serial line.
    fn rate(&self) -> Option<u32> {
        let Kind::Serial { baud } = self.connection.kind() else { return None };
        Some((baud / 10).max(1))
    }

    pub(super) fn is_serial(&self) -> bool {
        self.rate().is_some()
    }

    pub(super) fn is_bridged(&self) -> bool {
        matches!(self.connection.kind(), Kind::Bridged { .. })
    }

    /// The size of packet to offer and to keep to. A serial line carries one well within gdb's 2 s.
    pub(super) fn packet_size(&self) -> usize {
        self.rate().map_or(MAX_PACKET, |rate| (rate as usize * 3 / 2).clamp(1024, 16 << 10))
    }

    /// How much of the program's output goes in one packet. Ctrl-C waits for it to cross.
    pub(super) fn output_size(&self) -> usize {
        let rate = match self.connection.kind() {
            Kind::Bridged { baud } => baud.map(|baud| baud / 10),
            _ => self.rate(),
        };
        rate.map_or(READ_SIZE, |rate| (rate as usize / 20).clamp(32, 2048))
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Takes what has arrived, and says whether there was anything.
    pub(super) fn read(&mut self) -> bool {
        match self.connection.try_read(&mut self.buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return false;
            }
            Ok(0) | Err(_) => self.closed = true,
            Ok(count) => self.link.feed(&self.buffer[..count]),
        }
        !self.closed
    }

    pub(super) fn has_input(&self) -> bool {
        self.put_back.is_some() || self.link.has_input()
    }

    pub(super) fn receive(&mut self) -> Option<Incoming> {
        if self.put_back.is_some() {
            return self.put_back.take();
        }
        let incoming = self.link.receive()?;
        match &incoming {
            Incoming::Packet(body) => debug!(target: "remote", "getpkt: {}", body.escape_ascii()),
            other => debug!(target: "remote", "getpkt: {other:?}"),
        }
        Some(incoming)
    }

    pub(super) fn put_back(&mut self, request: Incoming) {
        self.put_back = Some(request);
    }

    pub(super) fn send(&mut self, reply: &Reply) {
        debug!(target: "remote", "putpkt: {}", reply.0.escape_ascii());
        // The line is known to be idle. Ptys and USB gadgets are far faster than they claim.
        if self.is_serial() && self.is_drained() {
            self.idle_at = Instant::now();
        }
        self.link.send(&reply.0);
    }

    pub(super) fn notify_stop(&mut self, reply: &Reply) {
        debug!(target: "remote", "notify: {}", reply.0.escape_ascii());
        self.link.notify(&[b"Stop:", &reply.0[..]].concat());
    }

    /// Shows the client that a slow request is still being served. False means that it has gone,
    /// and the request should end.
    pub(super) fn keep_alive(&mut self) -> bool {
        self.flush();
        if !self.has_output() {
            let written = self.connection.try_write(b"+");
            self.closed |= written.is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
        }
        // The relay of a bridge that has left only stops writing.
        if self.is_bridged() && !self.has_input() {
            self.read();
        }
        !self.closed
    }

    pub(super) fn stop_acking(&mut self) {
        self.link.stop_acking();
    }

    pub(super) fn has_output(&self) -> bool {
        !self.link.output().is_empty()
    }

    /// Whether everything sent is known to have arrived.
    pub(super) fn is_drained(&self) -> bool {
        !self.has_output() && !self.link.awaiting_ack()
    }

    /// Whether nothing more can be done to deliver what was sent. Only a serial line loses packets.
    pub(super) fn is_settled(&self) -> bool {
        !(self.has_output() || (self.is_serial() && self.link.expects_ack()))
    }

    /// Writes as much as the connection takes without waiting.
    pub(super) fn flush(&mut self) {
        while self.has_output() && !self.closed {
            match self.connection.try_write(self.link.output()) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    return;
                }
                Ok(0) | Err(_) => self.closed = true,
                Ok(count) => {
                    self.link.advance(count);
                    if let Some(rate) = self.rate() {
                        self.idle_at = self.idle_at.max(Instant::now())
                            + Duration::from_secs(count as u64) / rate;
                    }
                }
            }
        }
    }

    /// When to ask after the last packet, if a serial line may have lost it.
    pub(super) fn retransmit_at(&self) -> Option<Instant> {
        (!self.has_output() && !self.is_settled()).then(|| self.idle_at + ACK_TIME)
    }

    pub(super) fn retransmit(&mut self) {
        self.link.ack_timed_out();
    }

    /// Sends a packet in the middle of a request and waits until it has gone. False means that the
    /// client is no longer listening, and the request should end.
    pub(super) fn stream(&mut self, reply: &Reply) -> bool {
        self.send(reply);
        let mut deadline = Instant::now() + STREAM_PATIENCE;
        loop {
            self.link.receive_acks();
            self.flush();
            if self.closed || self.is_drained() || (self.has_input() && !self.has_output()) {
                return !self.closed;
            }
            deadline = deadline.max(self.idle_at + STREAM_PATIENCE / 2);
            let until =
                self.retransmit_at().unwrap_or(deadline).saturating_duration_since(Instant::now());
            match self.connection.wait(!self.has_input(), self.has_output(), until) {
                Ok(true) => _ = self.has_input() || self.read(),
                Ok(false) if self.retransmit_at().is_some() => self.retransmit(),
                Ok(false) | Err(_) => return false,
            }
        }
    }
}

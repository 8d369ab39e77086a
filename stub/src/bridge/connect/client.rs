//! The debugger's connection to the bridge.

use std::time::{Duration, Instant};

use ferrule_protocol::link::{Incoming, Link};
use ferrule_protocol::reply::{ErrorStyle, Reply};

use crate::bridge::carrier::{Interest, READ_SIZE, moved, wait};
use crate::transport::Stream;

/// The stub's own limit, with room for what gdb does not count.
const MAX_PACKET: usize = 257 << 10;
/// How much may wait for a client that is not reading.
const MAX_OUTPUT: usize = 1 << 20;
/// gdb gives up after two seconds in which it reads nothing.
const KEEP_ALIVE: Duration = Duration::from_millis(500);
/// How long a client gets to take the last replies.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Client {
    stream: Stream,
    link: Link,
    buffer: Vec<u8>,
    /// A packet that came before the last was answered.
    held: Option<Vec<u8>>,
    is_closed: bool,
    last_written: Instant,
}

pub(super) enum Heard {
    Packet(Vec<u8>),
    Interrupt,
}

impl Client {
    pub(super) fn new(stream: Stream) -> Self {
        let (link, buffer) = (Link::new(MAX_PACKET, false), vec![0; READ_SIZE]);
        Self { stream, link, buffer, held: None, is_closed: false, last_written: Instant::now() }
    }

    pub(super) fn into_stream(self) -> Stream {
        self.stream
    }

    /// What to wait for: input, and room for output.
    pub(super) fn interests(&self) -> [Option<Interest<'_>>; 2] {
        let wants_input = !self.is_closed && !self.link.has_input();
        [
            wants_input.then(|| Interest::Read(self.stream.input())),
            (!self.link.output().is_empty()).then(|| Interest::Write(self.stream.output())),
        ]
    }

    /// Ready when it has gone, whatever it has sent that is still unread.
    pub(super) fn departure(&self) -> Interest<'_> {
        Interest::End(self.stream.input())
    }

    pub(super) fn read(&mut self) {
        match moved(self.stream.read(&mut self.buffer)) {
            Some(count) => self.link.feed(&self.buffer[..count]),
            None => self.is_closed = true,
        }
    }

    /// Whether it has left, and all that it sent has been taken.
    pub(super) fn has_left(&self) -> bool {
        self.is_closed && self.held.is_none()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.link.backlog() > MAX_OUTPUT
    }

    pub(super) fn next(&mut self, takes_packet: bool) -> Option<Heard> {
        loop {
            if self.held.is_some() {
                return self.held.take_if(|_| takes_packet).map(Heard::Packet);
            }
            let failure = match self.link.receive()? {
                Incoming::Interrupt => return Some(Heard::Interrupt),
                Incoming::Packet(body) if body == b"QStartNoAckMode" => {
                    self.link.send(&Reply::ok().0);
                    self.link.stop_acking();
                    continue;
                }
                Incoming::Packet(body) => {
                    self.held = Some(body);
                    continue;
                }
                Incoming::Oversized => "the packet is larger than PacketSize",
                Incoming::Damaged => "the packet has a bad checksum",
            };
            self.link.send(&Reply::error(ErrorStyle::Text, failure).0);
        }
    }

    pub(super) fn send(&mut self, body: &[u8]) {
        self.link.send(body);
    }

    pub(super) fn notify(&mut self, body: &[u8]) {
        self.link.notify(body);
    }

    pub(super) fn flush(&mut self) {
        while !self.link.output().is_empty() {
            match moved(self.stream.write(self.link.output())) {
                Some(0) => return,
                Some(count) => self.link.advance(count),
                // It has gone, which its input will show.
                None => self.link.advance(self.link.output().len()),
            }
            self.last_written = Instant::now();
        }
    }

    /// The client's clock starts again with each packet that it sends.
    pub(super) fn note_request(&mut self, now: Instant) {
        self.last_written = now;
    }

    /// Keeps a client that is waiting from timing out, and says when to call again. gdb and lldb
    /// both skip an acknowledgement that they do not expect.
    pub(super) fn keep_alive(&mut self, now: Instant) -> Instant {
        if now >= self.last_written + KEEP_ALIVE {
            if self.link.output().is_empty() {
                // If there is no room, the client has something to read.
                let _ = self.stream.write(b"+");
            }
            self.last_written = now;
        }
        self.last_written + KEEP_ALIVE
    }

    /// Lets the last replies go out.
    pub(super) fn linger(&mut self) {
        let deadline = Instant::now() + LINGER;
        loop {
            while self.next(true).is_some() {}
            self.flush();
            if self.is_closed
                || self.link.backlog() == 0 && !self.link.awaiting_ack()
                || Instant::now() >= deadline
            {
                return;
            }
            if wait(&self.interests(), Some(deadline))[0] {
                self.read();
            }
        }
    }

    /// Tells a client that has no other way to hear it why there is no stub. gdb shows an error in
    /// reply to its first packet as a warning, and to its second as fatal.
    pub(super) fn refuse(&mut self, reason: &str) {
        let (deadline, mut left) = (Instant::now() + LINGER, 2);
        while left > 0 && !self.is_closed && Instant::now() < deadline {
            if self.next(true).is_some() {
                self.send(&Reply::error(ErrorStyle::Text, reason).0);
                left -= 1;
                continue;
            }
            self.flush();
            if wait(&self.interests(), Some(deadline))[0] {
                self.read();
            }
        }
        self.linger();
    }
}

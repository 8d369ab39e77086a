//! The relay as the session's client, for the bridge's packets and for its own.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use super::line::{End, Line};
use crate::bridge::carrier::{Interest, READ_SIZE, moved};
use crate::bridge::messages::Down;
use crate::bridge::packets::{self, Packet};

/// The session sends this packet back. A packet of the client's may have any number of replies,
/// and this marks where they end and those to the relay's own begin.
pub(crate) const FENCE: &[u8] = b"qferrule.Fence";

pub(super) struct Session {
    pub(super) line: Line,
    socket: UnixStream,
    input: Vec<u8>,
    /// How much of `input` has been dealt with.
    taken: usize,
    output: Vec<u8>,
    buffer: Vec<u8>,
    is_closed: bool,
    needs_fence: bool,
}

impl Session {
    pub(super) fn open(line: Line, socket: UnixStream) -> Result<Self, End> {
        let (input, output, buffer) = (Vec::new(), Vec::new(), vec![0; READ_SIZE]);
        let mut session = Self {
            line,
            socket,
            input,
            taken: 0,
            output,
            buffer,
            is_closed: false,
            needs_fence: false,
        };
        session.ask(b"QStartNoAckMode")?;
        Ok(session)
    }

    /// Passes on a packet of the client's.
    pub(super) fn forward(&mut self, body: &[u8]) {
        packets::push_framed(&mut self.output, body);
        self.needs_fence = true;
    }

    pub(super) fn interrupt(&mut self) {
        self.output.push(3);
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.output.len() > READ_SIZE
    }

    /// The next reply that has arrived. Notifications go straight to the bridge.
    pub(super) fn take_reply(&mut self) -> Result<Option<Vec<u8>>, End> {
        loop {
            let mut rest = &self.input[self.taken..];
            let packet = packets::take(&mut rest, true, &mut Vec::new());
            self.taken = self.input.len() - rest.len();
            match packet {
                Some(Packet { body, is_notification: true, .. }) => {
                    self.line.send(&Down::Notification(body.into()))?
                }
                None if self.is_closed => return Err(End::Session),
                reply => return Ok(reply.map(|reply| reply.body)),
            }
        }
    }

    /// Waits for anything to happen on either side.
    pub(super) fn wait(&mut self, wants_replies: bool) -> Result<(), End> {
        while !self.output.is_empty() {
            match moved(self.socket.write(&self.output)) {
                Some(0) => break,
                Some(count) => _ = self.output.drain(..count),
                // Its last replies are still to be read.
                None => self.output.clear(),
            }
        }
        let socket = self.socket.as_fd();
        let reading = wants_replies.then_some(Interest::Read(socket));
        let writing = (!self.output.is_empty()).then_some(Interest::Write(socket));
        if let [true, _] = self.line.wait([reading, writing])? {
            self.input.drain(..std::mem::take(&mut self.taken));
            match moved(self.socket.read(&mut self.buffer)) {
                Some(count) => self.input.extend_from_slice(&self.buffer[..count]),
                None => self.is_closed = true,
            }
        }
        Ok(())
    }

    /// Sends requests of the relay's own, each of which has one reply, and waits for the replies.
    pub(super) fn ask_all<T: AsRef<[u8]>>(&mut self, requests: &[T]) -> Result<Vec<Vec<u8>>, End> {
        if self.needs_fence {
            packets::push_framed(&mut self.output, FENCE);
        }
        requests
            .iter()
            .for_each(|request| packets::push_framed(&mut self.output, request.as_ref()));
        let mut replies = Vec::new();
        while replies.len() < requests.len() || self.needs_fence {
            match self.take_reply()? {
                None => self.wait(true)?,
                Some(reply) if !self.needs_fence => replies.push(reply),
                Some(reply) if reply == FENCE => self.needs_fence = false,
                Some(reply) => {
                    self.line.send(&Down::Reply { body: reply.into(), facts_follow: false })?
                }
            }
        }
        Ok(replies)
    }

    pub(super) fn ask(&mut self, request: impl AsRef<[u8]>) -> Result<Vec<u8>, End> {
        Ok(self.ask_all(&[request])?.remove(0))
    }

    /// Leaves as a client would, and waits until the session has seen to that.
    pub(super) fn hang_up(&mut self) -> Result<(), End> {
        loop {
            if self.output.is_empty() {
                // It fails if the session has gone first.
                let _ = self.socket.shutdown(Shutdown::Write);
            }
            while self.take_reply()?.is_some() {}
            self.wait(true)?;
        }
    }
}

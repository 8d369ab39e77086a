//! Where a command's output goes.

use std::time::{Duration, Instant};

use anyhow::Result;
use ferrule_protocol::link::Incoming;
use ferrule_protocol::reply::Reply;

use crate::monitor::{Console, Interrupted};
use crate::session::wire::Wire;
use crate::state::check_termination;

/// How long output may wait for more to share its packet, and how long the client may hear nothing.
const INTERVAL: Duration = Duration::from_millis(100);
const GONE: &str = "The client has gone.";
/// The packet with which a client asks for the next reply of a paced command.
const MORE: &[u8] = b"qferrule.More";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::session) enum Pace {
    /// `qRcmd`: replies follow one another.
    Free,
    /// `qferrule.Rcmd`: each reply answers a request, which is all that gdb's Python can handle.
    OnRequest,
}

/// `O` packets.
pub(super) struct Stream<'w, 'a> {
    wire: &'w mut Wire<'a>,
    pace: Pace,
    waiting: Vec<u8>,
    due: Instant,
    /// Why the command must end. Once set, it stays.
    interruption: Option<&'static str>,
    /// The client has sent another request instead of waiting for the command's end.
    is_abandoned: bool,
}

impl<'w, 'a> Stream<'w, 'a> {
    pub(super) fn new(wire: &'w mut Wire<'a>, pace: Pace) -> Self {
        let due = Instant::now() + INTERVAL;
        Self { wire, pace, waiting: Vec::new(), due, interruption: None, is_abandoned: false }
    }

    /// Sends what is left, and then `last_words`. Says whether the client still wants a reply.
    pub(super) fn finish(mut self, last_words: &[u8]) -> bool {
        if !self.is_abandoned {
            self.waiting.extend_from_slice(last_words);
            let _ = self.send_down_to(0);
        }
        !self.is_abandoned
    }

    fn send_down_to(&mut self, kept: usize) -> Result<(), &'static str> {
        while self.waiting.len() > kept {
            self.send_one()?;
        }
        Ok(())
    }

    fn send_one(&mut self) -> Result<(), &'static str> {
        let text: Vec<_> = self.waiting.drain(..self.waiting.len().min(self.room())).collect();
        if !self.wire.stream(&Reply::output(&text)) {
            self.waiting.clear();
            return Err("The client stopped reading the output.");
        }
        while self.pace == Pace::OnRequest && !self.listen()? {
            check_termination()?;
            let _ = self.wire.connection().wait(true, false, INTERVAL);
        }
        Ok(())
    }

    fn room(&self) -> usize {
        self.wire.output_size().min((self.wire.packet_size() - 1) / 2)
    }

    /// Takes what the client has sent, and says whether that was a request for more.
    fn listen(&mut self) -> Result<bool, &'static str> {
        if !self.wire.has_input() {
            self.wire.read();
        }
        match self.wire.receive() {
            Some(Incoming::Packet(body)) if self.pace == Pace::OnRequest && body == MORE => {
                Ok(true)
            }
            None if self.wire.is_closed() => Err(GONE),
            None => Ok(false),
            Some(Incoming::Interrupt) => Err("Interrupted."),
            Some(request) => {
                self.wire.put_back(request);
                self.is_abandoned = true;
                Err("The client has moved on.")
            }
        }
    }

    fn report_progress(&mut self) -> Result<(), &'static str> {
        check_termination()?;
        if self.pace == Pace::OnRequest {
            // Even with nothing to say, this gives the user the chance to press Ctrl-C.
            self.send_one()?;
        } else {
            self.listen()?;
            // Not an empty `O`: after a Ctrl-C, gdb gives up at the next packet without telling the
            // stub, and would take those that follow for the replies to its next requests.
            self.wire.keep_alive().then_some(()).ok_or(GONE)?;
        }
        self.send_down_to(0)
    }

    fn unless_interrupted(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), &'static str>,
    ) -> Result<()> {
        if self.interruption.is_none() {
            self.interruption = step(self).err();
        }
        self.interruption.map_or(Ok(()), |reason| Err(Interrupted(reason.into()).into()))
    }
}

impl Console for Stream<'_, '_> {
    fn write(&mut self, text: &[u8]) -> Result<()> {
        self.unless_interrupted(|stream| {
            stream.waiting.extend_from_slice(text);
            stream.send_down_to(stream.room())
        })?;
        self.tick()
    }

    fn tick(&mut self) -> Result<()> {
        self.unless_interrupted(|stream| {
            if Instant::now() >= stream.due {
                stream.report_progress()?;
                stream.due = Instant::now() + INTERVAL;
            }
            Ok(())
        })
    }
}

/// For a request with one reply and no output, which may still take long to index.
pub(super) struct KeepAlive<'w, 'a> {
    wire: &'w mut Wire<'a>,
    due: Instant,
}

impl<'w, 'a> KeepAlive<'w, 'a> {
    pub(super) fn new(wire: &'w mut Wire<'a>) -> Self {
        Self { wire, due: Instant::now() + INTERVAL }
    }
}

impl Console for KeepAlive<'_, '_> {
    fn write(&mut self, _: &[u8]) -> Result<()> {
        self.tick()
    }

    fn tick(&mut self) -> Result<()> {
        if Instant::now() >= self.due {
            self.wire.keep_alive().then_some(()).ok_or(Interrupted(GONE.into()))?;
            self.due = Instant::now() + INTERVAL;
        }
        Ok(())
    }
}

//! Messages that arrive once and in order, over connections that damage bytes and come and go.
//! It does no I/O, and is told the time.

mod compression;
mod delivery;
mod frames;
mod gauge;
pub(crate) mod handshake;
#[cfg(any(test, fuzzing))]
pub(super) mod rig;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use compression::{Packer, Unpacker};
use delivery::{Inbound, Outbound, Receipt, WINDOW};
pub(crate) use frames::Framer;
pub(crate) use gauge::Gauge;

/// How long a receipt waits for data to ride on. One for more bytes than `SMALL` does not wait.
const RECEIPT_DELAY: Duration = Duration::from_millis(25);
const SMALL: usize = 400;
/// How often an idle end asks whether the other is still there.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// An end that has said nothing for this long is taken to be cut off.
pub(super) const SILENCE: Duration = Duration::from_secs(4);
/// How much is framed ahead of the connection's taking it.
const OUTPUT_AHEAD: usize = 64 << 10;

/// The conversation cannot go on.
#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("{0}")]
    Refused(String),
    #[error("the other end broke the bridge's protocol")]
    Protocol,
    #[error("the compressed stream failed: {0}")]
    Compression(#[from] std::io::Error),
}

#[derive(Serialize, Deserialize)]
struct Frame<'a> {
    receipt: Receipt,
    /// The sender is behind with its reading, and wants no more for now.
    is_full: bool,
    #[serde(borrow)]
    body: Body<'a>,
}

#[derive(Serialize, Deserialize)]
enum Body<'a> {
    Nothing,
    /// Asks for a receipt.
    Probe,
    Segment {
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: &'a [u8],
    },
    /// The stub will not serve this bridge.
    Refusal(&'a str),
}

pub(super) struct Channel {
    /// `None` between connections.
    framer: Option<Framer>,
    packer: Packer,
    unpacker: Unpacker,
    outbound: Outbound,
    inbound: Inbound,
    gauge: Gauge,
    output: Vec<u8>,
    /// What arrived outside frames: console text, or the remains of damaged ones.
    pub(super) stray: Vec<u8>,
    receipt_due: Option<Instant>,
    last_heard: Instant,
    last_asked: Instant,
    last_fed: Instant,
    unanswered_probes: u32,
    must_probe: bool,
    is_peer_full: bool,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_allocvec(value).expect("every message has a known length")
}

/// The frame with which the stub turns a bridge away after the handshake.
pub(crate) fn refusal(framer: &mut Framer, reason: &str) -> Vec<u8> {
    let frame = Frame { receipt: Receipt::default(), is_full: false, body: Body::Refusal(reason) };
    let mut out = Vec::new();
    framer.push(&encode(&frame), &mut out);
    out
}

impl Channel {
    pub(super) fn new(gauge: Gauge, now: Instant) -> Result<Self, Error> {
        Ok(Self {
            framer: None,
            packer: Packer::new(gauge.rate)?,
            unpacker: Unpacker::new()?,
            outbound: Outbound::new(),
            inbound: Inbound::default(),
            gauge,
            output: Vec::new(),
            stray: Vec::new(),
            receipt_due: None,
            last_heard: now,
            last_asked: now,
            last_fed: now,
            unanswered_probes: 0,
            must_probe: false,
            is_peer_full: false,
        })
    }

    /// Goes on over a new connection, from where the last one got to.
    pub(super) fn attach(&mut self, framer: Framer, now: Instant) -> Result<(), Error> {
        self.detach();
        self.framer = Some(framer);
        (self.last_heard, self.unanswered_probes, self.must_probe) = (now, 0, true);
        self.feed(&[], now)
    }

    pub(super) fn detach(&mut self) {
        self.framer = None;
        self.output.clear();
        self.outbound.restart();
        self.inbound.restart();
    }

    pub(super) fn send(&mut self, message: &impl Serialize) -> Result<(), Error> {
        Ok(self.packer.push(&encode(message), self.gauge.rate)?)
    }

    pub(super) fn receive<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Error> {
        let Some(bytes) = self.unpacker.next()? else { return Ok(None) };
        postcard::from_bytes(&bytes).map(Some).or(Err(Error::Protocol))
    }

    /// Takes bytes from the connection.
    pub(super) fn feed(&mut self, bytes: &[u8], now: Instant) -> Result<(), Error> {
        let Some(framer) = &mut self.framer else { return Ok(()) };
        framer.feed(bytes, &mut self.stray);
        self.last_fed = now;
        while let Some((number, payload)) = self.framer.as_mut().and_then(Framer::next) {
            self.take_frame(number, postcard::from_bytes(&payload).or(Err(Error::Protocol))?, now)?;
        }
        Ok(())
    }

    fn take_frame(&mut self, number: u64, frame: Frame, now: Instant) -> Result<(), Error> {
        (self.last_heard, self.unanswered_probes, self.is_peer_full) = (now, 0, frame.is_full);
        let follows_loss = self.inbound.note_frame(number);
        let wait = match frame.body {
            Body::Refusal(reason) => return Err(Error::Refused(reason.into())),
            Body::Nothing => follows_loss.then_some(Duration::ZERO),
            Body::Probe => Some(Duration::ZERO),
            Body::Segment { offset, bytes } => {
                let has_room = (self.unpacker.held() as u64) < 3 * WINDOW;
                if !(has_room && self.inbound.take(offset, bytes, |new| self.unpacker.feed(new))) {
                    return Err(Error::Protocol);
                }
                Some(if follows_loss || bytes.len() > SMALL {
                    Duration::ZERO
                } else {
                    RECEIPT_DELAY
                })
            }
        };
        self.receipt_due = self.receipt_due.into_iter().chain(wait.map(|wait| now + wait)).min();
        self.outbound
            .settle(frame.receipt, now, &mut self.gauge)
            .then_some(())
            .ok_or(Error::Protocol)
    }

    /// The bytes that the connection should carry now. Call `advance` with how many it took.
    pub(super) fn output(&mut self, now: Instant) -> Result<&[u8], Error> {
        self.outbound.push(&self.packer.take()?);
        let Some(framer) = &mut self.framer else { return Ok(&[]) };
        // Otherwise the start of a frame from an end that died would hide the text after it.
        if now > self.last_fed + SILENCE / 2 {
            framer.abandon(&mut self.stray);
        }
        if !self.output.is_empty() {
            return Ok(&self.output);
        }
        while self.output.len() < OUTPUT_AHEAD && !self.is_peer_full {
            let Some((offset, bytes)) = self.outbound.next(self.gauge) else { break };
            let number = self.push_frame(Body::Segment { offset, bytes: &bytes });
            self.outbound.sent(number, offset..offset + bytes.len() as u64, now);
            self.last_asked = now;
        }
        if std::mem::take(&mut self.must_probe) || now >= self.probe_due() {
            self.push_frame(Body::Probe);
            (self.last_asked, self.unanswered_probes) = (now, self.unanswered_probes + 1);
        } else if self.receipt_due.is_some_and(|due| now >= due) {
            self.push_frame(Body::Nothing);
        }
        Ok(&self.output)
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.output.drain(..count);
    }

    fn push_frame(&mut self, body: Body) -> u64 {
        let is_full = self.unpacker.held() as u64 > WINDOW / 2;
        let payload = encode(&Frame { receipt: self.inbound.receipt, is_full, body });
        self.receipt_due = None;
        self.framer.as_mut().map_or(0, |framer| framer.push(&payload, &mut self.output))
    }

    fn probe_due(&self) -> Instant {
        let has_answered = self.inbound.receipt.heard > 0;
        let wait = match self.outbound.held() == 0 && has_answered {
            true if self.unanswered_probes == 0 => HEARTBEAT,
            true => HEARTBEAT / 4,
            false => {
                let segment = self.outbound.segment_size(self.gauge).min(self.outbound.held());
                let fair =
                    2 * (self.gauge.round_trip + self.gauge.time_for(segment) + RECEIPT_DELAY);
                (fair * (self.unanswered_probes + 1)).min(HEARTBEAT)
            }
        };
        self.last_heard.max(self.last_asked) + wait
    }

    /// When `output` will have something to add, if nothing arrives.
    pub(super) fn due(&self) -> Option<Instant> {
        let waits = self.framer.is_some() && self.output.is_empty();
        self.receipt_due.into_iter().chain([self.probe_due()]).min().filter(|_| waits)
    }

    /// Acknowledges at once, since this end is about to leave.
    pub(super) fn hurry_receipt(&mut self, now: Instant) {
        self.receipt_due = Some(now);
    }

    /// How many bytes are not yet known to have arrived.
    pub(super) fn backlog(&self) -> usize {
        self.outbound.held() + self.packer.held()
    }

    pub(super) fn last_heard(&self) -> Instant {
        self.last_heard
    }

    /// When the other end will count as cut off. On a line that is far slower than it was taken
    /// for, one frame can take longer than that.
    pub(super) fn silent_at(&self) -> Instant {
        let is_in_frame = self.framer.as_ref().is_some_and(Framer::is_in_frame);
        (if is_in_frame { self.last_fed } else { self.last_heard }) + SILENCE
    }

    pub(super) fn gauge(&self) -> Gauge {
        self.gauge
    }
}

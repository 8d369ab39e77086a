//! Frames, checksums, acknowledgements and retransmission: a byte stream in, whole packets out.

use std::collections::VecDeque;

use crate::encoding::{checksum, digit, push_hex, push_run_lengths};

const INTERRUPT: u8 = 0x03;

/// What the client sent.
#[derive(Debug, PartialEq, Eq)]
pub enum Incoming {
    /// A packet's body, still escaped.
    Packet(Vec<u8>),
    /// Ctrl-C.
    Interrupt,
    /// A packet beyond the size limit. Its body was dropped as it came.
    Oversized,
    /// A bad checksum with acknowledgements off, so that the client will not send it again.
    Damaged,
}

/// How far the frame being received has come.
#[derive(Clone, Copy)]
enum Receiving {
    Between,
    Body,
    Checksum { first: Option<u8> },
}

/// One client's framing state. It does no I/O: feed it input and write out its output.
pub struct Link {
    limit: usize,
    noisy: bool,
    acking: bool,

    input: Vec<u8>,
    consumed: usize,
    receiving: Receiving,
    body: Vec<u8>,
    oversized: bool,
    /// The request that `last_frame` answers, kept on noisy lines to know a repeat.
    last_request: Vec<u8>,

    output: Vec<u8>,
    written: usize,
    last_frame: Vec<u8>,
    awaiting_ack: bool,
    /// Frames that wait for `last_frame` to be acknowledged.
    queued: VecDeque<Vec<u8>>,
}

impl Link {
    /// `limit` is the longest body taken. A `noisy` line may lose, repeat and change bytes.
    pub fn new(limit: usize, noisy: bool) -> Self {
        Self {
            limit,
            noisy,
            acking: true,
            input: Vec::new(),
            consumed: 0,
            receiving: Receiving::Between,
            body: Vec::new(),
            oversized: false,
            last_request: Vec::new(),
            output: Vec::new(),
            written: 0,
            last_frame: Vec::new(),
            awaiting_ack: false,
            queued: VecDeque::new(),
        }
    }

    /// Takes bytes from the client.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.consumed));
        self.input.extend_from_slice(bytes);
    }

    /// The next whole message in the input.
    pub fn receive(&mut self) -> Option<Incoming> {
        loop {
            if matches!(self.receiving, Receiving::Body) {
                self.take_body();
            }
            let byte = *self.input.get(self.consumed)?;
            self.consumed += 1;
            match (self.receiving, byte) {
                // `$` is never data, so it starts afresh even after a client died mid-packet.
                (_, b'$') => {
                    self.body.clear();
                    self.oversized = false;
                    self.receiving = Receiving::Body;
                }
                (Receiving::Between, INTERRUPT) => return Some(Incoming::Interrupt),
                (Receiving::Between, b'+') => self.acknowledged(),
                (Receiving::Between, b'-') if self.acking => self.output.extend(&self.last_frame),
                (Receiving::Between, _) => {}
                (Receiving::Body, _) => self.receiving = Receiving::Checksum { first: None },
                (Receiving::Checksum { first: None }, _) => {
                    self.receiving = Receiving::Checksum { first: Some(byte) };
                }
                (Receiving::Checksum { first: Some(first) }, _) => {
                    self.receiving = Receiving::Between;
                    let sum = digit(first).zip(digit(byte)).map(|(high, low)| high << 4 | low);
                    if let Some(incoming) = self.end_frame(sum) {
                        return Some(incoming);
                    }
                }
            }
        }
    }

    fn take_body(&mut self) {
        let input = &self.input[self.consumed..];
        let length = memchr::memchr2(b'#', b'$', input).unwrap_or(input.len());
        self.oversized |= self.body.len() + length > self.limit;
        if !self.oversized {
            self.body.extend_from_slice(&input[..length]);
        }
        self.consumed += length;
    }

    fn end_frame(&mut self, sum: Option<u8>) -> Option<Incoming> {
        let intact = self.oversized || sum == Some(checksum(&self.body));
        if self.acking {
            if !intact {
                self.output.push(b'-');
                return None;
            }
            // If gdb misses the ack it drops the reply and asks again, and a step would run twice.
            self.output.extend_from_slice(if self.noisy { b"++" } else { b"+" });
            if self.noisy && self.awaiting_ack && self.body == self.last_request {
                // A `-` in console text made gdb repeat itself. The first reply is on its way.
                return None;
            }
            // A client that asks something new has stopped waiting for older replies.
            self.awaiting_ack = false;
            self.output.extend(self.queued.drain(..).flatten());
            if self.noisy {
                self.last_request.clone_from(&self.body);
            }
            self.last_frame.clear();
        }
        Some(match (intact, self.oversized) {
            (false, _) => Incoming::Damaged,
            (true, true) => Incoming::Oversized,
            (true, false) => Incoming::Packet(std::mem::take(&mut self.body)),
        })
    }

    /// Takes only the acknowledgements at the head of the input, for use in the middle of a request.
    pub fn receive_acks(&mut self) {
        while let Some(&byte) = self.input.get(self.consumed).filter(|&&byte| byte != b'$') {
            self.consumed += 1;
            match byte {
                b'+' => self.acknowledged(),
                b'-' if self.acking => self.output.extend(&self.last_frame),
                _ => {}
            }
        }
    }

    /// Whether `receive` has input left to look at.
    pub fn has_input(&self) -> bool {
        self.consumed < self.input.len()
    }

    fn acknowledged(&mut self) {
        self.awaiting_ack = false;
        if let Some(frame) = self.queued.pop_front() {
            self.transmit(frame);
        }
    }

    fn transmit(&mut self, frame: Vec<u8>) {
        self.output.extend_from_slice(&frame);
        self.last_frame = frame;
        self.awaiting_ack = true;
    }

    /// Sends a packet whose `body` is already escaped.
    pub fn send(&mut self, body: &[u8]) {
        if !self.acking {
            return push_frame(&mut self.output, b'$', body);
        }
        let mut frame = Vec::new();
        push_frame(&mut frame, b'$', body);
        if self.awaiting_ack { self.queued.push_back(frame) } else { self.transmit(frame) }
    }

    /// Sends a notification, which is never acknowledged.
    pub fn notify(&mut self, body: &[u8]) {
        push_frame(&mut self.output, b'%', body);
    }

    /// Ends acknowledgements. Call it after sending the reply to `QStartNoAckMode`.
    pub fn stop_acking(&mut self) {
        self.acking = false;
        self.awaiting_ack = false;
    }

    /// Whether a packet is still to be acknowledged.
    pub fn awaiting_ack(&self) -> bool {
        self.awaiting_ack
    }

    /// Sends the unacknowledged packet again. gdb waits for a stop reply without a time limit,
    /// so it never asks for one whose `$` was lost.
    pub fn retransmit(&mut self) {
        if self.awaiting_ack && self.output().is_empty() {
            self.output.extend(&self.last_frame);
        }
    }

    /// The bytes to write to the client.
    pub fn output(&self) -> &[u8] {
        &self.output[self.written..]
    }

    /// Records that `count` bytes of the output were written.
    pub fn advance(&mut self, count: usize) {
        self.written += count;
        if self.written >= self.output.len() {
            self.output.clear();
            self.written = 0;
        }
    }
}

fn push_frame(out: &mut Vec<u8>, lead: u8, body: &[u8]) {
    out.push(lead);
    let start = out.len();
    push_run_lengths(out, body);
    let sum = checksum(&out[start..]);
    out.push(b'#');
    push_hex(out, &[sum]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn exchange(link: &mut Link, input: &[u8]) -> (Vec<Incoming>, String) {
        link.feed(input);
        let incoming = std::iter::from_fn(|| link.receive()).collect();
        let output = String::from_utf8_lossy(link.output()).into_owned();
        link.advance(link.output().len());
        (incoming, output)
    }

    fn packet(body: &str) -> Vec<Incoming> {
        vec![Incoming::Packet(body.into())]
    }

    #[test]
    fn a_bad_checksum_is_nacked_and_a_nack_is_answered() {
        let mut link = Link::new(64, false);
        assert_eq!(exchange(&mut link, b"$g#00"), (vec![], "-".into()));
        assert_eq!(exchange(&mut link, b"$g#67"), (packet("g"), "+".into()));
        link.send(b"OK");
        assert_eq!(exchange(&mut link, b"-").1, "$OK#9a$OK#9a");
    }

    #[test]
    fn one_packet_is_in_flight_at_a_time() {
        let mut link = Link::new(64, false);
        link.send(b"a");
        link.send(b"b");
        assert_eq!(exchange(&mut link, b"").1, "$a#61");
        assert_eq!(exchange(&mut link, b"+").1, "$b#62");
    }

    #[test]
    fn an_oversized_packet_does_not_spoil_the_next() {
        let (incoming, _) = exchange(&mut Link::new(4, false), b"$12345#ff$g#67");
        assert_eq!(incoming, [Incoming::Oversized, Incoming::Packet(b"g".into())]);
    }

    #[test]
    fn a_repeat_on_a_noisy_line_runs_once() {
        let mut link = Link::new(64, true);
        assert_eq!(exchange(&mut link, b"$s#73").0, packet("s"));
        link.send(b"S05");
        assert_eq!(exchange(&mut link, b"$s#73").0, []);
        assert_eq!(exchange(&mut link, b"+$s#73").0, packet("s"));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_packet_is_found_after_any_noise(noise: Vec<u8>, body in "[a-z,:]{1,20}", cut in 1..9usize) {
            let mut link = Link::new(64, false);
            let frame = format!("${body}#{:02x}", checksum(body.as_bytes()));
            let stream = [&noise, frame.as_bytes()].concat();
            let last = stream.chunks(cut).flat_map(|piece| exchange(&mut link, piece).0).last();
            prop_assert_eq!(last, Some(Incoming::Packet(body.into())));
        }
    }
}

//! Frames, checksums, acknowledgements and retransmission: a byte stream in, whole packets out.

use std::collections::VecDeque;

use crate::encoding::{checksum, digit, push_hex, push_run_lengths};

const INTERRUPT: u8 = 0x03;
/// Makes gdb say what it is missing. If it waits for a reply, the notification with a wrong checksum
/// draws a `-`; if for an ack, the `-` draws its request again. A second copy of the reply would not
/// do: a gdb that waits for an ack acknowledges the copy and drops it.
const PROBE: &[u8] = b"%#ff-";
/// gdb gives up on a reply after three bad frames, so a gdb that was only busy must find fewer.
const MAX_PROBES: u32 = 2;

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
    /// The input since the last `$` has been answered with `-`.
    nacked: bool,
    /// On a noisy line, the last request until a reply to it is acknowledged, to know a repeat.
    open_request: Option<Vec<u8>>,

    output: Vec<u8>,
    written: usize,
    last_frame: Vec<u8>,
    awaiting_ack: bool,
    /// How often the wait for that acknowledgement has timed out.
    timeouts: u32,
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
            nacked: false,
            open_request: None,
            output: Vec::new(),
            written: 0,
            last_frame: Vec::new(),
            awaiting_ack: false,
            timeouts: 0,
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
                    (self.oversized, self.nacked) = (false, false);
                    self.receiving = Receiving::Body;
                }
                (Receiving::Between, INTERRUPT) => return Some(Incoming::Interrupt),
                (Receiving::Between, b'+') => self.acknowledged(),
                (Receiving::Between, b'-') if self.acking => self.resend(),
                // The end of a packet whose `$` was lost.
                (Receiving::Between, b'#') if self.noisy && !self.nacked => self.nack(),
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
                self.nack();
                return None;
            }
            if self.open_request.as_ref() == Some(&self.body) {
                self.answer_repeat();
                return None;
            }
            self.ack();
            // A client that asks something new has stopped waiting for older replies. On a serial
            // line it may be a new client, which would take them for its answer.
            self.awaiting_ack = false;
            self.last_frame.clear();
            if self.noisy {
                self.queued.clear();
                self.open_request = Some(self.body.clone());
            }
            self.output.extend(self.queued.drain(..).flatten());
        }
        Some(match (intact, self.oversized) {
            (false, _) => Incoming::Damaged,
            (true, true) => Incoming::Oversized,
            (true, false) => Incoming::Packet(std::mem::take(&mut self.body)),
        })
    }

    fn ack(&mut self) {
        // If gdb misses the ack it drops the reply and asks again, and a step would run twice.
        self.output.extend_from_slice(if self.noisy { b"++" } else { b"+" });
    }

    fn nack(&mut self) {
        self.output.push(b'-');
        self.nacked = true;
        // Should gdb miss this `-` and ask for its reply, it must not get the previous one.
        if !self.awaiting_ack {
            self.last_frame.clear();
        }
    }

    /// Deals with a request that came again because of console text. It must not run twice.
    fn answer_repeat(&mut self) {
        if !self.awaiting_ack {
            self.ack();
        } else if self.timeouts > 0 {
            // A `%` made gdb swallow the ack and the reply, and it has waited in vain.
            self.ack();
            self.resend();
        }
        // Otherwise gdb saw a `-`, and the first ack and the reply are on their way. Another ack
        // would arrive after them, and vouch for the next request.
    }

    fn resend(&mut self) {
        self.output.extend(&self.last_frame);
        self.timeouts = 0;
    }

    /// Takes only the acknowledgements at the head of the input, for use in the middle of a request.
    pub fn receive_acks(&mut self) {
        while let Some(&byte) =
            self.input.get(self.consumed).filter(|&&byte| byte != b'$' && byte != INTERRUPT)
        {
            self.consumed += 1;
            match byte {
                b'+' => self.acknowledged(),
                b'-' if self.acking => self.resend(),
                _ => {}
            }
        }
    }

    /// Whether `receive` has input left to look at.
    pub fn has_input(&self) -> bool {
        self.consumed < self.input.len()
    }

    fn acknowledged(&mut self) {
        if std::mem::take(&mut self.awaiting_ack) {
            self.open_request = None;
        }
        if let Some(frame) = self.queued.pop_front() {
            self.transmit(frame);
        }
    }

    fn transmit(&mut self, frame: Vec<u8>) {
        self.last_frame = frame;
        self.awaiting_ack = true;
        self.resend();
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

    /// Call this when an acknowledgement is overdue. gdb waits for a stop reply without a time
    /// limit, so it must be prompted to ask for one whose `$` was lost.
    pub fn ack_timed_out(&mut self) {
        self.timeouts = self.timeouts.saturating_add(1);
        if self.timeouts <= MAX_PROBES {
            self.output.extend_from_slice(PROBE);
        }
    }

    /// Whether a packet is unacknowledged, and the client may still be prompted for it.
    pub fn expects_ack(&self) -> bool {
        self.awaiting_ack && self.timeouts <= MAX_PROBES
    }

    /// The bytes to write to the client.
    pub fn output(&self) -> &[u8] {
        &self.output[self.written..]
    }

    /// How many bytes are still to be written, now or after an acknowledgement.
    pub fn backlog(&self) -> usize {
        self.output().len() + self.queued.iter().map(Vec::len).sum::<usize>()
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

    /// A noisy link that has answered a step, and waits for the acknowledgement.
    fn after_a_step() -> Link {
        let mut link = Link::new(64, true);
        assert_eq!(exchange(&mut link, b"$s#73"), (packet("s"), "++".into()));
        assert_eq!(exchange(&mut link, b"$s#73"), (vec![], "++".into()));
        link.send(b"S05");
        assert_eq!(exchange(&mut link, b"").1, "$S05#b8");
        link
    }

    #[test]
    fn a_repeat_on_a_noisy_line_runs_once() {
        let mut link = after_a_step();
        assert_eq!(exchange(&mut link, b"$s#73"), (vec![], String::new()));
        link.ack_timed_out();
        assert_eq!(exchange(&mut link, b"$s#73"), (vec![], "%#ff-++$S05#b8".into()));
        assert_eq!(exchange(&mut link, b"+$s#73").0, packet("s"));
    }

    #[test]
    fn a_silent_client_is_probed_twice() {
        let mut link = after_a_step();
        while link.expects_ack() {
            link.ack_timed_out();
        }
        assert_eq!(exchange(&mut link, b"-").1, "%#ff-%#ff-$S05#b8");
    }

    #[test]
    fn a_damaged_request_never_gets_the_previous_reply() {
        for damaged in ["$g#00", "g#67", "$g#7#67"] {
            let input = format!("+{damaged}-");
            assert_eq!(exchange(&mut after_a_step(), input.as_bytes()), (vec![], "-".into()));
        }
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

//! Frames: finding them in a damaged byte stream, and checking or decrypting them.
//!
//! A frame is `0xfe`, the length of its sealed body (16 bits), the low 16 bits of its number, a
//! CRC-8 of those five bytes, and the body. Numbers only rise, so a repeated frame does not open.

use std::collections::VecDeque;

use crc::{CRC_8_AUTOSAR, Crc};
use snow::StatelessTransportState;

/// No UTF-8 text holds this byte.
const SYNC: u8 = 0xfe;
const HEADER: usize = 6;
const HEADER_CRC: Crc<u8> = Crc::<u8>::new(&CRC_8_AUTOSAR);
pub(super) const MAX_SEGMENT: usize = 32 << 10;
const MAX_BODY: usize = MAX_SEGMENT + 128;
const CHECK: usize = 8;
const NOISE_TAG: usize = 16;

pub(super) enum Seal {
    /// Keyed BLAKE3, cut to 64 bits.
    Checked {
        sending: [u8; 32],
        receiving: [u8; 32],
    },
    Noise(Box<StatelessTransportState>),
}

impl Seal {
    fn close(&self, number: u64, payload: &[u8]) -> Vec<u8> {
        match self {
            Self::Checked { sending, .. } => [payload, &check(sending, number, payload)].concat(),
            Self::Noise(ciphers) => {
                let mut body = vec![0; payload.len() + NOISE_TAG];
                ciphers.write_message(number, payload, &mut body).expect("a frame fits a message");
                body
            }
        }
    }

    fn open(&self, number: u64, body: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Checked { receiving, .. } => {
                let (payload, found) = body.split_last_chunk()?;
                (*found == check(receiving, number, payload)).then(|| payload.to_vec())
            }
            Self::Noise(ciphers) => {
                let mut payload = vec![0; body.len().checked_sub(NOISE_TAG)?];
                ciphers.read_message(number, body, &mut payload).ok().map(|_| payload)
            }
        }
    }
}

fn check(key: &[u8; 32], number: u64, payload: &[u8]) -> [u8; CHECK] {
    let mut hasher = blake3::Hasher::new_keyed(key);
    let hash = hasher.update(payload).update(&number.to_le_bytes()).finalize();
    hash.as_bytes().as_chunks().0[0]
}

/// The frames of one connection.
pub(crate) struct Framer {
    seal: Seal,
    last_sent: u64,
    last_heard: u64,
    /// Starts with what may be the first part of a frame.
    input: Vec<u8>,
    opened: VecDeque<(u64, Vec<u8>)>,
}

enum Candidate {
    Whole { number: u64, payload: Vec<u8>, length: usize },
    Unfinished,
    False,
}

impl Framer {
    pub(super) fn new(seal: Seal) -> Self {
        Self { seal, last_sent: 0, last_heard: 0, input: Vec::new(), opened: VecDeque::new() }
    }

    /// Appends a frame to `out`, and returns its number.
    pub(super) fn push(&mut self, payload: &[u8], out: &mut Vec<u8>) -> u64 {
        self.last_sent += 1;
        let (body, start) = (self.seal.close(self.last_sent, payload), out.len());
        out.push(SYNC);
        out.extend((body.len() as u16).to_le_bytes());
        out.extend((self.last_sent as u16).to_le_bytes());
        out.push(HEADER_CRC.checksum(&out[start..]));
        out.extend(body);
        self.last_sent
    }

    /// Takes bytes from the line. Those that belong to no good frame are appended to `stray`.
    pub(crate) fn feed(&mut self, bytes: &[u8], stray: &mut Vec<u8>) {
        self.input.extend_from_slice(bytes);
        let (mut settled, mut at, mut unfinished) = (0, 0, None);
        while let Some(skipped) = memchr::memchr(SYNC, &self.input[at..]) {
            at += skipped;
            match self.candidate(&self.input[at..]) {
                Candidate::Whole { number, payload, length } => {
                    stray.extend_from_slice(&self.input[settled..at]);
                    self.opened.push_back((number, payload));
                    at += length;
                    (self.last_heard, settled, unfinished) = (number, at, None);
                    continue;
                }
                // Its end may have been lost, so it must not hide a whole frame behind it.
                Candidate::Unfinished => _ = unfinished.get_or_insert(at),
                Candidate::False => {}
            }
            at += 1;
        }
        let kept = unfinished.unwrap_or(self.input.len());
        stray.extend_from_slice(&self.input[settled..kept]);
        self.input.drain(..kept);
    }

    fn candidate(&self, bytes: &[u8]) -> Candidate {
        let Some((header, rest)) = bytes.split_first_chunk::<HEADER>() else {
            return Candidate::Unfinished;
        };
        let length = usize::from(u16::from_le_bytes([header[1], header[2]]));
        if length > MAX_BODY || HEADER_CRC.checksum(&header[..HEADER - 1]) != header[HEADER - 1] {
            return Candidate::False;
        }
        let Some(body) = rest.get(..length) else { return Candidate::Unfinished };
        let next = self.last_heard + 1;
        let ahead = u16::from_le_bytes([header[3], header[4]]).wrapping_sub(next as u16);
        let number = next + u64::from(ahead);
        match self.seal.open(number, body) {
            Some(payload) => Candidate::Whole { number, payload, length: HEADER + length },
            None => Candidate::False,
        }
    }

    /// Gives up on a frame that has begun and not ended.
    pub(super) fn abandon(&mut self, stray: &mut Vec<u8>) {
        stray.append(&mut self.input);
    }

    pub(super) fn is_in_frame(&self) -> bool {
        self.input.len() > HEADER
    }

    /// Whether the other end has shown that it finished the same handshake.
    pub(crate) fn has_heard(&self) -> bool {
        self.last_heard > 0
    }

    pub(super) fn next(&mut self) -> Option<(u64, Vec<u8>)> {
        self.opened.pop_front()
    }
}

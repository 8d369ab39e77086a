//! Getting each byte of a stream across once and in order, in frames that may be lost.
//!
//! A line never reorders, so a frame is known to be lost once a later one has been heard. Nothing
//! is sent again on a timer, and what is sent again is cut afresh, to the size that gets through.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::frames::MAX_SEGMENT;
use super::gauge::Gauge;

/// The most that may be on its way.
pub(super) const WINDOW: u64 = 1 << 20;
const MIN_SEGMENT: usize = 32;
/// After this many frames in a row have arrived, frames get longer again.
const CLEAN_RUN: u32 = 12;

/// What each frame says of the other direction.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Receipt {
    /// The number of the last frame heard.
    pub(super) heard: u64,
    /// Bit N is set if frame `heard - N` did not arrive.
    missed: u64,
    /// Every byte before this offset has arrived.
    offset: u64,
}

impl Receipt {
    fn covers(self, flight: &Flight) -> bool {
        let age = u32::try_from(self.heard - flight.number).unwrap_or(u32::MAX);
        flight.range.end <= self.offset
            || self.missed.checked_shr(age).is_some_and(|bits| bits & 1 == 0)
    }
}

struct Flight {
    number: u64,
    range: Range<u64>,
    sent_at: Instant,
    /// `Outbound::delivered` at that time.
    delivered_before: u64,
}

pub(super) struct Outbound {
    /// From the first byte that is not known to have arrived.
    bytes: VecDeque<u8>,
    start: u64,
    /// The first byte that was never sent.
    fresh: u64,
    flights: VecDeque<Flight>,
    lost: VecDeque<Range<u64>>,
    delivered: u64,
    /// How long a segment may be, for the damage on the line.
    tolerated: usize,
    clean_run: u32,
}

impl Outbound {
    pub(super) fn new() -> Self {
        Self {
            bytes: VecDeque::new(),
            start: 0,
            fresh: 0,
            flights: VecDeque::new(),
            lost: VecDeque::new(),
            delivered: 0,
            tolerated: MAX_SEGMENT,
            clean_run: 0,
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend(bytes);
    }

    pub(super) fn held(&self) -> usize {
        self.bytes.len()
    }

    /// At most a twelfth of a second, so that each end hears from the other often.
    pub(super) fn segment_size(&self, gauge: Gauge) -> usize {
        (gauge.rate as usize / 12).clamp(MIN_SEGMENT, self.tolerated)
    }

    /// The next bytes to send and their offset. Call `sent` with them.
    pub(super) fn next(&mut self, gauge: Gauge) -> Option<(u64, Vec<u8>)> {
        let size = self.segment_size(gauge) as u64;
        self.lost.retain(|range| range.end > self.start);
        let range = match self.lost.pop_front() {
            Some(lost) => {
                let start = lost.start.max(self.start);
                let end = lost.end.min(start + size);
                if end < lost.end {
                    self.lost.push_front(end..lost.end);
                }
                start..end
            }
            None => {
                let window = gauge.bytes_in(2 * gauge.round_trip + Duration::from_millis(400));
                let end = (self.start + self.bytes.len() as u64).min(self.fresh + size);
                if end == self.fresh || end - self.start > window.clamp(8 * size, WINDOW) {
                    return None;
                }
                std::mem::replace(&mut self.fresh, end)..end
            }
        };
        let within = (range.start - self.start) as usize..(range.end - self.start) as usize;
        Some((range.start, self.bytes.range(within).copied().collect()))
    }

    pub(super) fn sent(&mut self, number: u64, range: Range<u64>, now: Instant) {
        let delivered_before = self.delivered;
        self.flights.push_back(Flight { number, range, sent_at: now, delivered_before });
    }

    /// False if the receipt is for bytes that were never sent.
    pub(super) fn settle(&mut self, receipt: Receipt, now: Instant, gauge: &mut Gauge) -> bool {
        if receipt.offset > self.fresh {
            return false;
        }
        while let Some(flight) = self.flights.pop_front_if(|flight| flight.number <= receipt.heard)
        {
            let length = flight.range.end - flight.range.start;
            if !receipt.covers(&flight) {
                self.tolerated = self.tolerated.min(length as usize * 2 / 3).max(MIN_SEGMENT);
                self.clean_run = 0;
                self.lost.push_back(flight.range);
                continue;
            }
            self.delivered += length;
            self.clean_run += 1;
            if self.clean_run.is_multiple_of(CLEAN_RUN) {
                self.tolerated = (self.tolerated * 2).min(MAX_SEGMENT);
            }
            if flight.number == receipt.heard {
                let time = now.saturating_duration_since(flight.sent_at);
                gauge.note_round_trip(time);
                gauge.note_delivery(self.delivered - flight.delivered_before, time);
            }
        }
        self.bytes.drain(..receipt.offset.saturating_sub(self.start) as usize);
        self.start = self.start.max(receipt.offset);
        true
    }

    /// Whatever was on its way over the last connection may be lost.
    pub(super) fn restart(&mut self) {
        self.lost.extend(self.flights.drain(..).map(|flight| flight.range));
    }
}

#[derive(Default)]
pub(super) struct Inbound {
    pub(super) receipt: Receipt,
    /// Segments that came after a gap.
    early: BTreeMap<u64, Vec<u8>>,
    early_bytes: usize,
}

impl Inbound {
    /// Says whether frames were lost before this one.
    pub(super) fn note_frame(&mut self, number: u64) -> bool {
        let step = u32::try_from(number - self.receipt.heard).unwrap_or(u32::MAX);
        let skipped = 1_u64.checked_shl(step).map_or(u64::MAX, |bit| bit - 1) & !1;
        self.receipt.missed = self.receipt.missed.checked_shl(step).unwrap_or(0) | skipped;
        self.receipt.heard = number;
        step > 1
    }

    /// Hands `deliver` the bytes that are now in order. False if the sender ignores the window.
    pub(super) fn take(
        &mut self,
        offset: u64,
        bytes: &[u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> bool {
        if offset > self.receipt.offset + WINDOW || self.early_bytes as u64 > 2 * WINDOW {
            return false;
        }
        let held = self.early.entry(offset).or_default();
        if bytes.len() > held.len() {
            self.early_bytes += bytes.len() - held.len();
            *held = bytes.to_vec();
        }
        while let Some(first) =
            self.early.first_entry().filter(|at| *at.key() <= self.receipt.offset)
        {
            let (offset, bytes) = first.remove_entry();
            self.early_bytes -= bytes.len();
            let new = bytes.get((self.receipt.offset - offset) as usize..).unwrap_or_default();
            self.receipt.offset += new.len() as u64;
            deliver(new);
        }
        true
    }

    /// A new connection numbers its frames afresh.
    pub(super) fn restart(&mut self) {
        (self.receipt.heard, self.receipt.missed) = (0, 0);
    }
}

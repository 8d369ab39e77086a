//! What the link has been seen to do.

use std::time::Duration;

/// A link with less delay than this, and more than `FAST` bytes a second, is as good as local.
const NEAR: Duration = Duration::from_millis(1);
const FAST: u64 = 16 << 20;
/// Below this many bytes a second, bytes cost more than round trips.
const SLOW: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Gauge {
    /// The quickest seen.
    pub(in crate::bridge) round_trip: Duration,
    /// Bytes a second, one way.
    pub(in crate::bridge) rate: u64,
    /// The rate is still a guess from the round trip.
    is_guess: bool,
}

impl Gauge {
    /// From the handshake's time, and from what a serial line says of itself.
    pub(crate) fn first_guess(round_trip: Duration, baud: Option<u32>) -> Self {
        let rate = baud.map_or(1 << 20, |baud| u64::from(baud / 10).max(30));
        let mut gauge = Self { round_trip, rate, is_guess: baud.is_none() };
        gauge.note_round_trip(round_trip);
        gauge
    }

    pub(super) fn note_round_trip(&mut self, time: Duration) {
        self.round_trip = self.round_trip.min(time);
        if self.round_trip < NEAR && std::mem::take(&mut self.is_guess) {
            self.rate = 8 * FAST;
        }
    }

    /// A short burst is slower than the link, so it can only raise the rate. It takes a long one
    /// to lower it.
    pub(super) fn note_delivery(&mut self, bytes: u64, time: Duration) {
        let seen = (bytes as f64 / time.as_secs_f64().max(1e-6)) as u64;
        if seen > self.rate {
            self.rate = seen;
        } else if bytes >= 1024 && time > 4 * self.round_trip + Duration::from_millis(100) {
            self.rate = seen.max(self.rate / 2).max(30);
            self.is_guess = false;
        }
    }

    pub(in crate::bridge) fn bytes_in(self, time: Duration) -> u64 {
        (self.rate as f64 * time.as_secs_f64()) as u64
    }

    pub(super) fn time_for(self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.rate.max(1) as f64)
    }

    pub(in crate::bridge) fn is_near(self) -> bool {
        self.round_trip < NEAR && self.rate > FAST
    }

    pub(in crate::bridge) fn is_slow(self) -> bool {
        self.rate < SLOW
    }
}

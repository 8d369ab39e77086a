//! Staying awake through a burst of requests. Waking an idle processor can cost more than serving
//! a request does, and gdb sends two for each instruction that it steps.

use std::num::NonZero;
use std::time::{Duration, Instant};

/// Requests closer together than this are a burst. No network or person is that quick.
const BURST_GAP: Duration = Duration::from_micros(400);

pub(super) struct Pace {
    /// With one processor, the client and the program need it.
    has_spare_processor: bool,
    last_request: Instant,
    in_burst: bool,
}

impl Pace {
    pub(super) fn new() -> Self {
        let has_spare_processor = std::thread::available_parallelism().map_or(1, NonZero::get) > 1;
        Self { has_spare_processor, last_request: Instant::now(), in_burst: false }
    }

    pub(super) fn note_request(&mut self) {
        let now = Instant::now();
        self.in_burst = self.has_spare_processor && now - self.last_request < BURST_GAP;
        self.last_request = now;
    }

    pub(super) fn expects_request(&self) -> bool {
        self.in_burst && self.last_request.elapsed() < BURST_GAP
    }

    /// Lets anything else that wants this processor go first, then has the reactor look again.
    pub(super) async fn look_again() {
        std::thread::yield_now();
        tokio::task::yield_now().await;
    }
}

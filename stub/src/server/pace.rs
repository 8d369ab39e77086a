//! Staying awake through a burst of requests or traps. Waking an idle processor can cost more than
//! serving either does, and gdb sends two requests for each instruction that it steps.

use std::num::NonZero;
use std::time::{Duration, Instant};

/// Events closer together than this are a burst. No network or person is that quick.
const BURST_GAP: Duration = Duration::from_micros(400);
/// Giving way for longer than this shows that other work wants the processor. A sleeper that is
/// woken goes ahead of such work, and one that gives way waits for the whole of its turn.
const LONGEST_YIELD: Duration = Duration::from_millis(1);
/// How many times as long as that wait the loop then sleeps between events.
const ABSTINENCE: u32 = 50;

pub(super) struct Pace {
    /// With one processor, the client and the program need it.
    has_spare_processor: bool,
    last_event: Instant,
    in_burst: bool,
    crowded_until: Instant,
}

impl Pace {
    pub(super) fn new() -> Self {
        let has_spare_processor = std::thread::available_parallelism().map_or(1, NonZero::get) > 1;
        let now = Instant::now();
        Self { has_spare_processor, last_event: now, in_burst: false, crowded_until: now }
    }

    pub(super) fn note_event(&mut self) {
        let now = Instant::now();
        self.in_burst = self.has_spare_processor
            && now - self.last_event < BURST_GAP
            && now > self.crowded_until;
        self.last_event = now;
    }

    pub(super) fn expects_event(&self) -> bool {
        self.in_burst && self.last_event.elapsed() < BURST_GAP
    }

    /// Lets anything else that wants this processor go first, then has the reactor look again.
    pub(super) async fn look_again(&mut self) {
        let began = Instant::now();
        std::thread::yield_now();
        let waited = began.elapsed();
        if waited > LONGEST_YIELD {
            self.crowded_until = began + (ABSTINENCE * waited).min(Duration::from_secs(1));
        }
        tokio::task::yield_now().await;
    }
}

//! Showing that a long transfer is getting on.

use std::time::{Duration, Instant};

use super::notices::Notices;

const DELAY: Duration = Duration::from_secs(1);
/// A transfer is over once the client has waited for nothing this long.
const GAP: Duration = Duration::from_millis(250);
const ON_TERMINAL: Duration = Duration::from_millis(250);
const IN_LOG: Duration = Duration::from_secs(5);
/// Less than this crosses just to keep the link alive.
const LEAST_BYTES: u64 = 512;

#[derive(Default)]
pub(super) struct Progress(Option<Transfer>);

struct Transfer {
    began: Instant,
    traffic_before: u64,
    last_awaited: Instant,
    due: Instant,
    traffic_shown: u64,
}

impl Progress {
    /// `activity` says what the client is waiting for, if it is. Returns when to call again.
    pub(super) fn update(
        &mut self,
        activity: Option<impl FnOnce() -> Option<String>>,
        traffic: u64,
        notices: &Notices,
        now: Instant,
    ) -> Option<Instant> {
        let Some(activity) = activity else {
            // What gdb prints next must not land on the line.
            notices.end_progress();
            return None;
        };
        self.0.take_if(|transfer| now > transfer.last_awaited + 2 * GAP);
        let transfer = self.0.get_or_insert(Transfer {
            began: now,
            traffic_before: traffic,
            last_awaited: now,
            due: now + DELAY,
            traffic_shown: traffic,
        });
        transfer.last_awaited = now;
        if now >= transfer.due
            && traffic - transfer.traffic_shown >= LEAST_BYTES
            && let Some(activity) = activity()
        {
            let (kilobytes, time) = (
                (traffic - transfer.traffic_before) as f64 / 1e3,
                (now - transfer.began).as_secs_f64(),
            );
            notices.show_progress(&format!(
                "Ferrule: {activity} ({kilobytes:.0} kB in {time:.0} s, {:.1} kB/s)",
                kilobytes / time
            ));
            transfer.due = now + if notices.is_terminal() { ON_TERMINAL } else { IN_LOG };
            transfer.traffic_shown = traffic;
        }
        Some(now + GAP)
    }
}

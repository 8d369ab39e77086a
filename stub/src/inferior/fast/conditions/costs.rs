//! What each breakpoint and watchpoint has cost the program in time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::inferior::Tid;

/// How much a point may cost before the user is told.
const NOTICEABLE: Duration = Duration::from_secs(1);
/// A thread that waited longer than this was waiting for a person.
const LONGEST_HIT: Duration = Duration::from_millis(100);
/// With fewer hits, the time went on whatever the user does at each.
const FEWEST_HITS: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Point {
    Breakpoint(u64),
    Watchpoint(u64),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Cost {
    /// The hits that stopped a thread.
    pub(crate) traps: u64,
    /// Those of them that went to the client.
    pub(crate) reported: u64,
    in_stub: Duration,
    in_client: Duration,
    is_told: bool,
}

impl Cost {
    pub(super) fn is_mostly_the_clients(&self) -> bool {
        self.in_client > self.in_stub
    }
}

#[derive(Default)]
pub(crate) struct Costs {
    by_point: HashMap<Point, Cost>,
    /// For each thread at a hit: where, since when, and whether it went to the client.
    waiting: HashMap<Tid, (Point, Instant, bool)>,
}

impl Costs {
    pub(crate) fn of(&self, point: Point) -> Cost {
        self.by_point.get(&point).copied().unwrap_or_default()
    }

    pub(crate) fn note_hit(&mut self, tid: Tid, point: Point, since: Instant, is_reported: bool) {
        let cost = self.by_point.entry(point).or_default();
        cost.traps += 1;
        cost.reported += u64::from(is_reported);
        self.waiting.insert(tid, (point, since, is_reported));
    }

    /// The thread runs on. Returns the point that held it, if that has just become too costly.
    pub(super) fn note_run(&mut self, tid: Tid) -> Option<Point> {
        let (point, since, is_reported) = self.waiting.remove(&tid)?;
        let (cost, waited) = (self.by_point.get_mut(&point)?, since.elapsed());
        if waited < LONGEST_HIT {
            *if is_reported { &mut cost.in_client } else { &mut cost.in_stub } += waited;
        }
        let is_costly = cost.in_stub + cost.in_client > NOTICEABLE && cost.traps >= FEWEST_HITS;
        (is_costly && !std::mem::replace(&mut cost.is_told, true)).then_some(point)
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.waiting.remove(&tid);
    }
}

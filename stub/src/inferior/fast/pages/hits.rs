//! Changes that have been found, until their threads can report them.

use std::collections::HashMap;

use super::watched::Hit;
use crate::inferior::Tid;

#[derive(Default)]
pub(super) struct Unreported {
    by_thread: HashMap<Tid, Vec<Hit>>,
    /// Hits that were reported together with an earlier one. Before GDB 18, a stop names only one.
    repeats: HashMap<Tid, Vec<Hit>>,
}

impl Unreported {
    pub(super) fn add(&mut self, tid: Tid, hits: Vec<Hit>) {
        for hit in hits {
            let known = self.by_thread.entry(tid).or_default();
            if known.iter().all(|(watch, _)| *watch != hit.0) {
                known.push(hit);
            }
        }
    }

    pub(super) fn has(&self, tid: Tid) -> bool {
        self.by_thread.contains_key(&tid)
    }

    /// The hits for the thread's next stop, of those that are still `wanted`.
    pub(super) fn take(
        &mut self,
        tid: Tid,
        with_repeats: bool,
        wanted: impl Fn(&Hit) -> bool,
    ) -> Vec<Hit> {
        if with_repeats && let Some(repeats) = self.repeats.remove(&tid) {
            self.add(tid, repeats);
        }
        let mut hits = self.by_thread.remove(&tid).unwrap_or_default();
        hits.retain(wanted);
        if let Some(&(_, named)) = hits.first() {
            let missed =
                hits.iter().filter(|(watch, _)| named.wrapping_sub(watch.address) >= watch.length);
            self.repeats.entry(tid).or_default().extend(missed);
        }
        hits
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.by_thread.remove(&tid);
        self.repeats.remove(&tid);
    }
}

#[cfg(test)]
mod tests {
    use ferrule_arch::{Watch, WatchKind};

    use super::*;

    #[test]
    fn each_object_of_one_write_comes_first_in_some_stop() {
        let hit = |address, length| (Watch { kind: WatchKind::Write, address, length }, address);
        let mut unreported = Unreported::default();
        unreported.add(Tid(1), vec![hit(0, 8), hit(0, 64), hit(8, 8), hit(16, 8)]);
        let stops = std::iter::from_fn(|| unreported.take(Tid(1), true, |_| true).first().copied());
        assert_eq!(stops.collect::<Vec<_>>(), [hit(0, 8), hit(8, 8), hit(16, 8)]);
    }
}

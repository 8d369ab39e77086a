//! Filters for watchpoints.
//!
//! gdb shows the value that it last saw as the old one. So the last write that was dropped is kept,
//! with all that the filter read, to be shown to gdb before it is told of anything else.

use std::collections::{BTreeMap, HashMap};

use ferrule_arch::{General, Watch, WatchKind};

use super::{Counters, Filter, judge};
use crate::inferior::Tid;
use crate::inferior::points::{MAX_READS, Subject};

/// The most bytes that a watchpoint with a filter may have.
const MAX_LENGTH: u64 = 1 << 16;

/// The program as it was just after a write.
pub(crate) struct DroppedWrite {
    pub(crate) tid: Tid,
    pub(crate) hit: (Watch, u64),
    pub(crate) general: General,
    pub(crate) memory: Vec<(u64, Vec<u8>)>,
}

#[derive(Default)]
pub(crate) struct WriteFilters {
    /// By address and length.
    filters: BTreeMap<(u64, u64), Filter>,
    /// The hits that are yet to be judged.
    waiting: HashMap<Tid, (Watch, u64)>,
    dropped: BTreeMap<(u64, u64), DroppedWrite>,
}

impl WriteFilters {
    pub(crate) fn replace(&mut self, filters: BTreeMap<(u64, u64), Filter>) {
        self.filters = filters;
    }

    pub(crate) fn has(&self, watch: Watch) -> bool {
        watch.kind == WatchKind::Write
            && watch.length <= MAX_LENGTH
            && self.filters.contains_key(&(watch.address, watch.length))
    }

    pub(crate) fn has_at(&self, address: u64) -> bool {
        self.filters.keys().any(|&(start, _)| start == address)
    }

    pub(crate) fn put_off(&mut self, tid: Tid, hit: (Watch, u64)) {
        self.waiting.insert(tid, hit);
    }

    pub(crate) fn take_waiting(&mut self, tid: Tid) -> Option<(Watch, u64)> {
        self.waiting.remove(&tid)
    }

    /// Whether the client need not hear of the write that the thread has just made.
    pub(crate) fn drops(
        &mut self,
        subject: &mut Subject,
        tid: Tid,
        hit @ (watch, _): (Watch, u64),
    ) -> bool {
        let key = (watch.address, watch.length);
        let Some(filter) = self.filters.get_mut(&key) else { return false };
        // Where another thread writes meanwhile, what the filter read is laid over this.
        let is_read = subject.read(watch.address, &mut vec![0; watch.length as usize]);
        let is_false = is_read
            && !filter.takes_trial(tid)
            && judge::is_false(&filter.program, subject, tid, &Counters::default())
            && subject.reads.len() < MAX_READS;
        let Some(general) = subject.registers.general().ok().filter(|_| is_false) else {
            return false;
        };
        let memory = std::mem::take(&mut subject.reads);
        self.dropped.insert(key, DroppedWrite { tid, hit, general, memory });
        true
    }

    pub(crate) fn take_dropped(&mut self) -> Option<DroppedWrite> {
        self.dropped.pop_first().map(|(_, write)| write)
    }
}

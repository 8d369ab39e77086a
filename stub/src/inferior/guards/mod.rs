//! Guards: write watchpoints beyond the debug registers, kept by making their pages read-only.
//!
//! The pages are either closed or open. While they are closed, threads run freely and stop at each
//! system call. They are opened whenever something must be able to write to them: an instruction
//! that faulted, a system call, or the kernel building a signal frame. While they are open, threads
//! are stepped one at a time and the watched bytes compared, so no write goes unseen.

mod protect;
mod threads;

use std::collections::BTreeSet;
use std::ops::Range;

use ferrule_arch::{Watch, native};
pub(super) use threads::GuardState;

use super::maps::{overlap, pages};
use super::memory::Memory;
use super::{Engine, Error, Pid, Result, Tid};

const MAX_GUARDS: usize = 4096;
const MAX_GUARDED_BYTES: usize = 64 << 20;

#[derive(Clone)]
struct Guard {
    watch: Watch,
    /// The watched bytes as they last were.
    snapshot: Vec<u8>,
}

impl Guard {
    fn range(&self) -> Range<u64> {
        let start = native::untag(self.watch.address);
        start..start.saturating_add(self.watch.length)
    }
}

/// Pages that are closed, and the protection that the program gave them.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Closed {
    range: Range<u64>,
    protection: i32,
}

#[derive(Default)]
pub(super) struct Guards {
    list: Vec<Guard>,
    closed: Vec<Closed>,
    /// The pages that were wanted when they were closed. `None` while they are open.
    closed_for: Option<Vec<Range<u64>>>,
    /// Threads that need the pages open.
    openers: BTreeSet<Tid>,
    /// Changes made by a system call that has yet to return, to report when it does.
    unclaimed: Vec<(Watch, u64)>,
    /// Why the pages cannot be closed at all, until the program next changes its mappings.
    obstacle: Option<String>,
}

impl Guards {
    /// Whether threads must be looked after: there are guards, or pages yet to be opened.
    pub(super) fn is_active(&self) -> bool {
        !self.list.is_empty() || self.closed_for.is_some()
    }

    pub(super) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.list.iter().map(|guard| guard.watch)
    }

    pub(super) fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    /// The pages stay as they are until a thread is resumed, since gdb may well put the guard back.
    pub(super) fn remove(&mut self, watch: Watch) {
        self.list.retain(|guard| guard.watch != watch);
        self.obstacle = None;
    }

    pub(super) fn clear(&mut self) {
        self.list.clear();
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.openers.remove(&tid);
    }

    /// The guards of a forked child.
    pub(super) fn inherited(&self) -> Self {
        let (list, closed, closed_for) =
            (self.list.clone(), self.closed.clone(), self.closed_for.clone());
        Self { list, closed, closed_for, ..Self::default() }
    }

    /// Takes note of a write by the client, which is no hit.
    pub(super) fn refresh(&mut self, memory: &Memory, address: u64, length: usize) {
        let written = address..address.saturating_add(length as u64);
        for guard in
            self.list.iter_mut().filter(|guard| overlap(&guard.range(), &written).is_some())
        {
            guard.snapshot = memory.read_some(guard.watch.address, guard.watch.length as usize);
        }
    }

    /// The guards whose bytes have changed, each with the address of its first change.
    fn take_changes(&mut self, memory: &Memory) -> Vec<(Watch, u64)> {
        let change = |Guard { watch, snapshot }: &mut Guard| {
            let now = Some(memory.read_some(watch.address, watch.length as usize))
                .filter(|now| now != snapshot)?;
            let same =
                now.iter().zip(snapshot.iter()).take_while(|(now, then)| now == then).count();
            *snapshot = now;
            Some((*watch, watch.address + same as u64))
        };
        self.list.iter_mut().filter_map(change).collect()
    }

    /// The pages that the guards lie on, sorted and merged.
    fn pages(&self) -> Vec<Range<u64>> {
        let mut all: Vec<_> = self.list.iter().map(|guard| pages(&guard.range())).collect();
        all.sort_by_key(|range| range.start);
        all.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            kept.end = if joins { kept.end.max(next.end) } else { kept.end };
            joins
        });
        all
    }

    /// Pages that are still closed count, though their guard may have been removed.
    fn share_a_page_with(&self, range: &Range<u64>) -> bool {
        let wanted = self.list.iter().map(|guard| pages(&guard.range()));
        let closed = self.closed.iter().map(|closed| closed.range.clone());
        wanted.chain(closed).any(|pages| overlap(&pages, range).is_some())
    }
}

impl Engine {
    pub(super) fn insert_guard(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        let guards = &self.space(pid)?.guards;
        if guards.list.len() >= MAX_GUARDS {
            return Err(Error::Limit { what: "watchpoints", limit: MAX_GUARDS });
        }
        if guards.watches().fold(watch.length, |sum, known| sum.saturating_add(known.length))
            > MAX_GUARDED_BYTES as u64
        {
            return Err(Error::Limit { what: "watched bytes", limit: MAX_GUARDED_BYTES });
        }
        // Threads that are in a system call are stopped too: it may be about to write here.
        self.halt(&self.threads_sharing(pid));
        let space = self.space_mut(pid)?;
        let snapshot = space.memory.read_exact(watch.address, watch.length as usize)?;
        space.guards.list.push(Guard { watch, snapshot });
        space.guards.obstacle = None;
        Ok(())
    }
}

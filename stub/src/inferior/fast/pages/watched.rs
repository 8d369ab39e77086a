//! The watched bytes, and what they last held.

use std::ops::Range;

use ferrule_arch::{Watch, native};

use crate::inferior::space::{Memory, overlap, pages};
use crate::inferior::{Error, Result};

const MAX_WATCHES: usize = 4096;
const MAX_BYTES: usize = 64 << 20;

/// A watchpoint that fired, and an address inside it.
pub(super) type Hit = (Watch, u64);

#[derive(Clone, Default)]
pub(super) struct Watched {
    /// Each watch, with its bytes as they last were.
    list: Vec<(Watch, Vec<u8>)>,
}

fn span(watch: &Watch) -> Range<u64> {
    let start = native::untag(watch.address);
    start..start.saturating_add(watch.length)
}

impl Watched {
    pub(super) fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub(super) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.list.iter().map(|&(watch, _)| watch)
    }

    pub(super) fn has(&self, watch: Watch) -> bool {
        self.watches().any(|known| known == watch)
    }

    /// Its memory must be mapped, unless it was watched when the program last ran.
    pub(super) fn insert(
        &mut self,
        memory: &Memory,
        watch: Watch,
        known_pages: &[Range<u64>],
    ) -> Result<()> {
        if self.list.len() >= MAX_WATCHES {
            return Err(Error::Limit { what: "watchpoints", limit: MAX_WATCHES });
        }
        let total =
            self.watches().fold(watch.length, |sum, known| sum.saturating_add(known.length));
        if total > MAX_BYTES as u64 {
            return Err(Error::Limit { what: "watched bytes", limit: MAX_BYTES });
        }
        let (wanted, zeros) = (span(&watch), vec![0; watch.length as usize]);
        if !known_pages.iter().any(|pages| overlap(pages, &wanted).as_ref() == Some(&wanted)) {
            memory.read_exact(watch.address, zeros.len())?;
        }
        self.list.push((watch, read_over(memory, &watch, &zeros)));
        Ok(())
    }

    pub(super) fn remove(&mut self, watch: Watch) {
        self.list.retain(|(known, _)| *known != watch);
    }

    /// Takes note of a write that is no hit.
    pub(super) fn refresh(&mut self, memory: &Memory, written: &Range<u64>) {
        for (watch, bytes) in &mut self.list {
            if overlap(&span(watch), written).is_some() {
                *bytes = read_over(memory, watch, bytes);
            }
        }
    }

    /// The watches whose bytes have changed, each with the address of its first change.
    pub(super) fn take_changes(&mut self, memory: &Memory) -> Vec<Hit> {
        let change = |(watch, then): &mut (Watch, Vec<u8>)| {
            let now = read_over(memory, watch, then);
            let same = now.iter().zip(then.iter()).take_while(|(now, then)| now == then).count();
            (std::mem::replace(then, now) != *then).then_some((*watch, watch.address + same as u64))
        };
        self.list.iter_mut().filter_map(change).collect()
    }

    /// The watches that hold this untagged address.
    pub(super) fn holding(&self, address: u64) -> Vec<Hit> {
        let holders = self.watches().filter(|watch| span(watch).contains(&address));
        holders.map(|watch| (watch, watch.address + (address - span(&watch).start))).collect()
    }

    /// The pages that the watches lie on, sorted and merged.
    pub(super) fn pages(&self) -> Vec<Range<u64>> {
        merge(self.watches().map(|watch| pages(&span(&watch))).collect())
    }
}

/// The watched bytes. Where they are not mapped, they count as unchanged from `old`.
fn read_over(memory: &Memory, watch: &Watch, old: &[u8]) -> Vec<u8> {
    let (mut bytes, start, mut done) = (old.to_vec(), span(watch).start, 0);
    while done < bytes.len() {
        let at = start + (done + memory.read(start + done as u64, &mut bytes[done..])) as u64;
        done =
            (pages(&(at..at.saturating_add(1))).end.saturating_sub(start) as usize).max(done + 1);
    }
    bytes
}

fn merge(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, kept| {
        let joins = next.start <= kept.end;
        kept.end = if joins { kept.end.max(next.end) } else { kept.end };
        joins
    });
    ranges
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn merged_ranges_cover_the_same_addresses_and_never_touch(
            spans in prop::collection::vec((0..50_u64, 1..9_u64), 0..9)
        ) {
            let ranges: Vec<_> = spans.iter().map(|&(start, length)| start..start + length).collect();
            let merged = merge(ranges.clone());
            let covers = |all: &[Range<u64>], at| all.iter().any(|range| range.contains(&at));
            prop_assert!((0..60).all(|at| covers(&merged, at) == covers(&ranges, at)));
            prop_assert!(merged.windows(2).all(|pair| pair[0].end < pair[1].start));
        }
    }
}

//! What the bridge has been told of the program. The stub keeps the same, entry for entry, so that
//! only differences need to cross. Holding a value says nothing of whether it is still true.

use std::collections::{BTreeMap, HashMap};

use super::messages::{Bytes, Fact, Patch, Question, Span};

/// Memory is kept in aligned blocks, which never straddle a page.
pub(super) const BLOCK: u64 = 256;
/// The largest value, and the most memory in one fact.
pub(super) const MAX_VALUE: usize = 768 << 10;
const CAPACITY: usize = 4 << 20;
/// What an entry costs beyond its bytes.
const OVERHEAD: usize = 160;
/// Equal bytes between two changes are sent too, if there are no more than this.
const GAP: usize = 6;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Key {
    Answer(Question),
    Block { process: u32, address: u64 },
}

impl Key {
    fn cost(&self, value: &[u8]) -> usize {
        let own = if let Self::Answer(question) = self { 2 * question.packet.len() } else { 0 };
        OVERHEAD + own + value.len()
    }
}

struct Entry {
    value: Vec<u8>,
    /// The epoch in which the stub last vouched for it.
    epoch: u64,
    turn: u64,
}

#[derive(Default)]
pub(super) struct Mirror {
    entries: HashMap<Key, Entry>,
    /// By when they were last told. Both ends drop the oldest, and so stay alike.
    order: BTreeMap<u64, Key>,
    turn: u64,
    size: usize,
}

impl Span {
    /// The whole blocks that hold these bytes. Those at the very top of memory are left out.
    pub(super) fn covering(address: u64, length: u64) -> Self {
        let end = address.saturating_add(length.min(MAX_VALUE as u64 - 2 * BLOCK));
        let (start, end) = (address & !(BLOCK - 1), end.saturating_add(BLOCK - 1) & !(BLOCK - 1));
        Self { address: start, length: (end - start) as u32 }
    }

    pub(super) fn end(self) -> u64 {
        self.address.saturating_add(self.length.into())
    }

    pub(super) fn blocks(self) -> impl Iterator<Item = u64> {
        (self.address..self.end()).step_by(BLOCK as usize)
    }
}

/// Adds a block to ascending spans, as part of the last one if it follows that.
pub(super) fn push_block(spans: &mut Vec<Span>, address: u64) {
    match spans.last_mut() {
        Some(last) if last.end() == address && (last.length as usize) < MAX_VALUE / 2 => {
            last.length += BLOCK as u32
        }
        _ => spans.push(Span { address, length: BLOCK as u32 }),
    }
}

impl Mirror {
    /// The value, if the stub vouched for it in `epoch`.
    pub(super) fn get(&self, key: &Key, epoch: u64) -> Option<&[u8]> {
        self.entries.get(key).filter(|entry| entry.epoch == epoch).map(|entry| &entry.value[..])
    }

    fn held(&self, key: &Key) -> &[u8] {
        self.entries.get(key).map_or(&[], |entry| &entry.value)
    }

    /// The stub's side: records whole blocks, and returns what tells the bridge of them.
    pub(super) fn tell_memory(
        &mut self,
        process: u32,
        address: u64,
        bytes: &[u8],
        epoch: u64,
    ) -> Fact {
        let mut differ = Differ::default();
        for (at, block) in (address..).step_by(BLOCK as usize).zip(bytes.chunks(BLOCK as usize)) {
            let key = Key::Block { process, address: at };
            differ.compare(self.held(&key), block);
            self.put(key, block.to_vec(), epoch);
        }
        self.trim();
        Fact::Memory { process, address, patch: differ.finish(bytes) }
    }

    pub(super) fn tell_answer(&mut self, question: Question, value: Vec<u8>, epoch: u64) -> Fact {
        let (key, mut differ) = (Key::Answer(question.clone()), Differ::default());
        let old = self.held(&key);
        // Once text has shifted, the compressor finds what is left of it better.
        differ.compare(if old.len() == value.len() { old } else { &[] }, &value);
        let patch = differ.finish(&value);
        self.put(key, value, epoch);
        self.trim();
        Fact::Answer { question, patch }
    }

    /// The bridge's side. `None` if the fact makes no sense.
    pub(super) fn learn(&mut self, fact: &Fact, epoch: u64) -> Option<()> {
        match fact {
            Fact::Reply(_) => {}
            Fact::Answer { question, patch } => {
                let key = Key::Answer(question.clone());
                let value = patch.apply(self.held(&key).to_vec())?;
                self.put(key, value, epoch);
            }
            &Fact::Memory { process, address, ref patch } => {
                let span = Span { address, length: patch.length };
                if span != Span::covering(address, patch.length.into()) {
                    return None;
                }
                let keys = || span.blocks().map(|address| Key::Block { process, address });
                let mut old = Vec::with_capacity(patch.length as usize);
                for (count, key) in (1..).zip(keys()) {
                    old.extend_from_slice(self.held(&key));
                    old.resize(count * BLOCK as usize, 0);
                }
                for (key, block) in keys().zip(patch.apply(old)?.chunks(BLOCK as usize)) {
                    self.put(key, block.to_vec(), epoch);
                }
            }
        }
        self.trim();
        Some(())
    }

    fn put(&mut self, key: Key, value: Vec<u8>, epoch: u64) {
        self.turn += 1;
        self.size += key.cost(&value);
        if let Some(old) = self.entries.insert(key.clone(), Entry { value, epoch, turn: self.turn })
        {
            self.size -= key.cost(&old.value);
            self.order.remove(&old.turn);
        }
        self.order.insert(self.turn, key);
    }

    fn trim(&mut self) {
        while self.size > CAPACITY
            && let Some((_, key)) = self.order.pop_first()
            && let Some(entry) = self.entries.remove(&key)
        {
            self.size -= key.cost(&entry.value);
        }
    }
}

/// Collects the ranges in which a value differs from the old one, a stretch at a time.
#[derive(Default)]
struct Differ {
    changed: Vec<std::ops::Range<usize>>,
    at: usize,
}

impl Differ {
    /// `old` is empty, or as long as `new`.
    fn compare(&mut self, old: &[u8], new: &[u8]) {
        if old.is_empty() {
            self.note(0, new.len());
        } else if old != new {
            (0..new.len()).filter(|&at| old[at] != new[at]).for_each(|at| self.note(at, 1));
        }
        self.at += new.len();
    }

    fn note(&mut self, offset: usize, length: usize) {
        let start = self.at + offset;
        match self.changed.last_mut() {
            Some(last) if start - last.end <= GAP => last.end = start + length,
            _ => self.changed.push(start..start + length),
        }
    }

    fn finish(self, new: &[u8]) -> Patch {
        let mut end = 0;
        let edits = self.changed.into_iter().map(|range| {
            let kept = range.start - std::mem::replace(&mut end, range.end);
            (kept as u32, Bytes::from(&new[range]))
        });
        Patch { length: new.len() as u32, edits: edits.collect() }
    }
}

impl Patch {
    fn apply(&self, mut value: Vec<u8>) -> Option<Vec<u8>> {
        value.resize(Some(self.length as usize).filter(|&length| length <= MAX_VALUE)?, 0);
        let mut rest = &mut value[..];
        for (kept, bytes) in &self.edits {
            rest.split_off_mut(..*kept as usize)?;
            rest.split_off_mut(..bytes.len())?.copy_from_slice(bytes);
        }
        Some(value)
    }
}

impl Fact {
    /// About how many bytes it takes, before compression.
    pub(super) fn size(&self) -> usize {
        match self {
            Self::Memory { patch, .. } | Self::Answer { patch, .. } => {
                patch.edits.iter().map(|(_, bytes)| bytes.len() + 2).sum()
            }
            Self::Reply(reply) => reply.len(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::bridge::seeded;

    proptest! {
        #![proptest_config(seeded(12))]

        /// Enough is told that both ends have to drop some.
        #[test]
        fn the_bridge_ends_up_with_the_bytes_that_the_stub_read(
            reads in prop::collection::vec((0..3_u32, 0..6_000_u64, 1..1500_usize, any::<u8>()), 30),
        ) {
            let (mut stub, mut bridge) = (Mirror::default(), Mirror::default());
            for (epoch, (process, first, count, mark)) in (1..).zip(reads) {
                let address = first * BLOCK;
                let mut bytes = vec![process as u8 + 1; count * BLOCK as usize];
                bytes.iter_mut().step_by(usize::from(mark) * 7 + 1).for_each(|byte| *byte = mark);
                bridge.learn(&stub.tell_memory(process, address, &bytes, epoch), epoch).unwrap();
                for (address, block) in (address..).step_by(BLOCK as usize).zip(bytes.chunks(BLOCK as usize)) {
                    prop_assert_eq!(bridge.get(&Key::Block { process, address }, epoch), Some(block));
                }
                prop_assert!(stub.size <= CAPACITY);
            }
        }
    }

    #[test]
    fn only_changed_bytes_cross_and_an_old_value_is_not_served() {
        let (mut mirror, mut bytes) = (Mirror::default(), vec![7; 4096]);
        mirror.tell_memory(1, 0, &bytes, 1);
        bytes[1000] = 8;
        let Fact::Memory { patch, .. } = mirror.tell_memory(1, 0, &bytes, 2) else { panic!() };
        assert_eq!(patch.edits, [(1000, Bytes::from([8]))]);
        assert_eq!(mirror.get(&Key::Block { process: 1, address: 0 }, 3), None);
    }
}

//! The copy of the ledger that the guardian reads: fixed-size records in a shared file.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use crate::inferior::Pid;

/// A power of two, so that no record straddles a page and a kill cannot tear one.
const RECORD: usize = 64;
/// The first records' room is the lifeline's.
const FIRST_SLOT: u64 = crate::sys::lifeline::SIZE.div_ceil(RECORD) as u64;
const PATCH_BYTES: usize = 16;

/// Something done to a program that would harm it if it were left.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Patch {
        address: u64,
        original: Vec<u8>,
        written: Vec<u8>,
    },
    /// `protection` is what the pages had before.
    ClosedPages {
        range: Range<u64>,
        protection: i32,
    },
    /// Debug registers or single-stepping, which outlast a tracer that does not detach.
    ThreadState,
    /// A jump made of several patches, which must go at once. `hop` is the address of any second jump.
    Route {
        site: u64,
        hop: u64,
    },
}

impl Change {
    /// Its kind, its address, two more numbers, and two strings of bytes.
    fn fields(&self) -> (u64, u64, u64, u64, &[u8], &[u8]) {
        match self {
            Self::Patch { address, original, written } => {
                (1, *address, original.len() as u64, 0, original, written)
            }
            Self::ClosedPages { range, protection } => {
                (2, range.start, range.end, *protection as u64, &[], &[])
            }
            Self::Route { site, hop } => (4, *site, *hop, 0, &[], &[]),
            Self::ThreadState => (3, 0, 0, 0, &[], &[]),
        }
    }

    fn key(&self) -> (u64, u64) {
        let (kind, address, ..) = self.fields();
        (kind, address)
    }

    fn encode(&self, pid: Pid) -> Vec<u8> {
        let (kind, address, first, second, original, written) = self.fields();
        let mut record =
            [kind << 32 | pid.0 as u64, address, first, second].map(u64::to_ne_bytes).concat();
        for bytes in [original, written] {
            record.extend(bytes.iter().chain(&[0; PATCH_BYTES]).take(PATCH_BYTES));
        }
        record
    }

    fn decode(record: &[u8; RECORD]) -> Option<(Pid, Self)> {
        let [head, address, first, second] =
            std::array::from_fn(|index| u64::from_ne_bytes(record.as_chunks().0[index]));
        let bytes = |index: usize| {
            Some(record.as_chunks::<PATCH_BYTES>().0[index].get(..first as usize)?.to_vec())
        };
        let change = match head >> 32 {
            1 => Self::Patch { address, original: bytes(2)?, written: bytes(3)? },
            2 => Self::ClosedPages { range: address..first, protection: second as i32 },
            3 => Self::ThreadState,
            4 => Self::Route { site: address, hop: first },
            _ => return None,
        };
        Some((Pid(head as i32), change))
    }
}

struct Slots {
    file: File,
    free: Vec<u64>,
    next: u64,
}

#[derive(Clone)]
pub(crate) struct Journal(Rc<RefCell<Slots>>);

impl Journal {
    pub(crate) fn new(file: File) -> Self {
        Self(Rc::new(RefCell::new(Slots { file, free: Vec::new(), next: FIRST_SLOT })))
    }

    /// Every change on record in `file`.
    pub(crate) fn read(file: &File) -> Vec<(Pid, Change)> {
        let mut bytes = vec![0; file.metadata().map_or(0, |metadata| metadata.len() as usize)];
        let _ = file.read_exact_at(&mut bytes, 0);
        bytes.as_chunks().0.iter().skip(FIRST_SLOT as usize).filter_map(Change::decode).collect()
    }

    fn free(&self, slot: u64) {
        let mut slots = self.0.borrow_mut();
        let _ = slots.file.write_all_at(&[0; RECORD], slot * RECORD as u64);
        slots.free.push(slot);
    }
}

/// Keeps the records of one address space, and erases them when it is dropped. By default it keeps
/// none, which suits a launched program: that dies with the stub.
#[derive(Default)]
pub(crate) struct Scribe {
    destination: Option<(Journal, Pid)>,
    slots: HashMap<(u64, u64), u64>,
}

impl Scribe {
    pub(crate) fn new(journal: Option<Journal>, pid: Pid) -> Self {
        Self { destination: journal.map(|journal| (journal, pid)), slots: HashMap::new() }
    }

    /// A scribe for a new address space of the same family.
    pub(crate) fn successor(&self, pid: Pid) -> Self {
        Self::new(self.destination.as_ref().map(|(journal, _)| journal.clone()), pid)
    }

    /// Call this before making the change.
    pub(crate) fn record(&mut self, change: &Change) {
        let Some((journal, pid)) = &self.destination else { return };
        let Slots { file, free, next } = &mut *journal.0.borrow_mut();
        let unused = || free.pop().unwrap_or_else(|| std::mem::replace(next, *next + 1));
        let slot = *self.slots.entry(change.key()).or_insert_with(unused);
        // Without memory for the record, debugging goes on unguarded.
        let _ = file.write_all_at(&change.encode(*pid), slot * RECORD as u64);
    }

    /// Call this before a thread is given debug registers or stepped.
    pub(crate) fn record_thread_state(&mut self) {
        if !self.slots.contains_key(&Change::ThreadState.key()) {
            self.record(&Change::ThreadState);
        }
    }

    pub(super) fn has_closed_pages(&self) -> bool {
        let (pages, _) = Change::ClosedPages { range: 0..0, protection: 0 }.key();
        self.slots.keys().any(|&(kind, _)| kind == pages)
    }

    /// Call this after undoing the change.
    pub(crate) fn erase(&mut self, change: &Change) {
        if let (Some((journal, _)), Some(slot)) =
            (&self.destination, self.slots.remove(&change.key()))
        {
            journal.free(slot);
        }
    }
}

impl Drop for Scribe {
    fn drop(&mut self) {
        if let Some((journal, _)) = &self.destination {
            self.slots.values().for_each(|&slot| journal.free(slot));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::memfd::{MFdFlags, memfd_create};

    #[test]
    fn the_journal_holds_what_has_not_been_undone() {
        let file = File::from(memfd_create(c"test", MFdFlags::MFD_CLOEXEC).unwrap());
        let mut scribe = Scribe::new(Some(Journal::new(file.try_clone().unwrap())), Pid(7));
        let patch = Change::Patch { address: 9, original: vec![1, 2], written: vec![3, 4] };
        let pages = Change::ClosedPages { range: 4096..8192, protection: 3 };
        [&patch, &Change::ThreadState, &pages].into_iter().for_each(|change| scribe.record(change));
        scribe.erase(&Change::ThreadState);
        assert_eq!(Journal::read(&file), [(Pid(7), patch), (Pid(7), pages)]);
        drop(scribe);
        assert_eq!(Journal::read(&file), []);
    }
}

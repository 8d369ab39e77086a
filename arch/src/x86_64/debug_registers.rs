//! DR0 to DR7: four slots that breakpoints and watchpoints share.

use crate::watch::{self, Bank};
use crate::{DebugError, DebugWrite, Fetch, Watch, WatchKind};

const SLOTS: usize = 4;
/// The end of user space with five-level paging. The kernel refuses slots beyond its own limit.
const ADDRESS_LIMIT: u64 = (1 << 56) - 4096;

/// A debug register's offset in the kernel's `struct user`.
const fn offset(register: usize) -> usize {
    848 + 8 * register
}

/// The `PTRACE_PEEKUSER` offset of the word that says which slots fired. Zero it after reading.
pub const STATUS_OFFSET: Option<usize> = DebugRegisters::STATUS_OFFSET;

/// What the debug registers of a process's threads should hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DebugRegisters(Bank);

impl DebugRegisters {
    pub const STATUS_OFFSET: Option<usize> = Some(offset(6));

    pub fn probe(_fetch: Fetch) -> Self {
        Self(Bank::new(SLOTS))
    }

    /// Adds all of a watch or none of it. Adding one twice is the same as adding it once.
    pub fn insert(&mut self, watch: Watch) -> Result<(), DebugError> {
        let length = match watch.kind {
            // The CPU cannot watch reads alone. When refused, gdb watches all accesses instead.
            WatchKind::Read => return Err(DebugError::Unsupported),
            WatchKind::Execute => 1,
            WatchKind::Write | WatchKind::Access => watch.length,
        };
        let longest = watch::aligned_power_of_two;
        self.0.insert(watch, watch::split(Watch { length, ..watch }, ADDRESS_LIMIT, longest)?)
    }

    /// Says whether the watch was there.
    pub fn remove(&mut self, watch: Watch) -> bool {
        self.0.remove(watch)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.watches().next().is_none()
    }

    pub fn watches(&self) -> impl Iterator<Item = Watch> {
        self.0.watches()
    }

    /// The number of slots that can hold watchpoints.
    pub fn capacity(&self) -> usize {
        SLOTS
    }

    /// The requests, in order, that take a thread from `installed` (`None`: unknown) to this state.
    pub fn writes(&self, installed: Option<&Self>) -> Vec<DebugWrite> {
        let write = |register, value| DebugWrite::User { offset: offset(register), value };
        let is_kept =
            |index| installed.is_some_and(|old| old.0.slots()[index] == self.0.slots()[index]);
        let mut writes = Vec::new();
        // The kernel checks a new address against the slot's old length, so a slot that changes is
        // first reset to one byte.
        let kept = self.control(is_kept);
        if installed.map(|old| old.control(|_| true)) != Some(kept) {
            writes.push(write(7, kept));
        }
        for (index, slot) in self.used().filter(|&(index, _)| !is_kept(index)) {
            writes.push(write(index, slot.address));
        }
        let wanted = self.control(|_| true);
        if wanted != kept {
            writes.push(write(7, wanted));
        }
        writes
    }

    /// The watches that caused a SIGTRAP, each with an address inside it. `status` is the word at
    /// [`STATUS_OFFSET`], which alone tells: a step that also hits a watch has a step's `si_code`.
    pub fn hits(&self, status: u64, _si_code: i32, _si_addr: u64, _pc: u64) -> Vec<(Watch, u64)> {
        let hit = |(watch, slots): &(Watch, Vec<usize>)| {
            let &index = slots.iter().find(|&&index| status >> index & 1 == 1)?;
            Some((*watch, self.0.slots()[index]?.address))
        };
        self.0.assignments().iter().filter_map(hit).collect()
    }

    fn used(&self) -> impl Iterator<Item = (usize, Watch)> {
        self.0.slots().iter().enumerate().filter_map(|(index, slot)| Some((index, (*slot)?)))
    }

    /// DR7 with the chosen slots enabled.
    fn control(&self, chosen: impl Fn(usize) -> bool) -> u64 {
        let bits = |(index, slot): (usize, Watch)| {
            let kind = match slot.kind {
                WatchKind::Execute => 0b00,
                WatchKind::Write => 0b01,
                WatchKind::Read | WatchKind::Access => 0b11,
            };
            let length = match slot.length {
                8 => 0b10,
                length => length - 1,
            };
            1 << (2 * index) | (length << 2 | kind) << (16 + 4 * index)
        };
        self.used().filter(|&(index, _)| chosen(index)).map(bits).sum()
    }
}

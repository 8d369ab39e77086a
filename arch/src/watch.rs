//! Hardware breakpoints and watchpoints, and how they share a CPU's few slots.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WatchKind {
    Execute,
    Write,
    Read,
    Access,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Watch {
    pub kind: WatchKind,
    pub address: u64,
    /// In bytes. It means nothing for [`WatchKind::Execute`].
    pub length: u64,
}

/// One ptrace request that changes a thread's debug registers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DebugWrite {
    /// `PTRACE_POKEUSER`.
    User { offset: usize, value: u64 },
    /// `PTRACE_SETREGSET`.
    Set { note: u32, bytes: Vec<u8> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DebugError {
    #[error("too few debug registers are free")]
    NoRoom,
    #[error("the debug registers cannot watch that")]
    Unsupported,
}

/// A bank of slots. A slot holds one piece of a watch, and keeps its index while it is in use.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Bank {
    slots: Vec<Option<Watch>>,
    /// Each watch, with the indices of its slots.
    watches: Vec<(Watch, Vec<usize>)>,
}

impl Bank {
    pub fn new(count: usize) -> Self {
        Self { slots: vec![None; count], watches: Vec::new() }
    }

    pub fn slots(&self) -> &[Option<Watch>] {
        &self.slots
    }

    pub fn watches(&self) -> impl Iterator<Item = Watch> {
        self.watches.iter().map(|(watch, _)| *watch)
    }

    /// Each watch, with the indices of its slots.
    pub fn assignments(&self) -> &[(Watch, Vec<usize>)] {
        &self.watches
    }

    /// Finds a slot for every one of a watch's pieces, or changes nothing.
    pub fn insert(
        &mut self,
        watch: Watch,
        pieces: impl IntoIterator<Item = Watch>,
    ) -> Result<(), DebugError> {
        if self.watches().any(|known| known == watch) {
            return Ok(());
        }
        let mut slots = self.slots.clone();
        let mut used = Vec::new();
        for piece in pieces {
            let find = |wanted| slots.iter().position(|slot| *slot == wanted);
            let index = find(Some(piece)).or_else(|| find(None)).ok_or(DebugError::NoRoom)?;
            slots[index] = Some(piece);
            used.push(index);
        }
        self.slots = slots;
        self.watches.push((watch, used));
        Ok(())
    }

    pub fn remove(&mut self, watch: Watch) -> bool {
        let before = self.watches.len();
        self.watches.retain(|(known, _)| *known != watch);
        for (index, slot) in self.slots.iter_mut().enumerate() {
            if !self.watches.iter().any(|(_, used)| used.contains(&index)) {
                *slot = None;
            }
        }
        self.watches.len() != before
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.slots.len());
    }
}

/// For [`split`]: a slot covers 1, 2, 4 or 8 bytes, aligned to their number.
pub(crate) fn aligned_power_of_two(address: u64, left: u64) -> u64 {
    1 << address.trailing_zeros().min(left.ilog2()).min(3)
}

/// Cuts a watch that must lie below `limit` into pieces. `longest` says how many bytes one slot can
/// cover, given an address and the number of bytes that remain.
pub(crate) fn split(
    watch: Watch,
    limit: u64,
    longest: fn(u64, u64) -> u64,
) -> Result<impl Iterator<Item = Watch>, DebugError> {
    let Watch { kind, mut address, length } = watch;
    let end = address.checked_add(length).filter(|&end| length > 0 && end <= limit);
    let end = end.ok_or(DebugError::Unsupported)?;
    Ok(std::iter::from_fn(move || {
        (address < end).then(|| {
            let piece = Watch { kind, address, length: longest(address, end - address) };
            address += piece.length;
            piece
        })
    }))
}

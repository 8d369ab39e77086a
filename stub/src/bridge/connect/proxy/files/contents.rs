//! One open file's pieces: which there are, which the bridge has, and which to ask for next.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::bridge::connect::store::Store;
use crate::bridge::messages::{MAX_PIECE, Piece, Role, hash};

/// How far a copy is read ahead at most.
const MAX_AHEAD: u64 = 4 << 20;
/// Reads that follow one another for this long are a copy.
const STREAK: u64 = 16 << 10;

pub(super) struct Contents {
    pub(super) size: u64,
    /// By offset.
    slots: BTreeMap<u64, Slot>,
    /// The pieces that the client is expected to read, the first first.
    expected: VecDeque<(Role, u64)>,
    /// The last of the roles that are expected.
    foreseen: Role,
    /// A file on this machine that is known to be the same.
    pub(super) twin: Option<File>,
    /// Where the client's last read ended, and how much it has read in a row.
    streak: (u64, u64),
    /// How far the copy has been planned.
    planned: u64,
}

struct Slot {
    piece: Piece,
    bytes: Vec<u8>,
    /// How much has been asked for. It is `bytes` and what is on its way.
    asked: u32,
}

/// What the stub has to be asked.
#[derive(Debug, PartialEq)]
pub(super) enum Lack {
    Description {
        offset: u64,
        length: u32,
    },
    /// `piece` is the offset of the piece that they belong to.
    Bytes {
        piece: u64,
        offset: u64,
        length: u32,
    },
    /// They have been asked for.
    Patience,
}

impl Slot {
    fn is_whole(&self) -> bool {
        self.bytes.len() == self.piece.length as usize
    }

    fn ask(&mut self, most: u32) -> Lack {
        let length = (self.piece.length - self.asked).min(most);
        let offset = self.piece.offset + u64::from(self.asked);
        self.asked += length;
        if length == 0 {
            Lack::Patience
        } else {
            Lack::Bytes { piece: self.piece.offset, offset, length }
        }
    }
}

impl Contents {
    pub(super) fn new(size: u64) -> Self {
        Self {
            size,
            slots: BTreeMap::new(),
            expected: VecDeque::new(),
            foreseen: Role::Headers,
            twin: None,
            streak: (0, 0),
            planned: 0,
        }
    }

    /// All but the twin, whose pieces are checked as they are read.
    pub(super) fn forget(&mut self) {
        *self = Self { twin: self.twin.take(), ..Self::new(self.size) };
    }

    pub(super) fn describe(&mut self, pieces: Vec<Piece>) {
        let fits = |piece: &Piece| {
            (1..=MAX_PIECE).contains(&piece.length)
                && piece.offset.checked_add(piece.length.into()).is_some_and(|end| end <= self.size)
        };
        for piece in pieces.into_iter().filter(fits) {
            self.slots.entry(piece.offset).or_insert(Slot { piece, bytes: Vec::new(), asked: 0 });
        }
    }

    /// Expects the client to read what it reads of such a file, up to `role`.
    pub(super) fn expect(&mut self, role: Role) {
        self.foreseen = role;
        let slots = self.slots.values().filter(|slot| slot.piece.role <= role);
        self.expected = slots.map(|slot| (slot.piece.role, slot.piece.offset)).collect();
        self.expected.make_contiguous().sort();
    }

    /// Whether the stub would have to send any of what is expected, or nothing is known yet.
    pub(super) fn lacks_any(&self, store: &Store) -> bool {
        self.slots.is_empty() || self.slots.values().any(|slot| !store.has(&slot.piece.hash))
    }

    /// The bytes from `offset` to the end of their piece, or `count` of them.
    pub(super) fn read(
        &mut self,
        offset: u64,
        count: usize,
        store: &Store,
    ) -> Result<Vec<u8>, Lack> {
        let slot = self.slots.range_mut(..=offset).next_back().map(|(_, slot)| slot);
        let Some(slot) = slot.filter(|slot| offset - slot.piece.offset < slot.piece.length.into())
        else {
            return Err(Lack::Description { offset, length: 4 * MAX_PIECE });
        };
        if slot.asked == 0
            && let Some(bytes) =
                from_twin(self.twin.as_ref(), slot.piece).or_else(|| store.get(&slot.piece))
        {
            (slot.asked, slot.bytes) = (slot.piece.length, bytes);
        }
        if !slot.is_whole() {
            return Err(slot.ask(MAX_PIECE));
        }
        let rest = &slot.bytes[(offset - slot.piece.offset) as usize..];
        let bytes = rest[..rest.len().min(count)].to_vec();
        let role = slot.piece.role;
        // gdb goes back and forth among the headers, and reads the rest once.
        if bytes.len() == rest.len() && role != Role::Headers {
            let piece = slot.piece.offset;
            (slot.asked, slot.bytes) = (0, Vec::new());
            self.expected.retain(|&(_, expected)| expected != piece);
        }
        // A table that was expected ends where it was expected to, and is no copy.
        let (count, is_foreseen) = (bytes.len() as u64, role <= self.foreseen);
        self.streak = match self.streak {
            (end, length) if end == offset && !is_foreseen => (end + count, length + count),
            _ => {
                self.planned = 0;
                (offset + count, if is_foreseen { 0 } else { count })
            }
        };
        Ok(bytes)
    }

    /// False if they are not the bytes that were described: the file has changed, or the stub lies.
    pub(super) fn take_bytes(
        &mut self,
        piece: u64,
        bytes: &[u8],
        asked: u32,
        store: &mut Store,
    ) -> bool {
        let Some(slot) = self.slots.get_mut(&piece) else { return true };
        slot.bytes.extend_from_slice(bytes);
        if bytes.len() != asked as usize
            || (slot.is_whole() && hash(&slot.bytes) != slot.piece.hash)
        {
            return false;
        }
        if slot.is_whole() {
            store.put(&slot.piece.hash, &slot.bytes);
        }
        true
    }

    /// How soon the client will want the next thing that it is expected to.
    pub(super) fn urgency(&self) -> Option<Role> {
        (self.planned < self.copy_end())
            .then_some(Role::Headers)
            .or(self.expected.front().map(|&(role, _)| role))
    }

    fn copy_end(&self) -> u64 {
        let (end, length) = self.streak;
        match length {
            ..STREAK => 0,
            _ => end.saturating_add((8 * length).min(MAX_AHEAD)).min(self.size),
        }
    }

    /// The next thing to ask for ahead of the client, of at most `most` bytes. It moves on by one
    /// piece at a time, and gives `Patience` for one that needs nothing.
    pub(super) fn guess(&mut self, most: u32, store: &Store) -> Lack {
        let end = self.copy_end();
        let is_copying = self.planned < end;
        let at = match self.expected.front() {
            _ if is_copying => self.planned.max(self.streak.0),
            Some(&(_, offset)) => offset,
            None => return Lack::Patience,
        };
        let slot = self.slots.range_mut(..=at).next_back().map(|(_, slot)| slot);
        let Some(slot) = slot.filter(|slot| at - slot.piece.offset < slot.piece.length.into())
        else {
            if at >= end {
                self.planned = end;
                return Lack::Patience;
            }
            return Lack::Description { offset: at, length: (end - at).max(1 << 20) as u32 };
        };
        let is_at_hand = slot.asked == 0 && (self.twin.is_some() || store.has(&slot.piece.hash));
        let lack = if is_at_hand { Lack::Patience } else { slot.ask(most) };
        match lack {
            Lack::Patience if is_copying => {
                self.planned = slot.piece.offset + u64::from(slot.piece.length)
            }
            Lack::Patience => _ = self.expected.pop_front(),
            _ => {}
        }
        lack
    }

    pub(super) fn knows(&self, offset: u64) -> bool {
        let last = self.slots.range(..=offset).next_back();
        last.is_some_and(|(start, slot)| offset - start < slot.piece.length.into())
    }

    pub(super) fn position(&self) -> u64 {
        self.streak.0
    }
}

/// The twin may have changed since it was compared.
fn from_twin(twin: Option<&File>, piece: Piece) -> Option<Vec<u8>> {
    let mut bytes = vec![0; piece.length as usize];
    twin?.read_exact_at(&mut bytes, piece.offset).ok()?;
    (hash(&bytes) == piece.hash).then_some(bytes)
}

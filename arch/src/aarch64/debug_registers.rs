//! Hardware breakpoints and watchpoints: two banks, each a register set.

use super::registers::General;
use super::{breakpoint, untag};
use crate::watch::{self, Bank};
use crate::{DebugError, DebugWrite, Fetch, Watch, WatchKind, si_code};

const NT_ARM_HW_BREAK: u32 = 0x402;
const NT_ARM_HW_WATCH: u32 = 0x403;
const HEADER_SIZE: usize = 8;
const MAX_SLOTS: usize = 16;
const ADDRESS_LIMIT: u64 = 1 << 52;
/// The most bytes that one common instruction touches: `st4`, or `dc zva` on most CPUs.
const WIDE_ACCESS: u64 = 64;

/// The `PTRACE_PEEKUSER` offset of the word that says which slots fired. This CPU has none.
pub const STATUS_OFFSET: Option<usize> = DebugRegisters::STATUS_OFFSET;

/// What the debug registers of a process's threads should hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DebugRegisters {
    code: Bank,
    data: Bank,
    /// The kernel holds a 32-bit thread to the rules of a 32-bit CPU.
    is_32_bit: bool,
}

impl DebugRegisters {
    pub const STATUS_OFFSET: Option<usize> = None;

    pub fn probe(fetch: Fetch) -> Self {
        let general = fetch(General::NOTE, General::SIZE).and_then(|set| General::from_bytes(&set));
        let is_32_bit = general.is_some_and(|general| general.is_32_bit());
        let mut bank = |note| {
            let count = fetch(note, HEADER_SIZE).and_then(|header| header.first().copied());
            Bank::new(usize::from(count.unwrap_or(0)).min(MAX_SLOTS))
        };
        Self { code: bank(NT_ARM_HW_BREAK), data: bank(NT_ARM_HW_WATCH), is_32_bit }
    }

    /// Adds all of a watch or none of it. Adding one twice is the same as adding it once.
    pub fn insert(&mut self, watch: Watch) -> Result<(), DebugError> {
        let address = untag(watch.address);
        // A halfword matches the ARM or Thumb instruction that starts there, of whatever length.
        let unit = if self.is_32_bit { 2 } else { breakpoint::ALIGNMENT };
        let (bank, length) = match watch.kind {
            WatchKind::Execute if address.is_multiple_of(unit) => (&mut self.code, unit),
            WatchKind::Execute => return Err(DebugError::Unsupported),
            _ => (&mut self.data, watch.length),
        };
        if bank.slots().is_empty() {
            return Err(DebugError::Unsupported);
        }
        // A slot covers any run of bytes within an aligned doubleword.
        let any_run = |address: u64, left: u64| left.min(8 - address % 8);
        let longest = if self.is_32_bit { watch::aligned_power_of_two } else { any_run };
        bank.insert(
            watch,
            watch::split(Watch { address, length, ..watch }, ADDRESS_LIMIT, longest)?,
        )
    }

    /// Says whether the watch was there.
    pub fn remove(&mut self, watch: Watch) -> bool {
        self.code.remove(watch) || self.data.remove(watch)
    }

    pub fn clear(&mut self) {
        self.code.clear();
        self.data.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.watches().next().is_none()
    }

    pub fn watches(&self) -> impl Iterator<Item = Watch> {
        self.code.watches().chain(self.data.watches())
    }

    /// The number of slots that can hold watchpoints.
    pub fn capacity(&self) -> usize {
        self.data.slots().len()
    }

    /// The requests, in order, that take a thread from `installed` (`None`: unknown) to this state.
    pub fn writes(&self, installed: Option<&Self>) -> Vec<DebugWrite> {
        let code = bank_write(NT_ARM_HW_BREAK, &self.code, installed.map(|old| &old.code));
        let data = bank_write(NT_ARM_HW_WATCH, &self.data, installed.map(|old| &old.data));
        code.into_iter().chain(data).collect()
    }

    /// The watches that may have caused a SIGTRAP, likeliest first, each with an address inside it.
    ///
    /// The CPU names no slot, only some address that the instruction touches, which for a wide
    /// access can lie outside the watched bytes.
    pub fn hits(&self, _status: u64, code: i32, si_addr: u64, pc: u64) -> Vec<(Watch, u64)> {
        if code != si_code::HARDWARE {
            return Vec::new();
        }
        let address = untag(si_addr);
        let at_pc = self.code.watches().filter(|watch| address == pc && untag(watch.address) == pc);
        let breakpoints: Vec<_> = at_pc.map(|watch| (watch, watch.address)).collect();
        if !breakpoints.is_empty() {
            return breakpoints;
        }

        let mut candidates: Vec<_> =
            self.data.watches().map(|w| Candidate::new(w, address)).collect();
        candidates.sort_by_key(Candidate::rank);
        let best = candidates.first().map(Candidate::rank);
        // One store can change several watched values. Naming a write watch in vain does no harm,
        // since the client compares values; naming a read watch in vain would be a false report.
        candidates.retain(|candidate| {
            Some(candidate.rank()) == best
                || candidate.watch.kind == WatchKind::Write && candidate.distance < WIDE_ACCESS
        });
        candidates.into_iter().map(|candidate| (candidate.watch, candidate.nearest)).collect()
    }
}

/// A watch, as seen from the address that the CPU reported.
struct Candidate {
    watch: Watch,
    /// The watched byte that is nearest to the address, with the watch's own tag.
    nearest: u64,
    distance: u64,
    is_below: bool,
}

impl Candidate {
    fn new(watch: Watch, address: u64) -> Self {
        let start = untag(watch.address);
        let nearest = address.clamp(start, start + watch.length - 1);
        Self {
            watch,
            nearest: watch.address + (nearest - start),
            distance: nearest.abs_diff(address),
            is_below: nearest < address,
        }
    }

    /// CPUs mostly report an access's lowest address, so a watch just above it is the better guess.
    fn rank(&self) -> (bool, u64) {
        (self.is_below || self.distance >= WIDE_ACCESS, self.distance)
    }
}

/// The kernel makes a perf event for each slot written, so the write ends at the last that changes.
fn bank_write(note: u32, wanted: &Bank, installed: Option<&Bank>) -> Option<DebugWrite> {
    let slots = wanted.slots();
    let changes =
        |&index: &usize| installed.is_none_or(|old| old.slots().get(index) != slots.get(index));
    let last = (0..slots.len()).rfind(changes)?;
    let mut bytes = vec![0; HEADER_SIZE];
    for slot in &slots[..=last] {
        bytes.extend(slot.map_or([0, 0], encode).into_iter().flat_map(u64::to_le_bytes));
    }
    Some(DebugWrite::Set { note, bytes })
}

/// A slot's address and control words.
fn encode(slot: Watch) -> [u64; 2] {
    const ENABLED_AT_EL0: u64 = 0b101;
    let (alignment, access) = match slot.kind {
        WatchKind::Execute => (4, 0b00),
        WatchKind::Read => (8, 0b01),
        WatchKind::Write => (8, 0b10),
        WatchKind::Access => (8, 0b11),
    };
    let skipped = slot.address % alignment;
    let selected_bytes = ((1 << slot.length) - 1) << skipped;
    [slot.address - skipped, selected_bytes << 5 | access << 3 | ENABLED_AT_EL0]
}

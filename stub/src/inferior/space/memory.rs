//! A process's memory, and the ledger of every byte that the stub has changed in it.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use ferrule_arch::Abi;
use ferrule_arch::native::{self, instructions::MAX_LENGTH};

use super::access::Access;
use super::identity::Identity;
use super::journal::{Change, Scribe};
use super::pages::overlap;
use crate::inferior::{Error, Pid, Result, Tid};
use crate::logging::say;

/// While threads never all stop, a removed patch is remembered for at least this long.
const RETIREMENT: Duration = Duration::from_secs(10);
const FEW_RETIRED: usize = 1024;

#[derive(Clone, Debug)]
struct Patch {
    original: Vec<u8>,
    written: Vec<u8>,
}

impl Patch {
    fn change(&self, address: u64) -> Change {
        Change::Patch { address, original: self.original.clone(), written: self.written.clone() }
    }
}

/// A reason to keep the patches out of memory for a while.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lift {
    /// An untraced process runs in it.
    Vfork,
    /// Nothing runs in it, and the stub might be killed meanwhile.
    Held,
}

pub(crate) struct Memory {
    access: Access,
    patches: BTreeMap<u64, Patch>,
    /// Patches that were removed. A thread may have trapped on one, or a child copied it, just before.
    retired: HashMap<u64, (Patch, Instant)>,
    /// While there is any, the patches are on record but not in memory.
    lifts: Vec<Lift>,
    scribe: Scribe,
    identity: Identity,
    /// Where a system-call instruction was last found.
    syscall_instruction: Option<u64>,
}

impl Memory {
    pub(crate) fn open(tid: Tid, scribe: Scribe) -> Result<Self> {
        Ok(Self {
            access: Access::open(tid)?,
            patches: BTreeMap::new(),
            retired: HashMap::new(),
            lifts: Vec::new(),
            scribe,
            identity: Identity::of(tid)?,
            syscall_instruction: None,
        })
    }

    pub(crate) fn abi(&self) -> &'static Abi {
        self.identity.abi
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Where to record changes for the guardian.
    pub(crate) fn scribe(&mut self) -> &mut Scribe {
        &mut self.scribe
    }

    /// Whether the guardian would have pages to reopen.
    pub(crate) fn has_closed_pages(&self) -> bool {
        self.scribe.has_closed_pages()
    }

    /// The memory of a forked child, with the patches that it really inherited.
    pub(crate) fn fork(&self, child: Tid) -> Result<Self> {
        let mut copy = Self::open(child, self.scribe.successor(Pid(child.0)))?;
        for (&address, (patch, _)) in &self.retired {
            // Bytes that the parent has too are the program's own.
            if copy.holds(address, &patch.written) && self.holds(address, &patch.original) {
                copy.write_raw(address, &patch.original)?;
            }
        }
        copy.syscall_instruction = self.syscall_instruction;
        let inherited = self.patches.iter().filter(|(at, patch)| copy.holds(**at, &patch.written));
        copy.patches = inherited.map(|(&address, patch)| (address, patch.clone())).collect();
        Ok(copy)
    }

    /// Reads what is really there, up to the first byte that cannot be read.
    pub(crate) fn read_raw(&self, address: u64, buffer: &mut [u8]) -> usize {
        self.access.read(address, buffer)
    }

    pub(crate) fn write_raw(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.access.write(address, bytes)
    }

    pub(crate) fn holds(&self, address: u64, bytes: &[u8]) -> bool {
        let mut found = vec![0; bytes.len()];
        self.read_raw(address, &mut found) == bytes.len() && found == bytes
    }

    /// Reads what would be there without the stub, up to the first byte that cannot be read.
    pub(crate) fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        let address = native::untag(address);
        let count = self.read_raw(address, buffer);
        for (&start, patch) in self.patches.range(Self::starts_near(address, count)) {
            if let Some((ours, theirs)) = common(start, patch.written.len(), address, count)
                // The program may have unmapped or rewritten the code since.
                && buffer[theirs.clone()] == patch.written[ours.clone()]
            {
                buffer[theirs].copy_from_slice(&patch.original[ours]);
            }
        }
        count
    }

    /// Up to `length` bytes.
    pub(crate) fn read_some(&self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let count = self.read(address, &mut bytes);
        bytes.truncate(count);
        bytes
    }

    pub(crate) fn read_exact(&self, address: u64, length: usize) -> Result<Vec<u8>> {
        Some(self.read_some(address, length))
            .filter(|b| b.len() == length)
            .ok_or(Error::Memory(address))
    }

    pub(crate) fn array<const N: usize>(&self, address: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        if self.read(address, &mut bytes) == N { Ok(bytes) } else { Err(Error::Memory(address)) }
    }

    pub(crate) fn word(&self, address: u64) -> Result<u64> {
        let mut bytes = [0; 8];
        let size = self.abi().word_size;
        let whole = self.read(address, &mut bytes[..size]) == size;
        whole.then(|| u64::from_le_bytes(bytes)).ok_or(Error::Memory(address))
    }

    /// Finds a system-call instruction to borrow, so that no code need be changed.
    pub(crate) fn syscall_instruction(&mut self, tid: Tid) -> Result<u64> {
        const CHUNK: usize = 1 << 16;
        let Abi { syscall, alignment, .. } = *self.abi();
        if let Some(known) = self.syscall_instruction.filter(|&at| self.holds(at, syscall)) {
            return Ok(known);
        }
        let mut mappings = self.identity.mappings(tid)?;
        mappings.retain(|mapping| mapping.is_fixed_code());
        mappings.sort_by_key(|mapping| mapping.inode != 0);
        let mut code = vec![0; CHUNK];
        self.syscall_instruction = mappings.iter().find_map(|mapping| {
            mapping.range.clone().step_by(CHUNK).find_map(|start| {
                let length = CHUNK.min((mapping.range.end - start) as usize);
                let count = self.read_raw(start, &mut code[..length]);
                let mut hits =
                    memchr::memmem::find_iter(&code[..count], syscall).map(|at| start + at as u64);
                hits.find(|at| at.is_multiple_of(alignment))
            })
        });
        self.syscall_instruction
            .ok_or(Error::Refused("the program has no system-call instruction to borrow"))
    }

    /// Writes under the patches: they stay, and the new bytes appear when they are removed.
    pub(crate) fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let near = self.patches.range(Self::starts_near(address, bytes.len()));
        let live: Vec<u64> = near.map(|(&at, _)| at).filter(|&at| self.is_patched(at)).collect();
        let mut merged = bytes.to_vec();
        for start in live {
            if let Some(patch) = self.patches.get_mut(&start)
                && let Some((ours, theirs)) =
                    common(start, patch.written.len(), address, bytes.len())
            {
                patch.original[ours.clone()].copy_from_slice(&bytes[theirs.clone()]);
                self.scribe.record(&patch.change(start));
                if self.lifts.is_empty() {
                    merged[theirs].copy_from_slice(&patch.written[ours]);
                }
            }
        }
        self.write_raw(address, &merged)
    }

    /// Where a patch that touches these bytes may start.
    pub(crate) fn starts_near(address: u64, length: usize) -> std::ops::Range<u64> {
        address.saturating_sub(MAX_LENGTH as u64)..address.saturating_add(length as u64)
    }

    /// Puts `bytes` at `address`, in place of any earlier patch there.
    pub(crate) fn patch(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        self.unpatch(address);
        let patch =
            Patch { original: self.read_exact(address, bytes.len())?, written: bytes.to_vec() };
        self.scribe.record(&patch.change(address));
        // While patches are lifted, writing what is there shows whether this one could be written.
        let now = if self.lifts.is_empty() { &patch.written } else { &patch.original };
        self.write_raw(address, now).inspect_err(|_| self.scribe.erase(&patch.change(address)))?;
        self.retired.remove(&address);
        self.patches.insert(address, patch);
        Ok(())
    }

    pub(crate) fn unpatch(&mut self, address: u64) {
        let Some(patch) = self.patches.remove(&address) else { return };
        let is_present = self.holds(address, &patch.written);
        let is_gone = !is_present || self.replace(address, &patch.original);
        if is_gone {
            self.scribe.erase(&patch.change(address));
        }
        if is_gone && (is_present || !self.lifts.is_empty()) {
            if self.retired.len() >= FEW_RETIRED && self.retired.len().is_power_of_two() {
                self.retired.retain(|_, (_, since)| since.elapsed() < RETIREMENT);
            }
            self.retired.insert(address, (patch, Instant::now()));
        }
    }

    /// Writes over a patch or under one, which has worked before, and says whether it still does.
    fn replace(&self, address: u64, bytes: &[u8]) -> bool {
        let outcome = self.write_raw(address, bytes);
        if outcome.is_err() && self.read_exact(address, 1).is_ok() {
            say!(
                "Cannot change the breakpoint at {address:#x}: its memory can no longer be written."
            );
        }
        outcome.is_ok()
    }

    pub(crate) fn has_retired_patches(&self) -> bool {
        !self.retired.is_empty()
    }

    /// Call this when every thread has stopped, so that none can have met a removed patch unseen.
    pub(crate) fn forget_retired_patches(&mut self) {
        self.retired.clear();
    }

    /// Whether the patch at `address` is still in place. Unmapping a library takes its patches.
    pub(crate) fn is_patched(&self, address: u64) -> bool {
        self.patches
            .get(&address)
            .is_some_and(|patch| !self.lifts.is_empty() || self.holds(address, &patch.written))
    }

    /// Whether a trap at `address` can only have come from a patch that has since been removed.
    pub(crate) fn was_patched(&self, address: u64) -> bool {
        self.retired.contains_key(&address) && !self.holds(address, self.abi().trap)
    }

    pub(crate) fn is_lifted(&self, reason: Lift) -> bool {
        self.lifts.contains(&reason)
    }

    /// Takes every patch out of memory, or puts them all back.
    pub(crate) fn set_lifted(&mut self, reason: Lift, wanted: bool) {
        let was_lifted = !self.lifts.is_empty();
        self.lifts.retain(|&other| other != reason);
        self.lifts.extend(wanted.then_some(reason));
        let lifted = !self.lifts.is_empty();
        if lifted == was_lifted {
            return;
        }
        for (&address, Patch { original, written }) in &self.patches {
            let (from, to) = if lifted { (written, original) } else { (original, written) };
            if self.holds(address, from) {
                self.replace(address, to);
            }
        }
    }
}

type Indices = std::ops::Range<usize>;

/// The bytes that two spans have in common, as indices into the first and into the second.
fn common(
    first: u64,
    first_length: usize,
    second: u64,
    second_length: usize,
) -> Option<(Indices, Indices)> {
    let span = |start: u64, length: usize| start..start.saturating_add(length as u64);
    let both = overlap(&span(first, first_length), &span(second, second_length))?;
    let within = |start: u64| (both.start - start) as usize..(both.end - start) as usize;
    Some((within(first), within(second)))
}

//! Breakpoints. A site is one patched address, shared by everything that wants to stop there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;
use std::rc::Rc;

use ferrule_arch::{InstructionSet, Jump};
use ferrule_protocol::agent::Program;

use crate::inferior::points::footprint;
use crate::inferior::space::Memory;
use crate::inferior::tracee::Pause;
use crate::inferior::{Error, Result, Tid};

const MAX_SITES: usize = 100_000;

/// What a client's breakpoint does when it is reached.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Trigger {
    /// It fires if there are none, or if any is true.
    pub(crate) conditions: Vec<Program>,
    /// These run in place of stopping.
    pub(crate) commands: Vec<Program>,
    /// The commands go on running after the client has left.
    pub(crate) persistent: bool,
}

impl Trigger {
    /// The memory that its expressions take.
    pub(crate) fn size(&self) -> usize {
        self.conditions.iter().chain(&self.commands).map(footprint).sum()
    }
}

/// Who wants threads to stop at one address.
#[derive(Clone, Default)]
pub(crate) struct Site {
    pub(crate) client: Option<Rc<Trigger>>,
    /// The tracepoints here by index, with their conditions.
    pub(crate) tracepoints: BTreeMap<usize, Option<Program>>,
    /// Threads that the stub itself waits for here, such as at the end of a range step.
    pub(crate) awaited: BTreeSet<Tid>,
    /// That of the code here, if a client has said.
    pub(crate) instruction_set: Option<InstructionSet>,
    /// It is on a stack, where nothing is written: going there faults.
    pub(crate) is_on_stack: bool,
    /// The jump to a compiled condition that stands in place of the trap.
    jump: Option<Jump>,
}

impl Site {
    fn is_wanted(&self) -> bool {
        self.client.is_some() || !self.tracepoints.is_empty() || !self.awaited.is_empty()
    }

    /// The trap that suits the instruction at `address`.
    fn trap(&self, memory: &Memory, address: u64) -> Result<&'static [u8]> {
        if self.is_on_stack {
            return Ok(&[]);
        }
        let set = match (self.instruction_set, memory.abi().instruction_sets) {
            (Some(set), _) | (None, &[set]) => set,
            _ => return Err(Error::Refused("nothing says whether that code is ARM or Thumb")),
        };
        if !address.is_multiple_of(set.alignment()) {
            return Err(Error::Refused("no instruction can start at that address"));
        }
        let code =
            if set == InstructionSet::Thumb { memory.read_some(address, 2) } else { Vec::new() };
        Ok(set.trap(&code))
    }

    pub(crate) fn bytecode_size(&self) -> usize {
        self.client.as_ref().map_or(0, |trigger| trigger.size())
    }

    pub(crate) fn jumps(&self) -> bool {
        self.jump.is_some()
    }

    /// The conditions of which one must hold for anything to happen here, if there are such.
    pub(crate) fn conditions(&self) -> Option<Vec<Program>> {
        let client = self.client.as_ref().map(|client| &client.conditions);
        if !self.awaited.is_empty() || client.is_some_and(Vec::is_empty) {
            return None;
        }
        let client = client.into_iter().flatten().cloned().map(Some);
        client.chain(self.tracepoints.values().cloned()).collect()
    }
}

/// The sites of one address space. Each method leaves memory patched to match.
#[derive(Default)]
pub(crate) struct Sites {
    by_address: BTreeMap<u64, Site>,
    removals: u64,
    bytecode_size: usize,
}

impl Sites {
    pub(crate) fn get(&self, address: u64) -> Option<&Site> {
        self.by_address.get(&address)
    }

    pub(crate) fn within(
        &self,
        range: impl RangeBounds<u64>,
    ) -> impl Iterator<Item = (u64, &Site)> {
        self.by_address.range(range).map(|(&address, site)| (address, site))
    }

    pub(crate) fn len(&self) -> usize {
        self.by_address.len()
    }

    /// A number that changes whenever a site goes.
    pub(crate) fn removals(&self) -> u64 {
        self.removals
    }

    /// The bytes of bytecode that the sites hold for the client.
    pub(crate) fn bytecode_size(&self) -> usize {
        self.bytecode_size
    }

    /// Changes who wants a site.
    pub(crate) fn edit(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
        edit: impl FnOnce(&mut Site),
    ) -> Result<()> {
        let abi = memory.abi();
        self.retract_jumps_over(memory, pause, address, abi.trap.len())?;
        let patched = memory.is_patched(address);
        let old = self.by_address.remove(&address);
        self.bytecode_size -= old.as_ref().map_or(0, Site::bytecode_size);
        let mut site = old.filter(|_| patched).unwrap_or_default();
        edit(&mut site);
        if !site.is_wanted() {
            memory.unpatch(address);
            self.removals += 1;
            return Ok(());
        }
        // A site that is patched keeps its trap, and must not be lost to a failure here.
        let trap = (!patched).then(|| site.trap(memory, address)).transpose()?;
        if self.len() >= MAX_SITES {
            return Err(Error::Limit { what: "breakpoints", limit: MAX_SITES });
        }
        if let Some(trap) = trap {
            memory.patch(address, trap)?;
        }
        self.bytecode_size += site.bytecode_size();
        self.by_address.insert(address, site);
        Ok(())
    }

    pub(crate) fn edit_all(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        edit: impl Fn(&mut Site),
    ) -> Result<()> {
        let addresses: Vec<u64> = self.by_address.keys().copied().collect();
        addresses.into_iter().try_for_each(|address| self.edit(memory, pause, address, &edit))
    }

    /// Puts back the patch of a site after it was lifted.
    pub(crate) fn repatch(&self, memory: &mut Memory, address: u64) -> Result<()> {
        let Some(site) = self.get(address) else { return Ok(()) };
        match &site.jump {
            Some(jump) => memory.patch(address, &jump.bytes),
            None => memory.patch(address, site.trap(memory, address)?),
        }
    }

    /// Replaces a site's trap with a jump, if no other site is in the way.
    pub(crate) fn place_jump(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
        jump: Jump,
    ) -> Result<()> {
        // A short jump borrows the bytes after it, so no other patch may lie there.
        let crowded = self.within(address + 1..address + jump.span as u64).next().is_some();
        if crowded || self.get(address).is_none_or(Site::jumps) {
            return Ok(());
        }
        pause.require()?;
        self.retract_jumps_over(memory, pause, address, jump.bytes.len())?;
        self.by_address.entry(address).and_modify(|site| site.jump = Some(jump));
        self.repatch(memory, address)
    }

    /// Turns back into traps the jumps that depend on these bytes, which are about to change.
    pub(crate) fn retract_jumps_over(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
        length: usize,
    ) -> Result<()> {
        for (&at, site) in self.by_address.range_mut(Memory::starts_near(address, length)) {
            if site.jump.as_ref().is_some_and(|jump| at + jump.span as u64 > address) {
                pause.require()?;
                site.jump = None;
                if memory.is_patched(at) {
                    memory.patch(at, memory.abi().trap)?;
                }
            }
        }
        Ok(())
    }

    /// Forgets the sites whose code has been unmapped, and returns their addresses. gdb does not
    /// remove them after a dlclose.
    pub(crate) fn forget_unmapped(&mut self, memory: &mut Memory) -> Vec<u64> {
        let gone = self.by_address.extract_if(.., |&at, _| !memory.is_patched(at));
        let (gone, sizes): (Vec<u64>, Vec<usize>) =
            gone.map(|(at, site)| (at, site.bytecode_size())).unzip();
        self.bytecode_size -= sizes.iter().sum::<usize>();
        gone.iter().for_each(|&address| memory.unpatch(address));
        self.removals += gone.len() as u64;
        gone
    }

    /// The sites of a forked child, which keeps only the client's.
    pub(crate) fn fork(&self, copy: &mut Memory) -> Result<Self> {
        let mut sites = Self::default();
        for (&address, site) in &self.by_address {
            if site.client.is_some() && copy.is_patched(address) {
                // A jump may lead to a detour that was written after the memory was copied.
                copy.patch(address, site.trap(copy, address)?)?;
                let inherited = Site {
                    client: site.client.clone(),
                    instruction_set: site.instruction_set,
                    is_on_stack: site.is_on_stack,
                    ..Site::default()
                };
                sites.bytecode_size += inherited.bytecode_size();
                sites.by_address.insert(address, inherited);
            } else {
                copy.unpatch(address);
            }
        }
        Ok(sites)
    }
}

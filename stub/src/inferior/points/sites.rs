//! Breakpoints. A site is one patched address, shared by everything that wants to stop there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeBounds};
use std::rc::Rc;

use ferrule_arch::InstructionSet;
use ferrule_arch::native::codegen::Neighbourhood;
use ferrule_protocol::agent::Program;

use crate::inferior::points::footprint;
use crate::inferior::space::{Change, Memory, overlap};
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

/// The patches that send threads from a site to its compiled conditions.
#[derive(Clone)]
pub(crate) struct Jump {
    /// What is written where. The first is at the site, and no longer than its instruction.
    pub(crate) pieces: Vec<(u64, Vec<u8>)>,
    /// The bytes that nothing else may change, not even a breakpoint.
    pub(crate) footprint: Vec<Range<u64>>,
    /// The address of a second jump, to which the first leads.
    pub(crate) hop: Option<u64>,
}

impl Jump {
    /// Where the sites are whose jumps may depend on these bytes.
    fn sites_near(bytes: &Range<u64>) -> Range<u64> {
        let reach = Neighbourhood::SIZE as u64;
        bytes.start.saturating_sub(reach)..bytes.end.saturating_add(reach)
    }

    fn depends_on(&self, bytes: &Range<u64>) -> bool {
        self.footprint.iter().any(|own| overlap(own, bytes).is_some())
    }

    /// What the guardian must know of it, besides its patches.
    fn change(&self) -> Option<Change> {
        let site = self.pieces[0].0;
        (self.pieces.len() > 1).then_some(Change::Route { site, hop: self.hop.unwrap_or(site) })
    }

    /// Takes out all but the piece at the site.
    fn unpatch_rest(&self, memory: &mut Memory) {
        self.pieces[1..].iter().for_each(|(address, _)| memory.unpatch(*address));
        self.change().inspect(|change| memory.scribe().erase(change));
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
            Some(jump) => memory.patch(address, &jump.pieces[0].1),
            None => memory.patch(address, site.trap(memory, address)?),
        }
    }

    /// Whether another site, or its jump, has any of these bytes.
    pub(crate) fn is_crowded(&self, address: u64, footprint: &[Range<u64>]) -> bool {
        footprint.iter().any(|bytes| {
            let mut others = self.within(Jump::sites_near(bytes)).filter(|&(at, _)| at != address);
            others.any(|(at, other)| {
                bytes.contains(&at) || other.jump.as_ref().is_some_and(|it| it.depends_on(bytes))
            })
        })
    }

    /// Replaces a site's trap with a jump, which must not be crowded.
    pub(crate) fn place_jump(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
        jump: Jump,
    ) -> Result<()> {
        pause.require()?;
        let Some(site) = self.by_address.get_mut(&address) else { return Ok(()) };
        jump.change().inspect(|change| memory.scribe().record(change));
        let placed = site
            .jump
            .insert(jump)
            .pieces
            .iter()
            .try_for_each(|(at, bytes)| memory.patch(*at, bytes));
        placed.or_else(|error| self.retract_jump(memory, pause, address).and(Err(error)))
    }

    /// Turns a site's jump, if it has one, back into a trap.
    pub(crate) fn retract_jump(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
    ) -> Result<()> {
        let Some(site) = self.by_address.get_mut(&address).filter(|site| site.jumps()) else {
            return Ok(());
        };
        pause.require()?;
        site.jump.take().inspect(|jump| jump.unpatch_rest(memory));
        if memory.is_patched(address) { memory.patch(address, memory.abi().trap) } else { Ok(()) }
    }

    /// Turns back into traps the jumps that depend on these bytes, which are about to change.
    pub(crate) fn retract_jumps_over(
        &mut self,
        memory: &mut Memory,
        pause: Pause,
        address: u64,
        length: usize,
    ) -> Result<()> {
        let bytes = address..address.saturating_add(length as u64);
        let near = self.within(Jump::sites_near(&bytes));
        let dependent =
            near.filter(|(_, site)| site.jump.as_ref().is_some_and(|it| it.depends_on(&bytes)));
        let dependent: Vec<u64> = dependent.map(|(at, _)| at).collect();
        dependent.into_iter().try_for_each(|at| self.retract_jump(memory, pause, at))
    }

    /// Forgets the sites whose code has been unmapped, and returns their addresses. gdb does not
    /// remove them after a dlclose.
    pub(crate) fn forget_unmapped(&mut self, memory: &mut Memory) -> Vec<u64> {
        let gone = self.by_address.extract_if(.., |&at, _| !memory.is_patched(at));
        let (gone, sites): (Vec<u64>, Vec<Site>) = gone.unzip();
        sites.iter().flat_map(|site| &site.jump).for_each(|jump| jump.unpatch_rest(memory));
        self.bytecode_size -= sites.iter().map(Site::bytecode_size).sum::<usize>();
        gone.iter().for_each(|&address| memory.unpatch(address));
        self.removals += gone.len() as u64;
        gone
    }

    /// The sites of a forked child, which keeps only the client's.
    pub(crate) fn fork(&self, copy: &mut Memory) -> Result<Self> {
        let mut sites = Self::default();
        for (&address, site) in &self.by_address {
            site.jump.iter().for_each(|jump| jump.unpatch_rest(copy));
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

//! Breakpoints. A site is one patched address, shared by everything that wants to stop there.

use std::rc::Rc;

use ferrule_arch::native::breakpoint::{ALIGNMENT, TRAP};
use ferrule_arch::native::codegen::Jump;
use ferrule_protocol::agent::Program;

use super::thread::Visit;
use super::{Engine, Error, Event, Pid, Result, Tid};

pub(super) const MAX_SITES: usize = 100_000;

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

#[derive(Default)]
pub(super) struct Site {
    pub(super) client: Option<Rc<Trigger>>,
    /// The indices of the tracepoints here.
    pub(super) tracepoints: Vec<usize>,
    /// Threads whose range step ends here.
    pub(super) range_exits: Vec<Tid>,
    /// The jump to a compiled condition that stands in place of the trap.
    pub(super) jump: Option<Jump>,
}

impl Site {
    fn is_wanted(&self) -> bool {
        self.client.is_some() || !self.tracepoints.is_empty() || !self.range_exits.is_empty()
    }

    /// The part of the site that a forked child keeps.
    pub(super) fn inherited(&self) -> Option<Self> {
        self.client.clone().map(|client| Self { client: Some(client), ..Self::default() })
    }
}

impl Engine {
    /// Sets a breakpoint, or replaces the trigger of the one that is there.
    pub(crate) fn insert_breakpoint(
        &mut self,
        pid: Pid,
        address: u64,
        trigger: Trigger,
    ) -> Result<()> {
        self.edit_site(pid, address, |site| site.client = Some(Rc::new(trigger)))
    }

    pub(crate) fn remove_breakpoint(&mut self, pid: Pid, address: u64) -> Result<()> {
        let space = self.space(pid)?;
        let unmapped = space.sites.contains_key(&address)
            && space.memory.read_exact(address, TRAP.len()).is_err();
        self.edit_site(pid, address, |site| site.client = None)?;
        if unmapped { Err(Error::Memory(address)) } else { Ok(()) }
    }

    /// Changes who wants a site, and then patches or restores memory to match.
    pub(super) fn edit_site(
        &mut self,
        pid: Pid,
        address: u64,
        edit: impl FnOnce(&mut Site),
    ) -> Result<()> {
        self.retract_jumps_over(pid, address, TRAP.len())?;
        let space = self.space_mut(pid)?;
        let patched = space.memory.is_patched(address);
        let mut site = space.sites.remove(&address).filter(|_| patched).unwrap_or_default();
        edit(&mut site);
        if !site.is_wanted() {
            space.memory.unpatch(address);
            space.areas.may_be_unused = true;
            return Ok(());
        }
        if !address.is_multiple_of(ALIGNMENT) {
            return Err(Error::Refused("no instruction can start at that address"));
        }
        if space.sites.len() >= MAX_SITES {
            return Err(Error::Limit { what: "breakpoints", limit: MAX_SITES });
        }
        if !patched {
            space.memory.patch(address, TRAP)?;
        }
        space.sites.insert(address, site);
        Ok(())
    }

    /// Applies `edit` to every site of the process.
    pub(super) fn edit_sites(&mut self, pid: Pid, edit: impl Fn(&mut Site)) -> Result<()> {
        let addresses: Vec<u64> = self.space(pid)?.sites.keys().copied().collect();
        addresses.into_iter().try_for_each(|address| self.edit_site(pid, address, &edit))
    }

    /// Puts back the patch of a site after it was lifted.
    pub(super) fn repatch(&mut self, pid: Pid, address: u64) -> Result<()> {
        let space = self.space_mut(pid)?;
        let Some(site) = space.sites.get(&address) else { return Ok(()) };
        space.memory.patch(address, site.jump.as_ref().map_or(TRAP, |jump| &jump.bytes))
    }

    /// Forgets the sites whose code has been unmapped. gdb does not remove them after a dlclose.
    pub(super) fn forget_unmapped_sites(&mut self, pid: Pid) -> Result<()> {
        let space = self.space_mut(pid)?;
        for (address, _) in
            space.sites.extract_if(.., |&at, _| !space.memory.is_patched(at)).collect::<Vec<_>>()
        {
            space.memory.unpatch(address);
            space.detours.forget(address);
            space.areas.may_be_unused = true;
        }
        Ok(())
    }

    pub(super) fn client_trigger(
        &self,
        pid: Pid,
        address: u64,
        hardware: bool,
    ) -> Option<Rc<Trigger>> {
        match hardware {
            true => self.processes.get(&pid)?.hardware_triggers.get(&address).cloned(),
            false => self.space(pid).ok()?.sites.get(&address)?.client.clone(),
        }
    }

    /// Whether reaching this address has an effect beyond stopping.
    pub(super) fn records_hits(&self, pid: Pid, address: u64) -> bool {
        let site = self.space(pid).ok().and_then(|space| space.sites.get(&address));
        let mut triggers =
            [false, true].into_iter().filter_map(|kind| self.client_trigger(pid, address, kind));
        site.is_some_and(|site| !site.tracepoints.is_empty())
            || triggers.any(|t| !t.commands.is_empty())
    }

    /// The thread is at a breakpoint, software or hardware, and has not executed its instruction.
    pub(super) fn reached(&mut self, tid: Tid, address: u64) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        thread.visit = Some(Visit::at(address));
        let pid = thread.pid;
        let mut idle = !self.collect_tracepoints(tid, address)?;
        for hardware in [false, true] {
            if let Some(trigger) = self.client_trigger(pid, address, hardware) {
                match self.judge(tid, &trigger.conditions) {
                    Ok(false) => continue,
                    Ok(true) if !trigger.commands.is_empty() => {
                        self.run_commands(tid, &trigger.commands)
                    }
                    // A condition that cannot be evaluated stops the program, as gdb's own would.
                    Ok(true) | Err(_) => {
                        self.raise(tid, Event::Breakpoint { address, hardware })?
                    }
                }
                idle = false;
            }
        }
        if idle {
            self.space_mut(pid)?.detours.count_false_hit(address);
        }
        self.reached_range_exit(tid, address)
    }

    /// Whether the process has breakpoints whose commands outlive the client.
    pub(crate) fn has_persistent_commands(&self, pid: Pid) -> bool {
        let sites = self.space(pid).into_iter().flat_map(|space| space.sites.values());
        sites.filter_map(|site| site.client.as_ref()).any(|trigger| trigger.persistent)
    }
}

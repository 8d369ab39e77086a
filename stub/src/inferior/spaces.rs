//! All that the stub keeps for each process, apart from its threads. Nothing here stops or runs one.

use std::collections::HashMap;
use std::rc::Rc;

use ferrule_arch::{General, Watch};

use super::fast::FastPaths;
use super::points::{Ground, Hardware, Sites, Survey, SyscallFilter, Trigger};
use super::space::{Image, Memory, SpaceId, ThreadLocals};
use super::tracee::{Tracees, fetcher};
use super::{Error, Pid, Result, Tid};

/// The parts that belong to an address space.
pub(super) struct Space {
    pub(super) memory: Memory,
    pub(super) sites: Sites,
    pub(super) fast: FastPaths,
    pub(super) thread_locals: ThreadLocals,
    survey: Survey,
}

impl Space {
    pub(super) fn new(memory: Memory) -> Self {
        let (sites, survey, fast, thread_locals) = Default::default();
        Self { memory, sites, survey, fast, thread_locals }
    }

    /// Those of a forked child.
    pub(super) fn fork(&self, child: Tid) -> Result<Self> {
        let mut memory = self.memory.fork(child)?;
        let sites = self.sites.fork(&mut memory)?;
        Ok(Self { sites, fast: self.fast.fork(), ..Self::new(memory) })
    }

    /// What a trap at this address of the process `pid` would be written into.
    pub(super) fn ground(&mut self, tracees: &Tracees, pid: Pid, address: u64) -> Result<Ground> {
        let image = Image::new(&self.memory, tracees.live_thread(pid)?);
        let threads = std::iter::once_with(|| tracees.tids_of(pid)).flatten();
        let sp = |tid: Tid| {
            Some(General::from_bytes(&fetcher(tid)(General::NOTE, General::SIZE)?)?.sp())
        };
        self.survey.ground(image, &self.memory, address, threads.filter_map(sp))
    }

    pub(super) fn forget_unmapped_sites(&mut self) {
        for address in self.sites.forget_unmapped(&mut self.memory) {
            self.fast.each().for_each(|path| path.at_site_lost(address));
        }
    }
}

/// What the client has asked of a process, rather than of its memory.
#[derive(Default)]
pub(super) struct ProcessPoints {
    pub(super) hardware: Hardware,
    pub(super) syscalls: SyscallFilter,
}

#[derive(Default)]
pub(super) struct Spaces {
    spaces: HashMap<SpaceId, Space>,
    last: SpaceId,
    /// A vfork child has the same space as its parent.
    processes: HashMap<Pid, (SpaceId, ProcessPoints)>,
}

impl Spaces {
    pub(super) fn add(&mut self, space: Space) -> SpaceId {
        self.last = self.last.successor();
        self.spaces.insert(self.last, space);
        self.last
    }

    /// Puts a process in a space, and takes it out of any that it was in.
    pub(super) fn add_process(&mut self, pid: Pid, space: SpaceId, points: ProcessPoints) {
        let old = self.processes.insert(pid, (space, points));
        self.drop_if_unused(old);
    }

    pub(super) fn remove_process(&mut self, pid: Pid) {
        let old = self.processes.remove(&pid);
        self.drop_if_unused(old);
    }

    fn drop_if_unused(&mut self, left: Option<(SpaceId, ProcessPoints)>) {
        if let Some((id, _)) = left
            && self.processes.values().all(|(other, _)| *other != id)
        {
            self.spaces.remove(&id);
        }
    }

    pub(super) fn of(&self, pid: Pid) -> Result<&Space> {
        let space = self.processes.get(&pid).and_then(|(id, _)| self.spaces.get(id));
        space.ok_or(Error::NoProcess(pid))
    }

    pub(super) fn of_mut(&mut self, pid: Pid) -> Result<&mut Space> {
        self.split(pid).map(|(space, _)| space)
    }

    pub(super) fn points(&self, pid: Pid) -> Result<&ProcessPoints> {
        self.processes.get(&pid).map(|(_, points)| points).ok_or(Error::NoProcess(pid))
    }

    pub(super) fn points_mut(&mut self, pid: Pid) -> Result<&mut ProcessPoints> {
        self.split(pid).map(|(_, points)| points)
    }

    /// Both, to use side by side.
    pub(super) fn split(&mut self, pid: Pid) -> Result<(&mut Space, &mut ProcessPoints)> {
        let (id, points) = self.processes.get_mut(&pid).ok_or(Error::NoProcess(pid))?;
        Ok((self.spaces.get_mut(id).ok_or(Error::NoProcess(pid))?, points))
    }

    pub(super) fn client_trigger(
        &self,
        pid: Pid,
        address: u64,
        hardware: bool,
    ) -> Option<Rc<Trigger>> {
        match hardware {
            true => self.points(pid).ok()?.hardware.trigger(address).cloned(),
            false => self.of(pid).ok()?.sites.get(address)?.client.clone(),
        }
    }

    /// Whether the client has a breakpoint of either kind here.
    pub(super) fn has_breakpoint(&self, pid: Pid, address: u64) -> bool {
        [false, true].into_iter().any(|kind| self.client_trigger(pid, address, kind).is_some())
    }

    /// Whether reaching this address has an effect beyond stopping.
    pub(super) fn records_hits(&self, pid: Pid, address: u64) -> bool {
        let Ok(Space { sites, fast, .. }) = self.of(pid) else { return false };
        let mut triggers =
            [false, true].into_iter().filter_map(|kind| self.client_trigger(pid, address, kind));
        sites.get(address).is_some_and(|site| !site.tracepoints.is_empty())
            || fast.conditions.filters.counts_at(address)
            || triggers.any(|trigger| !trigger.commands.is_empty())
    }

    pub(super) fn is_watching(&self, pid: Pid, watch: Watch) -> bool {
        self.points(pid).is_ok_and(|points| points.hardware.watches().any(|known| known == watch))
            || self.of(pid).is_ok_and(|it| it.fast.pages.watches().any(|known| known == watch))
    }

    /// What the user should be told of slow breakpoints.
    pub(super) fn take_advice(&mut self) -> String {
        self.spaces.values_mut().map(|space| space.fast.conditions.take_advice()).collect()
    }
}

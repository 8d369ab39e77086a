//! What can be read of a process without disturbing it.

use std::ops::RangeInclusive;

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::{Abi, WatchKind, native};

use crate::host::{self, maps::Mapping};
use crate::inferior::fast::NOT_64_BIT;
use crate::inferior::points::Mechanism;
use crate::inferior::space::{Image, tags};
use crate::inferior::spaces::Space;
use crate::inferior::tracee::{Origin, fetcher};
use crate::inferior::{Engine, Error, Library, Pid, Result, Tid};

pub(crate) struct ProcessView<'a> {
    pub(super) engine: &'a Engine,
    pub(super) pid: Pid,
}

impl ProcessView<'_> {
    /// A thread through which to read the process's files in /proc: a dead leader's are empty.
    pub(crate) fn live_thread(&self) -> Result<Tid> {
        let Self { engine, pid } = *self;
        engine.snapshot_of(pid).map_or_else(|| engine.tracees.live_thread(pid), |it| Ok(it.source))
    }

    pub(crate) fn abi(&self) -> Result<&'static Abi> {
        Ok(self.engine.tracees.process(self.pid)?.abi())
    }

    pub(crate) fn was_attached(&self) -> Result<bool> {
        Ok(self.engine.tracees.process(self.pid)?.origin() == Origin::Attached)
    }

    /// Reads the program's own bytes, and says how many. Reading none is an error.
    pub(crate) fn read_memory(&self, address: u64, buffer: &mut [u8]) -> Result<usize> {
        let Self { engine, pid } = *self;
        let count = engine.spaces.of(pid)?.memory.read(address, buffer);
        engine.replay.show_memory(pid, address, &mut buffer[..count]);
        match count {
            0 if !buffer.is_empty() => Err(Error::Memory(address)),
            count => Ok(count),
        }
    }

    /// Whether the address lies in a mapping that has memory tags.
    pub(crate) fn is_tagged(&self, address: u64) -> Result<bool> {
        let ranges = tags::tagged_ranges(self.live_thread()?)?;
        Ok(ranges.iter().any(|range| range.contains(&native::untag(address))))
    }

    pub(crate) fn read_tags(&self, address: u64, length: u64) -> Result<Vec<u8>> {
        tags::read(self.engine.tracees.stopped_thread(self.pid)?, address, length)
    }

    pub(crate) fn mappings(&self) -> Result<Vec<Mapping>> {
        let Self { engine, pid } = *self;
        match engine.snapshot_of(pid) {
            Some(portrait) => Ok(portrait.regions.iter().map(|it| it.mapping.clone()).collect()),
            None => self.image()?.mappings(),
        }
    }

    pub(crate) fn auxv(&self) -> Result<Vec<u8>> {
        Ok(self.engine.spaces.of(self.pid)?.memory.identity().auxv().to_vec())
    }

    /// The path of any process's executable, traced or not.
    pub(crate) fn executable(&self) -> Result<Vec<u8>> {
        let pid = self.pid;
        host::path_of_executable(self.live_thread().unwrap_or(pid.leader()).0).or_else(|error| {
            let known = self
                .engine
                .spaces
                .of(pid)
                .ok()
                .and_then(|space| space.memory.identity().executable());
            known.map(<[u8]>::to_vec).ok_or(error.into())
        })
    }

    /// The modules from `start` on, whose predecessor is `previous`.
    pub(crate) fn libraries_from(
        &self,
        namespace: u64,
        start: u64,
        previous: u64,
    ) -> Result<Vec<Library>> {
        self.image()?.libraries_from(namespace, start, previous)
    }

    /// Bytecode for the address of a thread-local variable, in the library that has the address `module`.
    pub(crate) fn thread_local_code(&self, module: u64, offset: u64) -> Result<Vec<u8>> {
        let space = self.engine.spaces.of(self.pid)?;
        space.thread_locals.bytecode(self.image()?, module, offset)
    }

    pub(crate) fn mechanisms(&self, addresses: RangeInclusive<u64>) -> Result<Vec<Mechanism>> {
        let pid = self.pid;
        let Space { sites, fast, .. } = self.engine.spaces.of(pid)?;
        let sites = sites
            .within(addresses.clone())
            .filter(|(_, site)| site.client.is_some() || !site.tracepoints.is_empty())
            .map(|(address, site)| fast.conditions.mechanism(address, site, self.engine.tuning));
        let is_32_bit = self.abi()?.is_32_bit();
        let sites = sites.map(|mechanism| match mechanism.reason {
            Some(_) if is_32_bit => Mechanism { reason: Some(NOT_64_BIT.into()), ..mechanism },
            _ => mechanism,
        });
        let registers = &self.engine.spaces.points(pid)?.hardware;
        let hardware = registers.watches().map(|watch| {
            let stands_in = watch.kind == WatchKind::Execute && registers.stands_in(watch.address);
            let reason = stands_in.then(|| "this code cannot be written".into());
            Mechanism::of_watch(watch, "debug register", reason)
        });
        let watches = hardware.chain(fast.pages.mechanisms());
        let watches = watches.map(|watch| fast.conditions.with_hits(watch));
        Ok(sites.chain(watches.filter(|it| addresses.contains(&it.address))).collect())
    }

    pub(crate) fn watchpoint_slots(&self) -> Result<usize> {
        Ok(DebugRegisters::probe(&mut fetcher(self.engine.tracees.stopped_thread(self.pid)?))
            .capacity())
    }

    /// Whether it has breakpoints whose commands outlive the client.
    pub(crate) fn has_persistent_commands(&self) -> bool {
        let sites = self.engine.spaces.of(self.pid).into_iter().flat_map(|it| it.sites.within(..));
        sites.filter_map(|(_, site)| site.client.as_ref()).any(|trigger| trigger.persistent)
    }

    pub(super) fn image(&self) -> Result<Image<'_>> {
        Ok(Image::new(&self.engine.spaces.of(self.pid)?.memory, self.live_thread()?))
    }
}

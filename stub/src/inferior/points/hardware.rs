//! Hardware breakpoints and watchpoints. They belong to a process, and are copied to each of its
//! threads as it is resumed.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::{Watch, WatchKind};

use super::Trigger;
use crate::inferior::Result;
use crate::inferior::space::Scribe;
use crate::inferior::tracee::{Thread, fetcher};

pub(crate) fn breakpoint(address: u64) -> Watch {
    Watch { kind: WatchKind::Execute, address, length: 1 }
}

#[derive(Clone, Default)]
pub(crate) struct Hardware {
    /// What every thread's debug registers should hold. Probed when first needed.
    wanted: Option<DebugRegisters>,
    /// The conditions and commands of the breakpoints, by address.
    triggers: BTreeMap<u64, Rc<Trigger>>,
    /// The breakpoints that were asked for as traps, in code that cannot be written.
    stand_ins: BTreeSet<u64>,
}

impl Hardware {
    pub(crate) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.wanted.iter().flat_map(|wanted| wanted.watches())
    }

    pub(crate) fn trigger(&self, address: u64) -> Option<&Rc<Trigger>> {
        self.triggers.get(&address)
    }

    pub(crate) fn set_trigger(&mut self, address: u64, trigger: Rc<Trigger>) {
        self.triggers.insert(address, trigger);
    }

    pub(crate) fn note_stand_in(&mut self, address: u64) {
        self.stand_ins.insert(address);
    }

    pub(crate) fn stands_in(&self, address: u64) -> bool {
        self.stand_ins.contains(&address)
    }

    /// Adds a watch, and tries it on a stopped thread: only the kernel knows whether it takes the
    /// address, and whether perf holds the registers.
    pub(crate) fn insert(
        &mut self,
        watch: Watch,
        thread: &mut Thread,
        scribe: &mut Scribe,
    ) -> Result<()> {
        let probe = || DebugRegisters::probe(&mut fetcher(thread.tid()));
        self.wanted.get_or_insert_with(probe).insert(watch)?;
        let installed = self.install(thread, None, scribe);
        if installed.is_err() {
            self.remove(watch);
            self.install(thread, None, scribe)?;
        }
        installed
    }

    /// Says whether the watch was there. Running threads may keep it for now: a hit on it is
    /// dropped, and they are then updated.
    pub(crate) fn remove(&mut self, watch: Watch) -> bool {
        if watch.kind == WatchKind::Execute {
            self.triggers.remove(&watch.address);
            self.stand_ins.remove(&watch.address);
        }
        self.wanted.as_mut().is_some_and(|wanted| wanted.remove(watch))
    }

    pub(crate) fn clear(&mut self) {
        self.triggers.clear();
        self.stand_ins.clear();
        self.wanted.iter_mut().for_each(DebugRegisters::clear);
    }

    /// The write watchpoints whose removal would make room for `watch`, if any would.
    pub(crate) fn evictions_for(&self, watch: Watch) -> Option<Vec<Watch>> {
        let mut trial = self.wanted.clone()?;
        let mut writes: Vec<_> = self.watches().filter(|it| it.kind == WatchKind::Write).collect();
        let last = writes.iter().position(|&it| trial.remove(it) && trial.insert(watch).is_ok())?;
        writes.truncate(last + 1);
        Some(writes)
    }

    /// Brings a stopped thread's debug registers up to date, leaving out a breakpoint at `skip`.
    pub(crate) fn install(
        &self,
        thread: &mut Thread,
        skip: Option<u64>,
        scribe: &mut Scribe,
    ) -> Result<()> {
        let Some(wanted) = &self.wanted else { return Ok(()) };
        let Some(address) = skip else { return thread.install_debug_registers(wanted, scribe) };
        let mut wanted = wanted.clone();
        wanted.remove(breakpoint(address));
        thread.install_debug_registers(&wanted, scribe)
    }
}

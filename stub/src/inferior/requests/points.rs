//! Setting and removing a process's breakpoints, watchpoints, catchpoints and filters.

use std::collections::BTreeMap;
use std::rc::Rc;

use ferrule_arch::{DebugError, Watch, WatchKind};

use crate::inferior::points::{Ground, Site, breakpoint};
use crate::inferior::spaces::Space;
use crate::inferior::tracee::Thread;
use crate::inferior::{Allowance, Engine, Error, Filter, Pid, Result, SyscallFilter, Trigger};

/// For the conditions and commands of one process's breakpoints.
const MAX_BYTECODE: usize = 16 << 20;

fn check_bytecode_size(size: usize) -> Result<()> {
    let limit = Error::Limit { what: "bytes of conditions and commands", limit: MAX_BYTECODE };
    if size > MAX_BYTECODE { Err(limit) } else { Ok(()) }
}

/// All the filters of a process.
#[derive(Default)]
pub(crate) struct FilterSet {
    /// The user has just resumed the program.
    pub(crate) is_new_command: bool,
    pub(crate) breakpoints: BTreeMap<u64, Filter>,
    /// By address and length.
    pub(crate) watchpoints: BTreeMap<(u64, u64), Filter>,
}

pub(crate) struct PointEditor<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) pid: Pid,
}

impl PointEditor<'_> {
    /// Sets a breakpoint, or replaces the trigger of the one that is there. `kind` is the client's,
    /// and tells ARM from Thumb.
    pub(crate) fn insert_breakpoint(
        &mut self,
        address: u64,
        kind: usize,
        trigger: Trigger,
    ) -> Result<()> {
        let pid = self.pid;
        let sites = &self.engine.spaces.of(pid)?.sites;
        let others = sites.bytecode_size() - sites.get(address).map_or(0, Site::bytecode_size);
        check_bytecode_size(others + trigger.size())?;
        let (trigger, set) =
            (Rc::new(trigger), self.engine.process(pid).abi()?.instruction_set_of_kind(kind));
        let ground = self.engine.spaces.of_mut(pid)?.ground(&self.engine.tracees, pid, address)?;
        if let Ground::Forbidden(reason) = ground {
            self.insert_with_priority(breakpoint(address)).map_err(|_| Error::Refused(reason))?;
            let hardware = &mut self.engine.spaces.points_mut(pid)?.hardware;
            hardware.set_trigger(address, trigger);
            hardware.note_stand_in(address);
            return Ok(());
        }
        self.engine.edit_site(pid, address, |site| {
            (site.client, site.instruction_set) = (Some(trigger.clone()), set);
            site.is_on_stack = ground == Ground::Stack;
        })
    }

    pub(crate) fn remove_breakpoint(&mut self, address: u64) -> Result<()> {
        let pid = self.pid;
        if self.engine.spaces.points(pid)?.hardware.stands_in(address) {
            return self.remove_hardware_breakpoint(address);
        }
        let Space { memory, sites, .. } = self.engine.spaces.of(pid)?;
        let unmapped = sites.get(address).is_some() && memory.read_exact(address, 1).is_err();
        self.engine.edit_site(pid, address, |site| site.client = None)?;
        if unmapped { Err(Error::Memory(address)) } else { Ok(()) }
    }

    pub(crate) fn insert_hardware_breakpoint(
        &mut self,
        address: u64,
        trigger: Trigger,
    ) -> Result<()> {
        let pid = self.pid;
        check_bytecode_size(trigger.size())?;
        self.insert_with_priority(breakpoint(address))?;
        self.engine
            .spaces
            .points_mut(pid)
            .map(|points| points.hardware.set_trigger(address, Rc::new(trigger)))
    }

    pub(crate) fn remove_hardware_breakpoint(&mut self, address: u64) -> Result<()> {
        self.remove_watchpoint(breakpoint(address))
    }

    /// Watches memory with the debug registers, or through its pages if they cannot.
    pub(crate) fn insert_watchpoint(&mut self, watch: Watch) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        if watch.length == 0 || watch.address.checked_add(watch.length).is_none() {
            return Err(Error::Refused("that is not a range of memory"));
        }
        if engine.spaces.is_watching(pid, watch) {
            return Ok(());
        }
        // A protected page shows that a read happened, but not exactly which bytes it took.
        if watch.kind != WatchKind::Write || !engine.tuning.page_watchpoints {
            return self.insert_with_priority(watch);
        }
        self.insert_in_debug_registers(watch).or_else(|_| self.insert_in_pages(watch))
    }

    /// Inserts what only the debug registers can do, moving write watchpoints to pages to make room.
    fn insert_with_priority(&mut self, watch: Watch) -> Result<()> {
        let pid = self.pid;
        let outcome = self.insert_in_debug_registers(watch);
        let no_room = matches!(outcome, Err(Error::DebugRegisters(DebugError::NoRoom)));
        if !no_room || !self.engine.tuning.page_watchpoints {
            return outcome;
        }
        let Some(evicted) = self.engine.spaces.points(pid)?.hardware.evictions_for(watch) else {
            return outcome;
        };
        for moved in evicted {
            self.insert_in_pages(moved)?;
            self.engine.spaces.points_mut(pid)?.hardware.remove(moved);
        }
        self.insert_in_debug_registers(watch)
    }

    fn insert_in_debug_registers(&mut self, watch: Watch) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        engine.halt(&engine.tracees.tids_of(pid));
        let (space, points) = engine.spaces.split(pid)?;
        let thread = engine.tracees.thread_mut(engine.tracees.stopped_thread(pid)?)?;
        points.hardware.insert(watch, thread, space.memory.scribe())
    }

    fn insert_in_pages(&mut self, watch: Watch) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        if engine.process(pid).abi()?.is_32_bit() {
            return Err(Error::Refused(
                "too few debug registers are free, and a 32-bit program's pages cannot be watched",
            ));
        }
        // Threads that are in a system call are stopped too: it may be about to write here.
        engine.halt(&engine.tracees.sharers(pid).map(Thread::tid).collect::<Vec<_>>());
        let Space { memory, fast, .. } = engine.spaces.of_mut(pid)?;
        fast.pages.insert(memory, watch)
    }

    pub(crate) fn remove_watchpoint(&mut self, watch: Watch) -> Result<()> {
        let (space, points) = self.engine.spaces.split(self.pid)?;
        if !points.hardware.remove(watch) {
            space.fast.pages.remove(watch);
        }
        Ok(())
    }

    pub(crate) fn catch_syscalls(&mut self, filter: SyscallFilter) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        if !matches!(filter, SyscallFilter::None) {
            // Only a thread that is resumed afresh stops at system calls.
            engine.pause(pid);
        }
        engine.spaces.points_mut(pid).map(|points| points.syscalls = filter)
    }

    pub(crate) fn set_filters(&mut self, set: FilterSet) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        let mut held = engine.tracees.tids_of(pid);
        // Only a thread that the user has seen stop can be about to start on a new command.
        held.retain(|&tid| {
            set.is_new_command && engine.tracees.is_stopped(tid) && !engine.is_resumed(tid)
        });
        engine.in_scene(pid, |scene, fast| {
            fast.conditions.set_filters(scene, &set.breakpoints, &held)
        })?;
        engine.spaces.of_mut(pid).map(|space| space.fast.conditions.writes.replace(set.watchpoints))
    }

    /// Ends the allowance that a filter's counter has, and gives it another.
    pub(crate) fn allow_skips(&mut self, counter: u32, new: Option<Rc<Allowance>>) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        engine.in_scene(pid, |scene, fast| fast.conditions.allow_skips(scene, counter, new.clone()))
    }
}

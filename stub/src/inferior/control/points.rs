//! The client's requests to set and remove breakpoints, watchpoints, catchpoints and tracepoints.

use std::ops::RangeInclusive;
use std::rc::Rc;

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::{DebugError, General, Watch, WatchKind};

use super::{Engine, Space};
use crate::inferior::fast::NOT_64_BIT;
use crate::inferior::points::trace::Status;
use crate::inferior::points::{Ground, Mechanism, Site, breakpoint};
use crate::inferior::space::Image;
use crate::inferior::tracee::{Thread, fetcher};
use crate::inferior::{Error, Pid, Result, SyscallFilter, Tid, Trigger};

/// For the conditions and commands of one process's breakpoints.
const MAX_BYTECODE: usize = 16 << 20;

fn check_bytecode_size(size: usize) -> Result<()> {
    let limit = Error::Limit { what: "bytes of conditions and commands", limit: MAX_BYTECODE };
    if size > MAX_BYTECODE { Err(limit) } else { Ok(()) }
}

impl Engine {
    /// Sets a breakpoint, or replaces the trigger of the one that is there. `kind` is the client's,
    /// and tells ARM from Thumb.
    pub(crate) fn insert_breakpoint(
        &mut self,
        pid: Pid,
        address: u64,
        kind: usize,
        trigger: Trigger,
    ) -> Result<()> {
        let sites = &self.space(pid)?.sites;
        let others = sites.bytecode_size() - sites.get(address).map_or(0, Site::bytecode_size);
        check_bytecode_size(others + trigger.size())?;
        let (trigger, set) = (Rc::new(trigger), self.abi(pid)?.instruction_set_of_kind(kind));
        let ground = self.ground(pid, address)?;
        if let Ground::Forbidden(reason) = ground {
            self.insert_with_priority(pid, breakpoint(address))
                .map_err(|_| Error::Refused(reason))?;
            let hardware = &mut self.split(pid)?.2.hardware;
            hardware.set_trigger(address, trigger);
            hardware.note_stand_in(address);
            return Ok(());
        }
        self.edit_site(pid, address, |site| {
            (site.client, site.instruction_set) = (Some(trigger.clone()), set);
            site.is_on_stack = ground == Ground::Stack;
        })
    }

    pub(super) fn ground(&mut self, pid: Pid, address: u64) -> Result<Ground> {
        let (tracees, Space { memory, survey, .. }, _) = self.split(pid)?;
        let image = Image::new(memory, tracees.live_thread(pid)?);
        let threads = std::iter::once_with(|| tracees.tids_of(pid)).flatten();
        let sp = |tid: Tid| {
            Some(General::from_bytes(&fetcher(tid)(General::NOTE, General::SIZE)?)?.sp())
        };
        survey.ground(image, memory, address, threads.filter_map(sp))
    }

    pub(crate) fn remove_breakpoint(&mut self, pid: Pid, address: u64) -> Result<()> {
        if self.points(pid)?.hardware.stands_in(address) {
            return self.remove_hardware_breakpoint(pid, address);
        }
        let Space { memory, sites, .. } = self.space(pid)?;
        let unmapped = sites.get(address).is_some() && memory.read_exact(address, 1).is_err();
        self.edit_site(pid, address, |site| site.client = None)?;
        if unmapped { Err(Error::Memory(address)) } else { Ok(()) }
    }

    pub(super) fn edit_site(
        &mut self,
        pid: Pid,
        address: u64,
        edit: impl Fn(&mut Site),
    ) -> Result<()> {
        self.make_writable(pid);
        self.in_scene(pid, |scene, _| scene.edit_site(address, &edit))
    }

    pub(super) fn edit_sites(&mut self, pid: Pid, edit: impl Fn(&mut Site)) -> Result<()> {
        self.make_writable(pid);
        self.in_scene(pid, |scene, _| scene.sites.edit_all(scene.memory, scene.pause, &edit))
    }

    pub(super) fn forget_unmapped_sites(&mut self, pid: Pid) -> Result<()> {
        let Space { memory, sites, fast, .. } = self.space_mut(pid)?;
        for address in sites.forget_unmapped(memory) {
            fast.each().for_each(|path| path.at_site_lost(address));
        }
        Ok(())
    }

    /// Whether the process has breakpoints whose commands outlive the client.
    pub(crate) fn has_persistent_commands(&self, pid: Pid) -> bool {
        let sites = self.space(pid).into_iter().flat_map(|space| space.sites.within(..));
        sites.filter_map(|(_, site)| site.client.as_ref()).any(|trigger| trigger.persistent)
    }

    pub(crate) fn insert_hardware_breakpoint(
        &mut self,
        pid: Pid,
        address: u64,
        trigger: Trigger,
    ) -> Result<()> {
        check_bytecode_size(trigger.size())?;
        self.insert_with_priority(pid, breakpoint(address))?;
        self.split(pid).map(|(.., points)| points.hardware.set_trigger(address, Rc::new(trigger)))
    }

    pub(crate) fn remove_hardware_breakpoint(&mut self, pid: Pid, address: u64) -> Result<()> {
        self.remove_watchpoint(pid, breakpoint(address))
    }

    /// Watches memory with the debug registers, or through its pages if they cannot.
    pub(crate) fn insert_watchpoint(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        if watch.length == 0 || watch.address.checked_add(watch.length).is_none() {
            return Err(Error::Refused("that is not a range of memory"));
        }
        if self.is_watching(pid, watch) {
            return Ok(());
        }
        // A protected page shows that a read happened, but not exactly which bytes it took.
        if watch.kind != WatchKind::Write || !self.tuning.page_watchpoints {
            return self.insert_with_priority(pid, watch);
        }
        self.insert_in_debug_registers(pid, watch).or_else(|_| self.insert_in_pages(pid, watch))
    }

    /// Inserts what only the debug registers can do, moving write watchpoints to pages to make room.
    fn insert_with_priority(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        let outcome = self.insert_in_debug_registers(pid, watch);
        let no_room = matches!(outcome, Err(Error::DebugRegisters(DebugError::NoRoom)));
        if !no_room || !self.tuning.page_watchpoints {
            return outcome;
        }
        let Some(evicted) = self.points(pid)?.hardware.evictions_for(watch) else { return outcome };
        for moved in evicted {
            self.insert_in_pages(pid, moved)?;
            self.split(pid)?.2.hardware.remove(moved);
        }
        self.insert_in_debug_registers(pid, watch)
    }

    fn insert_in_debug_registers(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        self.halt(&self.tracees.tids_of(pid));
        let (tracees, space, points) = self.split(pid)?;
        let thread = tracees.thread_mut(tracees.stopped_thread(pid)?)?;
        points.hardware.insert(watch, thread, space.memory.scribe())
    }

    fn insert_in_pages(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        if self.abi(pid)?.is_32_bit() {
            return Err(Error::Refused(
                "too few debug registers are free, and a 32-bit program's pages cannot be watched",
            ));
        }
        // Threads that are in a system call are stopped too: it may be about to write here.
        self.halt(&self.tracees.sharers(pid).map(Thread::tid).collect::<Vec<_>>());
        let Space { memory, fast, .. } = self.space_mut(pid)?;
        fast.pages.insert(memory, watch)
    }

    pub(crate) fn remove_watchpoint(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        let (_, space, points) = self.split(pid)?;
        if !points.hardware.remove(watch) {
            space.fast.pages.remove(watch);
        }
        Ok(())
    }

    pub(super) fn is_watching(&self, pid: Pid, watch: Watch) -> bool {
        self.points(pid).is_ok_and(|points| points.hardware.watches().any(|known| known == watch))
            || self.space(pid).is_ok_and(|it| it.fast.pages.watches().any(|known| known == watch))
    }

    pub(crate) fn watchpoint_slots(&self, pid: Pid) -> Result<usize> {
        Ok(DebugRegisters::probe(&mut fetcher(self.tracees.stopped_thread(pid)?)).capacity())
    }

    pub(crate) fn catch_syscalls(&mut self, pid: Pid, filter: SyscallFilter) -> Result<()> {
        if !matches!(filter, SyscallFilter::None) {
            // Only a thread that is resumed afresh stops at system calls.
            self.pause(pid);
        }
        self.split(pid).map(|(.., points)| points.syscalls = filter)
    }

    pub(crate) fn mechanisms(
        &self,
        pid: Pid,
        addresses: RangeInclusive<u64>,
    ) -> Result<Vec<Mechanism>> {
        let Space { sites, fast, .. } = self.space(pid)?;
        let sites = sites
            .within(addresses.clone())
            .filter(|(_, site)| site.client.is_some() || !site.tracepoints.is_empty())
            .map(|(address, site)| fast.conditions.mechanism(address, site, self.tuning));
        let is_32_bit = self.abi(pid)?.is_32_bit();
        let sites = sites.map(|mechanism| match mechanism.reason {
            Some(_) if is_32_bit => Mechanism { reason: Some(NOT_64_BIT.into()), ..mechanism },
            _ => mechanism,
        });
        let registers = &self.points(pid)?.hardware;
        let hardware = registers.watches().map(|watch| {
            let stands_in = watch.kind == WatchKind::Execute && registers.stands_in(watch.address);
            let reason = stands_in.then(|| "this code cannot be written".into());
            Mechanism::of_watch(watch, "debug register", reason)
        });
        let watches = hardware.chain(fast.pages.mechanisms());
        let watches = watches.map(|watch| fast.conditions.with_hits(watch));
        Ok(sites.chain(watches.filter(|it| addresses.contains(&it.address))).collect())
    }

    /// Ends any experiment, and forgets its tracepoints, variables and frames.
    pub(crate) fn reset_tracing(&mut self) {
        self.tracer.stop(Status::NotRun);
        self.disarm_spent_tracepoints();
        self.tracer.reset();
    }

    pub(crate) fn start_tracing(&mut self, pid: Pid) -> Result<()> {
        self.tracer.stop(Status::Stopped);
        self.disarm_spent_tracepoints();
        self.tracer.start(pid);
        let armed = (0..self.tracer.tracepoints.len()).try_for_each(|it| self.arm_tracepoint(it));
        armed.inspect_err(|_| self.tracer.stop(Status::NotRun))
    }

    /// Puts a tracepoint in the program or takes it out, as it is enabled, if an experiment is running.
    pub(crate) fn arm_tracepoint(&mut self, index: usize) -> Result<()> {
        let Status::Running(pid) = self.tracer.status else { return Ok(()) };
        let (address, edit) = self.tracer.arming(index);
        if self.ground(pid, address)? != Ground::Code {
            return Err(Error::Refused("a tracepoint must be in the program's own code"));
        }
        self.edit_site(pid, address, edit)
    }

    /// Takes the tracepoints of an experiment that has ended out of the program.
    pub(super) fn disarm_spent_tracepoints(&mut self) {
        if let Some(pid) = self.tracer.take_spent() {
            // It fails only if the process has gone.
            let _ = self.edit_sites(pid, |site| site.tracepoints.clear());
        }
    }
}

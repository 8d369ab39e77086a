//! Hardware breakpoints and watchpoints. They belong to a process, and are copied to each of its
//! threads as it is resumed.

use std::rc::Rc;

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::{DebugError, DebugWrite, Watch, WatchKind};
use nix::sys::ptrace::{read_user, write_user};

use super::registers::fetcher;
use super::signals::SignalInfo;
use super::{Engine, Error, Pid, Result, Tid, Trigger};
use crate::sys::ptrace;

fn breakpoint(address: u64) -> Watch {
    Watch { kind: WatchKind::Execute, address, length: 1 }
}

/// Takes a stopped thread's debug registers from `installed`, which may be unknown, to `wanted`.
pub(super) fn write_debug_registers(
    tid: Tid,
    wanted: &DebugRegisters,
    installed: Option<&DebugRegisters>,
) -> nix::Result<()> {
    wanted.writes(installed).into_iter().try_for_each(|write| match write {
        DebugWrite::User { offset, value } => write_user(tid.nix(), offset as _, value as _),
        DebugWrite::Set { note, bytes } => ptrace::set_register_set(tid.0, note, &bytes),
    })
}

impl Engine {
    pub(crate) fn insert_hardware_breakpoint(
        &mut self,
        pid: Pid,
        address: u64,
        trigger: Trigger,
    ) -> Result<()> {
        self.insert_with_priority(pid, breakpoint(address))?;
        self.process_mut(pid)?.hardware_triggers.insert(address, Rc::new(trigger));
        Ok(())
    }

    pub(crate) fn remove_hardware_breakpoint(&mut self, pid: Pid, address: u64) -> Result<()> {
        self.process_mut(pid)?.hardware_triggers.remove(&address);
        self.remove_watchpoint(pid, breakpoint(address))
    }

    /// Watches memory with the debug registers, or by protecting its pages if they cannot.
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
        self.insert_in_debug_registers(pid, watch).or_else(|_| self.insert_guard(pid, watch))
    }

    /// Inserts what only the debug registers can do, moving write watchpoints to pages to make room.
    fn insert_with_priority(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        let outcome = self.insert_in_debug_registers(pid, watch);
        let no_room = matches!(outcome, Err(Error::DebugRegisters(DebugError::NoRoom)));
        let Some(mut trial) =
            self.process(pid)?.debug.clone().filter(|_| no_room && self.tuning.page_watchpoints)
        else {
            return outcome;
        };
        let writes: Vec<Watch> =
            trial.watches().filter(|other| other.kind == WatchKind::Write).collect();
        let Some(last) =
            writes.iter().position(|&other| trial.remove(other) && trial.insert(watch).is_ok())
        else {
            return outcome;
        };
        for &moved in &writes[..=last] {
            self.insert_guard(pid, moved)?;
            self.process_mut(pid)?.debug.iter_mut().for_each(|debug| _ = debug.remove(moved));
        }
        self.insert_in_debug_registers(pid, watch)
    }

    pub(crate) fn remove_watchpoint(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        // Running threads may keep it for now. A hit on it is dropped, and they are then updated.
        if !self.process_mut(pid)?.debug.as_mut().is_some_and(|debug| debug.remove(watch)) {
            self.space_mut(pid)?.guards.remove(watch);
        }
        Ok(())
    }

    pub(super) fn is_watching(&self, pid: Pid, watch: Watch) -> bool {
        let debug = self.processes.get(&pid).and_then(|process| process.debug.as_ref());
        debug.is_some_and(|debug| debug.watches().any(|known| known == watch))
            || self.space(pid).is_ok_and(|space| space.guards.watches().any(|known| known == watch))
    }

    fn insert_in_debug_registers(&mut self, pid: Pid, watch: Watch) -> Result<()> {
        let threads: Vec<Tid> = self.process(pid)?.threads.iter().copied().collect();
        self.halt(&threads);
        let tid = self.stopped_thread(pid).ok_or(Error::Running)?;
        let debug = self
            .process_mut(pid)?
            .debug
            .get_or_insert_with(|| DebugRegisters::probe(&mut fetcher(tid)));
        debug.insert(watch)?;
        // Only the kernel knows whether it takes the address, and whether perf holds the registers.
        let installed = self.install_debug_registers(tid, None);
        if installed.is_err() {
            self.remove_watchpoint(pid, watch)?;
            self.install_debug_registers(tid, None)?;
        }
        installed
    }

    /// Brings a stopped thread's debug registers up to date, leaving out a breakpoint at `skip`.
    pub(super) fn install_debug_registers(&mut self, tid: Tid, skip: Option<u64>) -> Result<()> {
        let thread = self.thread(tid)?;
        let Some(wanted) = &self.process(thread.pid)?.debug else { return Ok(()) };
        let current =
            thread.debug.as_ref().map_or(wanted.is_empty(), |installed| installed == wanted);
        if current && skip.is_none() {
            return Ok(());
        }
        let mut wanted = wanted.clone();
        skip.map(|address| wanted.remove(breakpoint(address)));
        if !wanted.is_empty() {
            self.note_thread_state(tid)?;
        }
        let written = write_debug_registers(tid, &wanted, self.thread(tid)?.debug.as_ref());
        if written.is_err() {
            // Half of the writes may have taken effect, so start again from nothing.
            wanted.clear();
            let _ = write_debug_registers(tid, &wanted, None);
        }
        self.thread_mut(tid)?.debug = Some(wanted);
        Ok(written?)
    }

    /// The watches that caused this SIGTRAP, each with an address inside it.
    pub(super) fn fired_debug_registers(
        &mut self,
        tid: Tid,
        info: &SignalInfo,
    ) -> Result<Vec<(Watch, u64)>> {
        if self.thread(tid)?.debug.as_ref().is_none_or(DebugRegisters::is_empty) {
            return Ok(Vec::new());
        }
        let mut status = 0;
        if let Some(offset) = DebugRegisters::STATUS_OFFSET {
            status = read_user(tid.nix(), offset as _)? as u64;
            write_user(tid.nix(), offset as _, 0)?;
        }
        let pc = self.pc(tid)?;
        let debug = self.thread(tid)?.debug.iter();
        Ok(debug.flat_map(|debug| debug.hits(status, info.code(), info.address(), pc)).collect())
    }
}

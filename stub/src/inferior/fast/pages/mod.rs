//! Page watchpoints: write watchpoints beyond the debug registers, kept by making pages read-only.
//!
//! The pages are either closed or open. While they are closed, threads run freely and stop at each
//! system call. They are opened whenever something must be able to write to them: an instruction
//! that faulted, a system call, or the kernel building a signal frame. While they are open, threads
//! are stepped one at a time and the watched bytes compared, so no write goes unseen.

mod mprotect;
mod watched;

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::native::syscalls::effect;
use ferrule_arch::{Effect, Watch, native};
use mprotect::Protection;
pub(crate) use mprotect::reopen;
use watched::{Hit, Watched};

use super::{Arrival, FastPath, Finding, Gait, Intent, Scene};
use crate::inferior::points::Mechanism;
use crate::inferior::space::{Memory, overlap};
use crate::inferior::tracee::{SignalInfo, Stop, faces_syscall, thread_pointer};
use crate::inferior::{Result, Signal, Tid};
use crate::sys::ptrace;

/// EINTR, and the kernel's own codes for a call that may be restarted.
const INTERRUPTED: [i64; 5] = [-4, -512, -513, -514, -516];

#[derive(Default)]
pub(crate) struct PageWatch {
    watched: Watched,
    protection: Protection,
    /// Threads that need the pages open.
    openers: BTreeSet<Tid>,
    /// The instruction at this pc faulted on this address, and is to be run with the pages open.
    faults: HashMap<Tid, (u64, u64)>,
    /// Changes made by a system call that has yet to return, to report when it does.
    unclaimed: Vec<Hit>,
    /// Why the pages cannot be closed at all, until the program next changes its mappings.
    obstacle: Option<String>,
}

impl FastPath for PageWatch {
    fn before_run(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Gait> {
        if !self.is_active() {
            self.faults.remove(&tid);
            return Ok(Gait::Free);
        }
        let needs_open = self.needs_open_pages(scene, tid, intent)?;
        _ = if needs_open { self.openers.insert(tid) } else { self.openers.remove(&tid) };
        // A system call that needs no change of protection goes ahead as things are.
        if needs_open || !scene.crew.thread(tid)?.is_within_syscall() {
            self.sync(scene)?;
        }
        if !self.is_active() {
            return Ok(Gait::Free);
        }
        if self.is_closed() || scene.crew.thread(tid)?.is_within_syscall() {
            return Ok(Gait::Syscalls);
        }
        self.set_aside_kernel_writes(scene);
        Ok(Gait::Creep)
    }

    /// A fault in a thread that blocks SIGSEGV would make the kernel discard the program's handler.
    /// The thread stops before every system call and signal, so it never sees the changed mask.
    fn at_restart(&mut self, scene: &mut Scene, tid: Tid, _: &Intent) -> Result<()> {
        let thread = scene.crew.thread(tid)?;
        if self.protection.closed().next().is_none() || thread.is_within_syscall() {
            return Ok(());
        }
        thread.mask_until_stop(|mask| mask & !Signal::SEGV.bit())
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        match arrival {
            Arrival::Signal(info) => self.take_fault(scene, tid, info),
            Arrival::SyscallExit(number) => Ok(self.syscall_returned(scene.memory, tid, number)),
            Arrival::Crept { from } => self.crept(scene, tid, from),
            _ => Ok(None),
        }
    }

    fn at_thread_exit(&mut self, tid: Tid) {
        self.openers.remove(&tid);
        self.faults.remove(&tid);
    }

    fn after_write(&mut self, memory: &Memory, written: &Range<u64>) {
        self.watched.refresh(memory, written);
    }

    fn at_park(&mut self, scene: &mut Scene) -> Result<()> {
        self.protection.open(scene)
    }

    fn at_release(&mut self, scene: &mut Scene) -> Result<()> {
        self.clear();
        self.sync(scene)
    }
}

impl PageWatch {
    pub(crate) fn insert(&mut self, memory: &Memory, watch: Watch) -> Result<()> {
        self.obstacle = None;
        self.watched.insert(memory, watch)
    }

    /// The pages stay as they are until a thread is resumed, since gdb may well put the watch back.
    pub(crate) fn remove(&mut self, watch: Watch) {
        self.watched.remove(watch);
        self.obstacle = None;
    }

    pub(crate) fn clear(&mut self) {
        self.watched = Watched::default();
    }

    pub(crate) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.watched.watches()
    }

    pub(crate) fn mechanisms(&self) -> impl Iterator<Item = Mechanism> {
        let name = if self.obstacle.is_some() { "single-stepping" } else { "page protection" };
        self.watches().map(move |watch| Mechanism::of_watch(watch, name, self.obstacle.clone()))
    }

    /// Whether the thread's instruction has faulted on a closed page, and is yet to be executed.
    pub(crate) fn is_faulting(&self, tid: Tid) -> bool {
        self.faults.contains_key(&tid)
    }

    pub(super) fn fork(&self) -> Self {
        Self {
            watched: self.watched.clone(),
            protection: self.protection.clone(),
            ..Self::default()
        }
    }

    /// Whether threads must be looked after: there are watches, or pages yet to be opened.
    fn is_active(&self) -> bool {
        !self.watched.is_empty() || self.is_closed()
    }

    fn is_closed(&self) -> bool {
        self.protection.closed_for().is_some()
    }

    /// Pages that are still closed count, though their watch may have been removed.
    fn shares_a_page_with(&self, range: &Range<u64>) -> bool {
        let mut pages = self.watched.pages().into_iter().chain(self.protection.closed());
        pages.any(|pages| overlap(&pages, range).is_some())
    }

    /// Closes the pages if nothing needs them open, and opens them otherwise.
    fn sync(&mut self, scene: &mut Scene) -> Result<()> {
        let closable =
            !self.watched.is_empty() && self.openers.is_empty() && self.obstacle.is_none();
        let wanted = closable.then(|| self.watched.pages());
        if self.protection.closed_for() != wanted.as_deref() {
            scene.pause.require()?;
            self.protection.open(scene)?;
            if let Some(pages) = wanted
                && let Err(error) = self.protection.close(scene, pages)
            {
                self.protection.open(scene)?;
                self.obstacle = Some(error.to_string());
            }
        }
        Ok(())
    }

    fn needs_open_pages(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<bool> {
        let thread = scene.crew.thread(tid)?;
        let general = thread.general()?;
        self.faults.retain(|&other, (pc, _)| other != tid || *pc == general.pc());
        let in_call = match thread.stop() {
            Some(Stop::SyscallEntry) => match effect(general.syscall().0, general.syscall().1) {
                Effect::Writes(ranges) => ranges.iter().any(|range| self.shares_a_page_with(range)),
                _ => true,
            },
            // The signal that interrupted it comes next, and would only have them opened again.
            Some(Stop::SyscallExit) => {
                !self.is_closed() && INTERRUPTED.contains(&general.syscall_result())
            }
            _ => thread.is_within_syscall(),
        };
        // The kernel writes to the rseq area at any preemption, and kills the thread if it cannot.
        let rseq = match ptrace::rseq_area(tid.0) {
            Ok(0) => 0..0,
            Ok(area) => area..area.saturating_add(32),
            Err(_) => thread_pointer(tid, &native::ABI)
                .map_or(0..0, |at| at.saturating_sub(4096)..at.saturating_add(4096)),
        };
        Ok(thread.reenters_at(general.pc())
            || in_call
            || self.shares_a_page_with(&rseq)
            || self.is_faulting(tid)
            || thread.next_signal().is_some()
            // A step does not stop at a system call's entry.
            || (intent.single_steps && faces_syscall(thread, scene.memory)?))
    }

    /// Keeps the thread that is stepped next from being blamed for what another's system call wrote.
    fn set_aside_kernel_writes(&mut self, scene: &mut Scene) {
        if self
            .openers
            .iter()
            .any(|&tid| scene.crew.thread(tid).is_ok_and(|it| it.syscall().is_some()))
        {
            let changes = self.watched.take_changes(scene.memory);
            self.unclaimed.retain(|(watch, _)| changes.iter().all(|(changed, _)| changed != watch));
            self.unclaimed.extend(changes);
        }
    }

    fn crept(&mut self, scene: &mut Scene, tid: Tid, from: u64) -> Result<Option<Finding>> {
        let thread = scene.crew.thread(tid)?;
        // A `rep` instruction takes many steps, and the pages stay open for all of them.
        let finished = thread.pc()? != from
            || thread.info().is_none_or(|info| info.signal() != Some(Signal::TRAP));
        let fault = self.faults.remove(&tid);
        self.faults.extend(fault.filter(|_| !finished).map(|(pc, _)| (tid, (pc, u64::MAX))));
        if finished && thread.next_signal().is_none() {
            self.openers.remove(&tid);
        }
        if thread.stop() == Some(Stop::SyscallEntry) {
            return Ok(None);
        }
        Ok(self.hits(scene.memory, fault.map(|(_, address)| address)))
    }

    /// The watches that changed, or else those that hold the address `written`.
    fn hits(&mut self, memory: &Memory, written: Option<u64>) -> Option<Finding> {
        let mut hits = self.watched.take_changes(memory);
        if let Some(address) = written.filter(|_| hits.is_empty()) {
            hits = self.watched.holding(address);
        }
        (!hits.is_empty()).then_some(Finding::Wrote(hits))
    }

    /// Takes a fault on a closed page, if this signal is one.
    fn take_fault(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        info: &SignalInfo,
    ) -> Result<Option<Finding>> {
        const SEGV_ACCERR: i32 = 2;
        let address = native::untag(info.address());
        let closed = self.protection.closed().any(|range| range.contains(&address));
        if !closed || info.signal() != Some(Signal::SEGV) || info.code() != SEGV_ACCERR {
            return Ok(None);
        }
        if WATCH_STOPS_BEFORE_ACCESS && !self.watched.holding(address).is_empty() {
            // As with the debug registers, the client removes the watchpoint and steps.
            return Ok(self.hits(scene.memory, Some(address)));
        }
        self.faults.insert(tid, (scene.crew.thread(tid)?.pc()?, address));
        Ok(Some(Finding::Absorbed))
    }

    fn syscall_returned(&mut self, memory: &Memory, tid: Tid, number: u64) -> Option<Finding> {
        if !matches!(effect(number, [0; 6]), Effect::Writes(_)) {
            self.obstacle = None;
        }
        if self.openers.remove(&tid) && !self.unclaimed.is_empty() {
            return Some(Finding::Wrote(std::mem::take(&mut self.unclaimed)));
        }
        if self.is_closed() { None } else { self.hits(memory, None) }
    }
}

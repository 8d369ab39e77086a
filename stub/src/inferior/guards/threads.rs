//! How threads run while there are guards.

use ferrule_arch::Effect;
use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::native::syscalls::effect;
use ferrule_arch::native::{self, registers::thread_pointer};

use crate::inferior::process::Space;
use crate::inferior::registers::fetcher;
use crate::inferior::signals::SignalInfo;
use crate::inferior::thread::Stop;
use crate::inferior::{Engine, Event, Pid, Result, Signal, Tid};
use crate::sys::ptrace::{self, Restart};

/// EINTR, and the kernel's own codes for a call that may be restarted.
const INTERRUPTED: [i64; 5] = [-4, -512, -513, -514, -516];

/// One thread's dealings with the guards.
#[derive(Default)]
pub(in crate::inferior) struct GuardState {
    /// The instruction at this pc faulted on this address, and is to be run with the pages open.
    fault: Option<(u64, u64)>,
    /// A system call at this pc was undone so that the pages could be opened first.
    reentry: Option<u64>,
    /// The program's signal mask, while SIGSEGV is taken out of it.
    true_mask: Option<u64>,
}

impl GuardState {
    pub(in crate::inferior) fn is_faulting(&self) -> bool {
        self.fault.is_some()
    }

    pub(in crate::inferior) fn expect_reentry(&mut self, pc: u64) {
        self.reentry = Some(pc);
    }

    /// Whether the system call being entered was entered once already.
    pub(in crate::inferior) fn take_reentry(&mut self) -> bool {
        self.reentry.take().is_some()
    }

    pub(in crate::inferior) fn restore_mask(&mut self, tid: Tid) {
        if let Some(mask) = self.true_mask.take() {
            let _ = ptrace::set_signal_mask(tid.0, mask);
        }
    }
}

impl Engine {
    /// Does what the guards require before a thread runs, and says whether that was all for now.
    pub(in crate::inferior) fn proceed_among_guards(&mut self, tid: Tid) -> Result<bool> {
        let pid = self.thread(tid)?.pid;
        if !self.space(pid)?.guards.is_active() {
            self.thread_mut(tid)?.guard.fault = None;
            return Ok(false);
        }
        let needs_open = self.needs_open_pages(tid)?;
        let openers = &mut self.space_mut(pid)?.guards.openers;
        if needs_open {
            openers.insert(tid)
        } else {
            openers.remove(&tid)
        };
        let within_syscall = |engine: &Self| {
            engine.thread(tid).map(|t| t.stop().is_some_and(Stop::is_within_syscall))
        };
        // A system call that needs no change of protection goes ahead as things are.
        if within_syscall(self)? && !needs_open {
            return Ok(false);
        }
        let closed = self.sync_guards(pid)?;
        if self.thread(tid)?.event.is_some() {
            return Ok(true);
        }
        if closed || within_syscall(self)? || !self.space(pid)?.guards.is_active() {
            return Ok(false);
        }
        self.proceed_with_open_pages(tid)?;
        Ok(true)
    }

    fn needs_open_pages(&mut self, tid: Tid) -> Result<bool> {
        let general = self.general(tid)?;
        let thread = self.thread_mut(tid)?;
        thread.guard.fault.take_if(|(pc, _)| *pc != general.pc());
        thread.guard.reentry.take_if(|pc| *pc != general.pc());
        let thread = self.thread(tid)?;
        let guards = &self.space(thread.pid)?.guards;
        let in_call = match thread.stop() {
            Some(Stop::SyscallEntry) => {
                let (number, arguments) = general.syscall();
                match effect(number, arguments) {
                    Effect::Writes(ranges) => {
                        ranges.iter().any(|range| guards.share_a_page_with(range))
                    }
                    _ => true,
                }
            }
            // The signal that interrupted it comes next, and would only have them opened again.
            Some(Stop::SyscallExit) => {
                guards.closed_for.is_none() && INTERRUPTED.contains(&general.syscall_result())
            }
            stop => stop.is_some_and(Stop::is_within_syscall),
        };
        // The kernel writes to the rseq area at any preemption, and kills the thread if it cannot.
        let rseq = match ptrace::rseq_area(tid.0) {
            Ok(0) => 0..0,
            Ok(area) => area..area.saturating_add(32),
            Err(_) => thread_pointer(&mut fetcher(tid))
                .map_or(0..0, |at| at.saturating_sub(4096)..at.saturating_add(4096)),
        };
        Ok(in_call
            || guards.share_a_page_with(&rseq)
            || thread.guard.fault.is_some()
            || thread.guard.reentry.is_some()
            || !thread.deliveries.is_empty()
            // A step does not stop at a system call's entry.
            || (thread.single_steps() && self.faces_syscall(tid)?))
    }

    /// Moves the thread on by the least amount, and looks for changes.
    fn proceed_with_open_pages(&mut self, tid: Tid) -> Result<()> {
        let (pc, thread) = (self.pc(tid)?, self.thread(tid)?);
        let (pid, fault) = (thread.pid, thread.guard.fault);
        self.set_aside_kernel_writes(pid)?;
        let thread = self.thread(tid)?;
        if !thread.deliveries.is_empty() && !thread.replay_syscall {
            let how = if thread.single_steps() { Restart::Step } else { Restart::Continue };
            let signal = self.dispatch_signals(tid)?;
            self.stop_before_next_instruction(tid, how, signal)?;
        } else if self.must_step_over(tid, pc)? {
            self.step_in_place(tid, pc)?;
        } else if self.space(pid)?.memory.is_patched(pc) && !self.general(tid)?.restarts_syscall() {
            self.enqueue(tid);
            return self.reached(tid, pc);
        } else {
            self.step_instruction(tid, u64::MAX)?;
        }
        // A `rep` instruction takes many steps, and the pages stay open for all of them.
        let finished = self.pc(tid)? != pc
            || self.thread(tid)?.info.is_none_or(|info| info.signal() != Some(Signal::TRAP));
        let written = fault.map(|(_, address)| address);
        let guard = &mut self.thread_mut(tid)?.guard;
        guard.fault = fault.filter(|_| !finished).map(|(pc, _)| (pc, u64::MAX));
        if finished && self.thread(tid)?.deliveries.is_empty() {
            self.space_mut(pid)?.guards.forget(tid);
        }
        if self.thread(tid)?.stop() == Some(Stop::SyscallEntry) {
            return Ok(());
        }
        self.report_guard_hits(tid, written)
    }

    /// Keeps the thread that is stepped next from being blamed for what another's system call wrote.
    fn set_aside_kernel_writes(&mut self, pid: Pid) -> Result<()> {
        let mut openers = self.space(pid)?.guards.openers.iter();
        if openers.any(|&tid| self.thread(tid).is_ok_and(|thread| thread.syscall.is_some())) {
            let Space { guards, memory, .. } = self.space_mut(pid)?;
            let changes = guards.take_changes(memory);
            guards
                .unclaimed
                .retain(|(watch, _)| changes.iter().all(|(changed, _)| changed != watch));
            guards.unclaimed.extend(changes);
        }
        Ok(())
    }

    /// Raises an event for the guards that changed, and for those that hold the address `written`.
    fn report_guard_hits(&mut self, tid: Tid, written: Option<u64>) -> Result<()> {
        let space = self.space_mut(self.thread(tid)?.pid)?;
        let mut hits = space.guards.take_changes(&space.memory);
        if let Some(address) = written.filter(|_| hits.is_empty()) {
            let holders = space.guards.list.iter().filter(|guard| guard.range().contains(&address));
            hits.extend(
                holders.map(|guard| {
                    (guard.watch, guard.watch.address + (address - guard.range().start))
                }),
            );
        }
        if hits.is_empty() {
            return Ok(());
        }
        // One stop tells the client both that its step is done and that the watchpoint fired.
        self.thread_mut(tid)?.event.take_if(|event| *event == Event::Stepped);
        self.raise(tid, Event::Watchpoint(hits))
    }

    /// Takes a fault on a closed page, and says whether this signal is one.
    pub(in crate::inferior) fn guard_fault(&mut self, tid: Tid, info: &SignalInfo) -> Result<bool> {
        const SEGV_ACCERR: i32 = 2;
        let address = native::untag(info.address());
        let guards = &self.space(self.thread(tid)?.pid)?.guards;
        let closed = guards.closed.iter().any(|closed| closed.range.contains(&address));
        if !closed || info.signal() != Some(Signal::SEGV) || info.code() != SEGV_ACCERR {
            return Ok(false);
        }
        if WATCH_STOPS_BEFORE_ACCESS
            && guards.list.iter().any(|guard| guard.range().contains(&address))
        {
            // As with the debug registers, the client removes the watchpoint and steps.
            self.report_guard_hits(tid, Some(address))?;
        } else {
            let pc = self.pc(tid)?;
            self.thread_mut(tid)?.guard.fault = Some((pc, address));
        }
        Ok(true)
    }

    pub(in crate::inferior) fn guarded_syscall_returned(
        &mut self,
        tid: Tid,
        number: u64,
    ) -> Result<()> {
        let guards = &mut self.space_mut(self.thread(tid)?.pid)?.guards;
        if !matches!(effect(number, [0; 6]), Effect::Writes(_)) {
            guards.obstacle = None;
        }
        if guards.openers.remove(&tid) && !guards.unclaimed.is_empty() {
            let hits = std::mem::take(&mut guards.unclaimed);
            return self.raise(tid, Event::Watchpoint(hits));
        }
        if guards.closed_for.is_none() { self.report_guard_hits(tid, None) } else { Ok(()) }
    }

    /// A fault in a thread that blocks SIGSEGV would make the kernel discard the program's handler.
    /// The thread stops before every system call and signal, so it never sees the changed mask.
    pub(in crate::inferior) fn unblock_guard_faults(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread(tid)?;
        if self.space(thread.pid)?.guards.closed.is_empty()
            || thread.stop().is_some_and(Stop::is_within_syscall)
        {
            return Ok(());
        }
        let mask = ptrace::signal_mask(tid.0)?;
        if mask & Signal::SEGV.bit() != 0 {
            ptrace::set_signal_mask(tid.0, mask & !Signal::SEGV.bit())?;
            self.thread_mut(tid)?.guard.true_mask = Some(mask);
        }
        Ok(())
    }
}

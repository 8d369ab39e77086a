//! Page watchpoints: write watchpoints beyond the debug registers.
//!
//! The watched pages are either closed to writes or open. While they are closed, threads run
//! freely. They are opened whenever something must be able to write to them. While they are open,
//! threads are stepped one at a time and the watched bytes compared, so no write goes unseen.

mod barrier;
mod calls;
mod changes;
mod gate;
mod grant;
mod hits;
mod mprotect;
mod openers;
mod userfault;
mod watched;
mod writers;

use std::ops::Range;

use calls::Call;
use changes::Changes;
use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::{Watch, native};
use gate::Gate;
pub(crate) use mprotect::reopen;
use openers::Need;
use userfault::News;
use watched::Watched;
use writers::Writers;

use super::{Arrival, FastPath, Finding, Gait, Intent, Scene};
use crate::inferior::points::Mechanism;
use crate::inferior::space::{Memory, overlap};
use crate::inferior::tracee::{SignalInfo, Stop, Stride, Thread, faces_syscall};
use crate::inferior::{Order, Result, Signal, Tid};
use crate::logging::say;

fn touches(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    ranges.iter().any(|other| overlap(other, range).is_some())
}

/// Where debug registers stop a thread before its write, the client steps it alone after any hit. One
/// that only reported another's write may be at a system call, from which it would never return.
fn has_no_write_to_step_over(scene: &mut Scene, tid: Tid) -> Result<bool> {
    let thread = scene.crew.thread(tid)?;
    let is_at_call = thread.is_within_syscall() || thread.stop() == Some(Stop::SyscallExit);
    Ok(WATCH_STOPS_BEFORE_ACCESS && (is_at_call || faces_syscall(thread, scene.memory)?))
}

#[derive(Default)]
pub(crate) struct PageWatch {
    changes: Changes,
    gate: Gate,
    writers: Writers,
    /// Threads that are taking watched pages away.
    remappers: Vec<Tid>,
}

impl FastPath for PageWatch {
    fn before_run(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Gait> {
        if self.changes.watched.is_empty() {
            // A client steps without its watchpoints, and then puts them back.
            match intent.order {
                Order::Continue => self.dismantle(scene)?,
                _ => self.gate.barrier.open(scene)?,
            }
            return Ok(Gait::Free);
        }
        if self.remappers.extract_if(.., |other| *other == tid).count() > 0 {
            self.gate.barrier.note_remapping();
        }
        let is_in_vfork = scene.crew.thread(tid)?.stop() == Some(Stop::Vfork);
        if !is_in_vfork && self.gate.replan(scene, self.changes.watched.pages())? {
            // Fresh memory may have come in place of the old.
            self.changes.blame(scene.memory, tid);
        }
        // A system call that needs no change of protection goes ahead as things are.
        if self.gate.admit(scene, tid, intent)? || !scene.crew.thread(tid)?.is_within_syscall() {
            self.sync(scene)?;
        }
        if self.changes.unreported.has(tid) {
            return Ok(Gait::Wait);
        }
        let barrier = &self.gate.barrier;
        if barrier.is_closed() || scene.crew.thread(tid)?.is_within_syscall() {
            let is_tight =
                barrier.holds_writers() && barrier.is_closed() && barrier.holes().is_empty();
            return Ok(if is_tight && !self.writers.must_follow(tid) {
                Gait::Free
            } else {
                Gait::Syscalls
            });
        }
        if let Some(news) = self.gate.openers.count_step(tid) {
            news.inspect(|reason| {
                say!("A large watchpoint makes the program single-step: {reason}.")
            });
            scene.crew.stop_all();
        }
        Ok(Gait::Creep)
    }

    /// A fault in a thread that blocks SIGSEGV would make the kernel discard the program's handler.
    /// The thread stops before every system call and signal, so it never sees the changed mask.
    fn at_restart(&mut self, scene: &mut Scene, tid: Tid, _: &Intent) -> Result<()> {
        let (barrier, thread) = (&self.gate.barrier, scene.crew.thread(tid)?);
        if !barrier.is_closed() || barrier.holds_writers() || thread.is_within_syscall() {
            return Ok(());
        }
        thread.unblock_until_stop(Signal::SEGV)
    }

    fn before_hidden_step(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if self.changes.watched.is_empty() {
            return Ok(());
        }
        if !matches!(self.gate.openers.need(tid), Some(Need::Write(_))) {
            self.gate.openers.set_need(tid, Some(Need::Step));
            // The thread must not be blamed for what others wrote while the pages were open.
            if !self.gate.barrier.is_closed() {
                self.blame_running_threads(scene);
            }
        }
        self.sync(scene)
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        self.writers.remove_return_trap(scene, tid)?;
        if let Arrival::Ready { is_step } = arrival
            && self.changes.reporters.remove(&tid)
            && is_step
            && has_no_write_to_step_over(scene, tid)?
        {
            return Ok(Some(Finding::Stepped));
        }
        match arrival {
            Arrival::Signal(info) => return Ok(self.take_fault(tid, info)),
            _ if self.changes.watched.is_empty() => return Ok(None),
            Arrival::Ready { is_step } => {
                self.foresee_hit(scene, tid)?;
                return Ok(self.changes.finding(tid, !is_step));
            }
            Arrival::SyscallExit => self.syscall_returned(scene, tid)?,
            Arrival::Crept => self.crept(scene, tid)?,
            Arrival::Exit if self.gate.barrier.holds_writers() => {
                self.gate.openers.set_need(tid, Some(Need::Exit));
                return self.gate.open(scene).map(|()| None);
            }
            _ => return Ok(None),
        }
        Ok(self.changes.finding(tid, false))
    }

    fn listens(&self) -> bool {
        self.gate.barrier.holds_writers()
    }

    fn at_wakeup(&mut self, scene: &mut Scene) -> Result<()> {
        while let Some(news) = self.gate.barrier.next_news(scene) {
            match news {
                News::Fault(writer, address) => {
                    self.writers.serve(
                        scene,
                        (&mut self.gate, &mut self.changes),
                        writer,
                        address,
                    )?;
                }
                News::Remapping(thread) => {
                    self.remappers.extend(thread);
                    self.gate.barrier.note_remapping();
                }
            }
        }
        // Nothing else would close the pages if the last opener has exited.
        if !self.gate.barrier.is_closed() && scene.crew.threads().any(Thread::runs_freely) {
            self.sync(scene)?;
        }
        Ok(())
    }

    /// A thread that is held must not keep the others stepping. It faults again when it next runs.
    fn at_order_end(&mut self, _: &mut Scene, tid: Tid) -> Result<()> {
        if matches!(self.gate.openers.need(tid), Some(Need::Write(_) | Need::Step)) {
            self.gate.openers.set_need(tid, None);
        }
        Ok(())
    }

    fn at_thread_exit(&mut self, tid: Tid) {
        self.gate.openers.set_need(tid, None);
        self.gate.openers.set_veto(tid, None);
        self.changes.unreported.forget(tid);
        self.changes.reporters.remove(&tid);
        self.writers.forget(tid);
        self.remappers.retain(|&other| other != tid);
    }

    /// Not even a debugger can write through a userfaultfd's protection.
    fn before_write(&mut self, scene: &mut Scene, range: &Range<u64>) -> Result<()> {
        if self.gate.barrier.holds_writers() && touches(self.gate.barrier.pages(), range) {
            self.gate.open(scene)?;
        }
        Ok(())
    }

    fn after_write(&mut self, memory: &Memory, written: &Range<u64>) {
        self.changes.watched.refresh(memory, written);
    }

    fn at_park(&mut self, scene: &mut Scene) -> Result<()> {
        self.gate.barrier.open(scene)
    }

    fn at_release(&mut self, scene: &mut Scene) -> Result<()> {
        self.clear();
        self.dismantle(scene)
    }
}

impl PageWatch {
    pub(crate) fn insert(&mut self, memory: &Memory, watch: Watch) -> Result<()> {
        self.gate.openers.set_obstacle(None);
        self.writers.follow_all();
        self.changes.watched.insert(memory, watch, self.gate.barrier.pages())
    }

    /// The pages stay as they are until a thread is resumed, since gdb may well put the watch back.
    pub(crate) fn remove(&mut self, watch: Watch) {
        self.changes.watched.remove(watch);
    }

    pub(crate) fn clear(&mut self) {
        self.changes.watched = Watched::default();
    }

    pub(crate) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.changes.watched.watches()
    }

    pub(crate) fn mechanisms(&self) -> impl Iterator<Item = Mechanism> {
        let (name, reason) = self.gate.describe();
        self.watches().map(move |watch| Mechanism::of_watch(watch, name, reason.clone()))
    }

    pub(super) fn fork(&self) -> Self {
        let changes = Changes { watched: self.changes.watched.clone(), ..Changes::default() };
        Self { changes, gate: self.gate.fork(), ..Self::default() }
    }

    /// Leaves nothing in the program. Watches that remain are set up afresh when it next runs.
    pub(crate) fn dismantle(&mut self, scene: &mut Scene) -> Result<()> {
        self.gate.dismantle(scene)
    }

    fn sync(&mut self, scene: &mut Scene) -> Result<()> {
        if self.gate.sync(scene)? {
            self.blame_running_threads(scene);
        }
        Ok(())
    }

    fn blame_running_threads(&mut self, scene: &mut Scene) {
        let in_call = self.gate.openers.in_calls().next().map(|(tid, _)| tid);
        self.changes.blame_running_threads(scene, in_call);
    }

    /// Where debug registers stop a thread before its write, the client removes the watchpoint and
    /// steps. It cannot step through an exclusive pair, whose write is reported afterwards.
    fn foresee_hit(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if WATCH_STOPS_BEFORE_ACCESS
            && let Some(&Need::Write(address)) = self.gate.openers.need(tid)
            && let hits @ [_, ..] = &self.changes.watched.holding(address)[..]
            && Stride::of(scene.crew.thread(tid)?, scene.memory)? == Stride::Step
        {
            self.changes.unreported.add(tid, hits.to_vec());
            self.gate.openers.set_need(tid, None);
        }
        Ok(())
    }

    fn crept(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if scene.crew.thread(tid)?.stop() == Some(Stop::SyscallEntry) {
            return Ok(());
        }
        let need = self.gate.openers.set_need(tid, None);
        // A write of the same value fires a debug register too.
        if let (false, Some(Need::Write(address))) = (self.changes.blame(scene.memory, tid), need) {
            self.changes.unreported.add(tid, self.changes.watched.holding(address));
        }
        Ok(())
    }

    fn syscall_returned(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let (call, memory) = (scene.crew.thread(tid)?.syscall(), &*scene.memory);
        let call = call.map_or_else(Call::unknown, |call| Call::of(call, memory));
        let Gate { barrier, openers, .. } = &mut self.gate;
        let fills_hole = barrier.holes().iter().any(|&hole| memory.read_exact(hole, 1).is_ok());
        if fills_hole || (!barrier.holds_writers() && call.may_change_the_plan()) {
            barrier.note_remapping();
            openers.set_obstacle(None);
        }
        openers.set_need(tid, None);
        self.writers.count_call(tid);
        if !barrier.is_closed() {
            self.changes.blame(memory, tid);
        }
        Ok(())
    }

    /// Takes a fault on a page that `mprotect` closed, if this signal is one.
    fn take_fault(&mut self, tid: Tid, info: &SignalInfo) -> Option<Finding> {
        const SEGV_ACCERR: i32 = 2;
        let address = native::untag(info.address());
        let is_denied = info.signal() == Some(Signal::SEGV) && info.code() == SEGV_ACCERR;
        if !is_denied || !self.gate.barrier.faults_at(address) {
            return None;
        }
        self.gate.openers.set_need(tid, Some(Need::Write(address)));
        Some(Finding::Absorbed)
    }
}

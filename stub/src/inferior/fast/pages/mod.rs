//! Page watchpoints: write watchpoints beyond the debug registers.
//!
//! The watched pages are either closed to writes or open. While they are closed, threads run
//! freely. They are opened whenever something must be able to write to them. While they are open,
//! threads are stepped one at a time and the watched bytes compared, so no write goes unseen.

mod barrier;
mod calls;
mod grant;
mod hits;
mod mprotect;
mod openers;
mod passage;
mod userfault;
mod watched;

use std::collections::HashMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use barrier::Barrier;
use calls::Call;
use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::{Watch, native};
use hits::Unreported;
pub(crate) use mprotect::reopen;
use openers::{Need, Openers};
use passage::Visits;
use userfault::News;
use watched::Watched;

use super::{Arrival, FastPath, Finding, Gait, Intent, Scene};
use crate::inferior::points::Mechanism;
use crate::inferior::space::{Memory, overlap};
use crate::inferior::tracee::{Activity, SignalInfo, Stop, Stride, Thread, faces_syscall, rseq};
use crate::inferior::{Error, Order, Result, Signal, Tid};
use crate::logging::say;

/// EINTR, and the kernel's own codes for a call that may be restarted.
const INTERRUPTED: [i64; 5] = [-4, -512, -513, -514, -516];
/// For this long after a fault, threads stop at system calls. The next need not then interrupt them.
const BUSY_TIME: Duration = Duration::from_millis(20);
/// How many of a thread's system calls are looked at after it starts or faults. A lock on the page
/// is tried in user mode first, and only then through the kernel.
const FOLLOWED_CALLS: u8 = 4;

fn touches(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    ranges.iter().any(|other| overlap(other, range).is_some())
}

#[derive(Default)]
pub(crate) struct PageWatch {
    watched: Watched,
    barrier: Barrier,
    openers: Openers,
    unreported: Unreported,
    /// How many system calls each thread has made since it started or faulted.
    calls_made: HashMap<Tid, u8>,
    /// Threads that are taking watched pages away.
    remappers: Vec<Tid>,
    /// Where a trap waits for each of these threads to return from a system call.
    return_traps: HashMap<Tid, u64>,
    last_fault: Option<Instant>,
    visits: Visits,
    has_warned: bool,
}

impl FastPath for PageWatch {
    fn before_run(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Gait> {
        if self.watched.is_empty() {
            // A client steps without its watchpoints, and then puts them back.
            match intent.order {
                Order::Continue => self.dismantle(scene)?,
                _ => self.barrier.open(scene)?,
            }
            return Ok(Gait::Free);
        }
        if self.remappers.contains(&tid) {
            self.remappers.retain(|&other| other != tid);
            self.barrier.note_remapping();
        }
        self.replan(scene, tid)?;
        let need = self.need_of(scene, tid, intent)?;
        self.openers.set_need(tid, need);
        // A system call that needs no change of protection goes ahead as things are.
        if self.openers.need(tid).is_some() || !scene.crew.thread(tid)?.is_within_syscall() {
            self.sync(scene)?;
        }
        if self.unreported.has(tid) {
            return Ok(Gait::Wait);
        }
        if self.barrier.is_closed() || scene.crew.thread(tid)?.is_within_syscall() {
            return Ok(if self.must_follow(tid) { Gait::Syscalls } else { Gait::Free });
        }
        if let Some(news) = self.openers.count_step(tid) {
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
        let thread = scene.crew.thread(tid)?;
        if !self.barrier.is_closed() || self.barrier.holds_writers() || thread.is_within_syscall() {
            return Ok(());
        }
        thread.unblock_until_stop(Signal::SEGV)
    }

    fn before_hidden_step(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if self.watched.is_empty() {
            return Ok(());
        }
        if self.openers.need(tid).is_none() {
            self.openers.set_need(tid, Some(Need::Step));
        }
        // The thread must not be blamed for what others wrote while the pages were open.
        if !self.barrier.is_closed() && self.openers.need(tid) == Some(&Need::Step) {
            self.blame_running_threads(scene);
        }
        self.sync(scene)
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        self.remove_return_trap(scene, tid)?;
        match arrival {
            Arrival::Signal(info) => return Ok(self.take_fault(tid, info)),
            _ if self.watched.is_empty() => return Ok(None),
            Arrival::Ready { is_step } => {
                self.foresee_hit(scene, tid)?;
                return Ok(self.finding(tid, !is_step));
            }
            Arrival::SyscallExit => self.syscall_returned(scene, tid)?,
            Arrival::Crept => self.crept(scene, tid)?,
            Arrival::Exit if self.barrier.holds_writers() => {
                self.openers.set_need(tid, Some(Need::Exit));
                return self.open(scene).map(|()| None);
            }
            _ => return Ok(None),
        }
        Ok(self.finding(tid, false))
    }

    fn listens(&self) -> bool {
        self.barrier.holds_writers()
    }

    fn at_wakeup(&mut self, scene: &mut Scene) -> Result<()> {
        loop {
            let news = self.barrier.take_news(scene);
            if news.is_empty() {
                break;
            }
            for news in news {
                match news {
                    News::Fault(writer, address) => self.take_userfault(scene, writer, address)?,
                    News::Remapping(thread) => {
                        self.remappers.extend(thread);
                        self.barrier.note_remapping();
                    }
                }
            }
        }
        // Nothing else would close the pages if the last opener has exited.
        if !self.barrier.is_closed() && scene.crew.threads().any(Thread::runs_freely) {
            self.sync(scene)?;
        }
        Ok(())
    }

    /// A thread that is held must not keep the others stepping. It faults again when it next runs.
    fn at_order_end(&mut self, _: &mut Scene, tid: Tid) -> Result<()> {
        if matches!(self.openers.need(tid), Some(Need::Write(_) | Need::Step)) {
            self.openers.set_need(tid, None);
        }
        Ok(())
    }

    fn at_thread_exit(&mut self, tid: Tid) {
        self.openers.set_need(tid, None);
        self.openers.set_veto(tid, None);
        self.unreported.forget(tid);
        self.calls_made.remove(&tid);
        self.remappers.retain(|&other| other != tid);
    }

    /// Not even a debugger can write through a userfaultfd's protection.
    fn before_write(&mut self, scene: &mut Scene, range: &Range<u64>) -> Result<()> {
        if self.barrier.holds_writers() && touches(self.barrier.pages(), range) {
            self.open(scene)?;
        }
        Ok(())
    }

    fn after_write(&mut self, memory: &Memory, written: &Range<u64>) {
        self.watched.refresh(memory, written);
    }

    fn at_park(&mut self, scene: &mut Scene) -> Result<()> {
        self.barrier.open(scene)
    }

    fn at_release(&mut self, scene: &mut Scene) -> Result<()> {
        self.clear();
        self.dismantle(scene)
    }
}

impl PageWatch {
    pub(crate) fn insert(&mut self, memory: &Memory, watch: Watch) -> Result<()> {
        self.openers.set_obstacle(None);
        self.calls_made.clear();
        self.watched.insert(memory, watch, self.barrier.pages())
    }

    /// The pages stay as they are until a thread is resumed, since gdb may well put the watch back.
    pub(crate) fn remove(&mut self, watch: Watch) {
        self.watched.remove(watch);
    }

    pub(crate) fn clear(&mut self) {
        self.watched = Watched::default();
    }

    pub(crate) fn watches(&self) -> impl Iterator<Item = Watch> {
        self.watched.watches()
    }

    pub(crate) fn mechanisms(&self) -> impl Iterator<Item = Mechanism> {
        let means = match self.barrier.drawback() {
            Some(reason) => Some(format!("mprotect, since {reason}")),
            None => self.barrier.holds_writers().then(|| "userfaultfd".into()),
        };
        let holdup =
            self.openers.last_holdup().map(|reason| format!("single-stepping while {reason}"));
        let (name, reason) = match self.openers.standing_reason() {
            Some(reason) => ("single-stepping", Some(reason.clone())),
            None => {
                ("page protection", means.into_iter().chain(holdup).reduce(|a, b| a + "; " + &b))
            }
        };
        self.watches().map(move |watch| Mechanism::of_watch(watch, name, reason.clone()))
    }

    pub(super) fn fork(&self) -> Self {
        let (watched, barrier) = (self.watched.clone(), self.barrier.fork());
        Self { watched, barrier, has_warned: self.has_warned, ..Self::default() }
    }

    /// Leaves nothing in the program. Watches that remain are set up afresh when it next runs.
    pub(crate) fn dismantle(&mut self, scene: &mut Scene) -> Result<()> {
        self.openers = Openers::default();
        self.barrier.remove(scene)
    }

    /// Plans the barrier if the watches or the mappings have changed, and asks the threads about it.
    fn replan(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let pages = self.watched.pages();
        let is_in_vfork = scene.crew.thread(tid)?.stop() == Some(Stop::Vfork);
        if self.barrier.is_planned_for(&pages) || self.openers.has_obstacle() || is_in_vfork {
            return Ok(());
        }
        if self.barrier.holds_writers() {
            self.open(scene)?;
        }
        match self.barrier.plan(scene, pages) {
            Err(Error::MustPause) => return Err(Error::MustPause),
            outcome => self.openers.set_obstacle(outcome.err().map(|error| error.to_string())),
        }
        for other in scene.crew.threads().map(Thread::tid).collect::<Vec<_>>() {
            self.vet_thread(scene, other)?;
        }
        if let Some(reason) =
            self.barrier.drawback().filter(|_| self.openers.standing_reason().is_none())
            && !std::mem::replace(&mut self.has_warned, true)
        {
            say!(
                "A large watchpoint uses mprotect, since {reason}. System calls are slower, and \
                 another process's process_vm_writev to its pages fails."
            );
        }
        // Fresh memory has come in place of the old.
        self.unreported.add(tid, self.watched.take_changes(scene.memory));
        Ok(())
    }

    /// Finds out whether a thread stands in the way of a new plan.
    fn vet_thread(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let thread = scene.crew.thread(tid)?;
        if thread.stop().is_some() {
            let veto = self.rseq_veto(scene.memory, tid);
            let veto =
                veto.or_else(|| Some(self.barrier.check_thread(scene, tid).err()?.to_string()));
            self.openers.set_veto(tid, veto);
        } else if let Some(call) = thread.syscall().filter(|_| !self.barrier.holds_writers()) {
            let call = Call::of(call, scene.memory);
            if call.clashes_with_mprotect(tid, self.barrier.pages()) {
                self.openers.set_need(tid, Some(Need::Call(call.name)));
            }
        }
        Ok(())
    }

    /// The kernel writes to the rseq area whenever the thread has been stopped or preempted.
    fn rseq_veto(&self, memory: &Memory, tid: Tid) -> Option<String> {
        let is_on_page = touches(self.barrier.pages(), &rseq::area(tid, memory));
        is_on_page.then(|| "the kernel keeps a thread's rseq area on the same page".into())
    }

    fn need_of(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Option<Need>> {
        if let Some(veto) = self.rseq_veto(scene.memory, tid) {
            self.openers.set_veto(tid, Some(veto));
        }
        let thread = scene.crew.thread(tid)?;
        let general = thread.general()?;
        // A step would pass through a system call or into a handler with no stop to compare at.
        let is_lenient = self.barrier.holds_writers() && !intent.single_steps;
        if thread.is_within_syscall() {
            let call = thread.syscall().filter(|_| !general.is_32_bit());
            let call = call.map_or_else(Call::unknown, |call| Call::of(call, scene.memory));
            let clashes = match is_lenient {
                true => call.clashes_with_userfault(self.barrier.pages()),
                false => call.clashes_with_mprotect(tid, self.barrier.pages()),
            };
            return Ok(clashes.then_some(Need::Call(call.name)));
        }
        if let Some(write @ Need::Write(_)) = self.openers.need(tid) {
            return Ok(Some(write.clone()));
        }
        // The signal that interrupted the call comes next, and would only have them opened again.
        let awaits_signal = thread.stop() == Some(Stop::SyscallExit)
            && !self.barrier.is_closed()
            && INTERRUPTED.contains(&general.syscall_result());
        let is_reentry = thread.reenters_at(general.pc()) && !self.barrier.is_closed();
        let needs_step = awaits_signal
            || is_reentry
            || thread.next_signal().is_some()
            || (intent.single_steps && faces_syscall(thread, scene.memory)?);
        Ok((needs_step && !is_lenient).then_some(Need::Step))
    }

    /// Whether the thread must stop at system calls.
    fn must_follow(&self, tid: Tid) -> bool {
        !self.barrier.holds_writers()
            || !self.barrier.is_closed()
            || !self.barrier.holes().is_empty()
            || self.calls_made.get(&tid).is_none_or(|&count| count < FOLLOWED_CALLS)
            || self.last_fault.is_some_and(|then| then.elapsed() < BUSY_TIME)
    }

    /// Closes the pages if nothing needs them open, and opens them otherwise.
    fn sync(&mut self, scene: &mut Scene) -> Result<()> {
        if !self.openers.is_empty() {
            return self.open(scene);
        }
        if self.barrier.is_closed() {
            return Ok(());
        }
        match self.barrier.close(scene) {
            Ok(()) => self.openers.note_closed(),
            Err(Error::MustPause) => return Err(Error::MustPause),
            Err(error) => {
                self.barrier.open(scene)?;
                self.openers.set_obstacle(Some(error.to_string()));
            }
        }
        self.blame_running_threads(scene);
        Ok(())
    }

    fn open(&mut self, scene: &mut Scene) -> Result<()> {
        if self.barrier.is_closed() && self.barrier.holds_writers() {
            scene.crew.stop_gently(scene.memory, None);
        }
        self.barrier.open(scene)
    }

    /// Gives any changes to a thread that could have made them unseen: one in a system call that
    /// writes there, or one that was left asleep and has woken.
    fn blame_running_threads(&mut self, scene: &mut Scene) {
        let in_call = self.openers.in_calls().next().map(|(tid, _)| tid);
        let free = scene.crew.running_freely();
        if in_call.is_none() && free.is_empty() {
            return;
        }
        let changes = self.watched.take_changes(scene.memory);
        let awake = || {
            free.iter().find(|&&tid| Activity::of(tid) == Some(Activity::Running)).or(free.first())
        };
        if let Some(culprit) = changes.first().and_then(|_| in_call.or_else(|| awake().copied())) {
            self.unreported.add(culprit, changes);
            scene
                .crew
                .thread(culprit)
                .into_iter()
                .filter(|it| it.runs_freely())
                .for_each(Thread::request_stop);
        }
    }

    fn finding(&mut self, tid: Tid, with_repeats: bool) -> Option<Finding> {
        let hits = self.unreported.take(tid, with_repeats, |(watch, _)| self.watched.has(*watch));
        (!hits.is_empty()).then_some(Finding::Wrote(hits))
    }

    /// Where debug registers stop a thread before its write, the client removes the watchpoint and
    /// steps. It cannot step through an exclusive pair, whose write is reported afterwards.
    fn foresee_hit(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if let (true, Some(&Need::Write(address))) =
            (WATCH_STOPS_BEFORE_ACCESS, self.openers.need(tid))
            && let hits @ [_, ..] = &self.watched.holding(address)[..]
            && Stride::of(scene.crew.thread(tid)?, scene.memory)? == Stride::Step
        {
            self.unreported.add(tid, hits.to_vec());
            self.openers.set_need(tid, None);
        }
        Ok(())
    }

    fn crept(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if scene.crew.thread(tid)?.stop() == Some(Stop::SyscallEntry) {
            return Ok(());
        }
        let mut hits = self.watched.take_changes(scene.memory);
        // A write of the same value fires a debug register too.
        if let (Some(Need::Write(address)), []) = (self.openers.set_need(tid, None), &hits[..]) {
            hits = self.watched.holding(address);
        }
        self.unreported.add(tid, hits);
        Ok(())
    }

    fn syscall_returned(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let call = scene.crew.thread(tid)?.syscall();
        let call = call.map_or_else(Call::unknown, |call| Call::of(call, scene.memory));
        let fills_hole =
            self.barrier.holes().iter().any(|&hole| scene.memory.read_exact(hole, 1).is_ok());
        if fills_hole || (!self.barrier.holds_writers() && call.may_change_the_plan()) {
            self.barrier.note_remapping();
            self.openers.set_obstacle(None);
        }
        let count = self.calls_made.entry(tid).or_default();
        *count = count.saturating_add(1);
        self.openers.set_need(tid, None);
        if !self.barrier.is_closed() {
            self.unreported.add(tid, self.watched.take_changes(scene.memory));
        }
        Ok(())
    }

    /// Takes a fault on a page that `mprotect` closed, if this signal is one.
    fn take_fault(&mut self, tid: Tid, info: &SignalInfo) -> Option<Finding> {
        const SEGV_ACCERR: i32 = 2;
        let address = native::untag(info.address());
        let is_ours = info.signal() == Some(Signal::SEGV)
            && info.code() == SEGV_ACCERR
            && self.barrier.faults_at(address);
        is_ours
            .then(|| self.openers.set_need(tid, Some(Need::Write(address))))
            .map(|_| Finding::Absorbed)
    }

    fn take_userfault(
        &mut self,
        scene: &mut Scene,
        writer: Option<Tid>,
        address: u64,
    ) -> Result<()> {
        self.last_fault = Some(Instant::now());
        let writer = writer.filter(|&tid| scene.crew.thread(tid).is_ok_and(|it| it.is_running()));
        let Some(tid) = writer else {
            self.open(scene)?;
            std::thread::sleep(self.visits.time_for(address));
            let Some(witness) = scene.crew.threads().find(|it| it.is_live()).map(Thread::tid)
            else {
                return Ok(());
            };
            self.unreported.add(witness, self.watched.take_changes(scene.memory));
            if self.unreported.has(witness) {
                scene.crew.thread(witness)?.request_stop();
            }
            return Ok(());
        };
        self.calls_made.remove(&tid);
        match userfault::activity_in_fault(tid) {
            Some(Activity::Asleep(call, pc))
                if Call::of(call, scene.memory).is_known_to_write(&(address..address + 1)) =>
            {
                self.let_call_write(scene, tid, pc)
            }
            activity => {
                // The thread stops before it tries its instruction again.
                scene.crew.thread(tid)?.request_stop_in(activity);
                self.openers.set_need(tid, Some(Need::Write(address)));
                self.open(scene)?;
                if activity != Some(Activity::Blocked) {
                    passage::await_rest(tid);
                    self.unreported.add(tid, self.watched.take_changes(scene.memory));
                }
                Ok(())
            }
        }
    }

    /// Opens the pages for as long as a system call, which returns to `pc`, is at work on them.
    fn let_call_write(&mut self, scene: &mut Scene, tid: Tid, pc: u64) -> Result<()> {
        if passage::catch_return(scene, tid, pc) {
            self.return_traps.insert(tid, pc);
        }
        if self.barrier.is_closed() {
            scene.crew.stop_gently(scene.memory, Some(tid));
            self.barrier.open(scene)?;
        }
        passage::await_rest(tid);
        self.unreported.add(tid, self.watched.take_changes(scene.memory));
        if !self.unreported.has(tid) {
            self.remove_return_trap(scene, tid)?;
        }
        if self.openers.is_empty() { self.barrier.close(scene) } else { Ok(()) }
    }

    fn remove_return_trap(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if let Some(&pc) = self.return_traps.get(&tid) {
            scene.edit_site(pc, |site| _ = site.awaited.remove(&tid))?;
            self.return_traps.remove(&tid);
        }
        Ok(())
    }
}

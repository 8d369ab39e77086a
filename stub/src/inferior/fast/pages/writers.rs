//! Serving the writers that a userfaultfd holds up: threads, system calls and other processes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::calls::Call;
use super::changes::Changes;
use super::gate::Gate;
use super::openers::Need;
use super::userfault::activity_in_fault;
use crate::host::process::Status;
use crate::inferior::fast::Scene;
use crate::inferior::tracee::{Activity, Thread};
use crate::inferior::{Result, Signal, SignalSet, Tid};

/// For this long after a fault, threads stop at system calls. The next need not then interrupt them.
const BUSY_TIME: Duration = Duration::from_millis(20);
/// How many of a thread's system calls are looked at after it starts or faults. A lock on the page
/// is tried in user mode first, and only then through the kernel.
const FOLLOWED_CALLS: u8 = 4;
/// How long the pages stay open for a call that is still at work. It faults again if it needs more.
const CALL_TIME: Duration = Duration::from_millis(250);
const LEAST_VISIT: Duration = Duration::from_micros(100);
const LONGEST_VISIT: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Writers {
    last_fault: Option<Instant>,
    /// How many system calls each thread has made since it started or faulted.
    calls_made: HashMap<Tid, u8>,
    /// Where a trap waits for each of these threads to return from a system call.
    return_traps: HashMap<Tid, u64>,
    /// Where an untraced writer last wrote, and how long it was given.
    last_visit: Option<(u64, Duration)>,
}

impl Writers {
    /// Whether the thread has lately been near enough to the pages to be stopped at system calls.
    pub(super) fn must_follow(&self, tid: Tid) -> bool {
        self.calls_made.get(&tid).is_none_or(|&count| count < FOLLOWED_CALLS)
            || self.last_fault.is_some_and(|then| then.elapsed() < BUSY_TIME)
    }

    pub(super) fn count_call(&mut self, tid: Tid) {
        let count = self.calls_made.entry(tid).or_default();
        *count = count.saturating_add(1);
    }

    pub(super) fn follow_all(&mut self) {
        self.calls_made.clear();
    }

    pub(super) fn forget(&mut self, tid: Tid) {
        self.calls_made.remove(&tid);
    }

    /// Lets the write to `address` go ahead, or has its thread stop to be stepped.
    pub(super) fn serve(
        &mut self,
        scene: &mut Scene,
        (gate, changes): (&mut Gate, &mut Changes),
        writer: Option<Tid>,
        address: u64,
    ) -> Result<()> {
        self.last_fault = Some(Instant::now());
        let Some(tid) =
            writer.filter(|&tid| scene.crew.thread(tid).is_ok_and(|it| it.is_running()))
        else {
            gate.open(scene)?;
            std::thread::sleep(self.visiting_time(address));
            let witness = scene.crew.live_thread()?;
            if changes.blame(scene.memory, witness) {
                scene.crew.thread(witness)?.request_stop();
            }
            return Ok(());
        };
        self.forget(tid);
        let activity = activity_in_fault(tid);
        if let Some(Activity::Asleep(call, pc)) = activity
            && Call::of(call, scene.memory).is_known_to_write(&(address..address + 1))
        {
            self.catch_return(scene, tid, pc);
            gate.open_for(scene, Some(tid))?;
            await_rest(tid);
            // A thread that is only waking seems to rest too, so it may write until the pages close.
            gate.sync(scene)?;
            if !changes.blame(scene.memory, tid) {
                self.remove_return_trap(scene, tid)?;
            }
            return Ok(());
        }
        // The thread stops before it tries its instruction again.
        scene.crew.thread(tid)?.request_stop_in(activity);
        gate.openers.set_need(tid, Some(Need::Write(address)));
        gate.open(scene)?;
        if activity != Some(Activity::Blocked) {
            await_rest(tid);
            changes.blame(scene.memory, tid);
        }
        Ok(())
    }

    /// Nothing shows when an untraced writer is done. One that keeps coming back gets longer each time.
    fn visiting_time(&mut self, address: u64) -> Duration {
        let again = self.last_visit.filter(|&(at, time)| at == address && time < LONGEST_VISIT);
        self.last_visit.insert((address, again.map_or(LEAST_VISIT, |(_, time)| 2 * time))).1
    }

    /// Sees to it that the thread stops as its call returns to `pc`. An interrupt would cut some
    /// calls short, so that takes a trap where there can be one.
    fn catch_return(&mut self, scene: &mut Scene, tid: Tid, pc: u64) {
        if !scene.crew.thread(tid).is_ok_and(|thread| thread.runs_freely()) {
            return;
        }
        let status = Status::of(tid.0);
        // The kernel would reset the thread's mask and the program's handler.
        let minds_traps =
            SignalSet(status.mask("SigBlk") | status.mask("SigIgn")).contains(Signal::TRAP);
        if !minds_traps && scene.edit_site(pc, |site| _ = site.awaited.insert(tid)).is_ok() {
            self.return_traps.insert(tid, pc);
        } else {
            scene.crew.thread(tid).into_iter().for_each(Thread::request_stop);
        }
    }

    pub(super) fn remove_return_trap(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if let Some(&pc) = self.return_traps.get(&tid) {
            scene.edit_site(pc, |site| _ = site.awaited.remove(&tid))?;
            self.return_traps.remove(&tid);
        }
        Ok(())
    }
}

/// Waits until a thread that was woken has stopped, or sleeps again.
fn await_rest(tid: Tid) {
    let deadline = Instant::now() + CALL_TIME;
    while Activity::of(tid) == Some(Activity::Running) && Instant::now() < deadline {
        std::thread::yield_now();
    }
}

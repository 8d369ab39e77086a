//! Letting a write through that cannot be stepped: the kernel's, or another process's.
//!
//! An interrupt would cut some system calls short, so a trap catches the thread as its call returns.

use std::time::{Duration, Instant};

use crate::host::process::Status;
use crate::inferior::fast::Scene;
use crate::inferior::tracee::Activity;
use crate::inferior::{Signal, SignalSet, Tid};

/// How long the pages stay open for a call that is still at work. It faults again if it needs more.
const CALL_TIME: Duration = Duration::from_millis(250);
const LEAST_VISIT: Duration = Duration::from_micros(100);
const LONGEST_VISIT: Duration = Duration::from_millis(50);

/// Sees to it that the thread stops as its call returns to `pc`. Says whether that took a trap.
pub(super) fn catch_return(scene: &mut Scene, tid: Tid, pc: u64) -> bool {
    if !scene.crew.thread(tid).is_ok_and(|thread| thread.runs_freely()) {
        return false;
    }
    let status = Status::of(tid.0);
    // The kernel would reset the thread's mask and the program's handler.
    let minds_traps =
        SignalSet(status.mask("SigBlk") | status.mask("SigIgn")).contains(Signal::TRAP);
    let is_trapped =
        !minds_traps && scene.edit_site(pc, |site| _ = site.awaited.insert(tid)).is_ok();
    if !is_trapped {
        scene.crew.thread(tid).into_iter().for_each(|thread| thread.request_stop());
    }
    is_trapped
}

/// Waits until a thread that was woken has stopped, or sleeps again.
pub(super) fn await_rest(tid: Tid) {
    let deadline = Instant::now() + CALL_TIME;
    while Activity::of(tid) == Some(Activity::Running) && Instant::now() < deadline {
        std::thread::yield_now();
    }
}

/// Nothing shows when an untraced writer is done. One that keeps coming back gets longer each time.
#[derive(Default)]
pub(super) struct Visits {
    last: Option<(u64, Duration)>,
}

impl Visits {
    pub(super) fn time_for(&mut self, address: u64) -> Duration {
        let again = self.last.filter(|&(at, time)| at == address && time < LONGEST_VISIT);
        self.last.insert((address, again.map_or(LEAST_VISIT, |(_, time)| 2 * time))).1
    }
}

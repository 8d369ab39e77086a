//! Puts back what the kernel discards when a condition's read faults.
//!
//! That happens only if memory in a detour's table has since been unmapped. If the thread blocks or
//! ignores the signal, the kernel has by then unblocked it and reset its action.

use std::collections::HashSet;

use nix::libc;

use crate::inferior::fast::Scene;
use crate::inferior::tracee::has_disposition;
use crate::inferior::{Result, Signal, SignalSet, Tid};
use crate::sys::ptrace;

/// The kernel's `struct sigaction`: handler, flags, restorer and mask.
type Action = [u64; 4];
const SIZE: usize = size_of::<Action>();

struct Known {
    signal: Signal,
    /// `None` for the default action.
    action: Option<Action>,
    blockers: HashSet<Tid>,
}

#[derive(Default)]
pub(super) struct FaultActions(Vec<Known>);

impl FaultActions {
    /// Every thread must be paused.
    pub(super) fn note(&mut self, scene: &mut Scene, tid: Tid) {
        let masks: Vec<_> = scene
            .crew
            .threads()
            .filter_map(|it| Some((it.tid(), ptrace::signal_mask(it.tid().0).ok()?)))
            .collect();
        let signals = [libc::SIGSEGV, libc::SIGBUS].into_iter().filter_map(Signal::new);
        let known = signals.map(|signal| Known {
            signal,
            // Under a seccomp filter it may not be possible to ask.
            action: has_disposition(tid, signal)
                .then(|| exchange(scene, tid, signal, None).ok())
                .flatten(),
            blockers: masks
                .iter()
                .filter(|(_, mask)| SignalSet(*mask).contains(signal))
                .map(|&(tid, _)| tid)
                .collect(),
        });
        self.0 = known.collect();
    }

    pub(super) fn repair(&self, scene: &mut Scene, tid: Tid, signal: Signal) -> Result<()> {
        let Some(known) = self.0.iter().find(|known| known.signal == signal) else { return Ok(()) };
        if has_disposition(tid, signal) {
            return Ok(());
        }
        scene.pause.require()?;
        let mask = ptrace::signal_mask(tid.0)?;
        // A thread that blocks these has blocked everything.
        let mut others = [libc::SIGILL, libc::SIGFPE].into_iter().filter_map(Signal::new);
        let mut was_blocked =
            others.all(|other| SignalSet(mask).contains(other)) || known.blockers.contains(&tid);
        // The kernel resets the handler alone. Any other change is the program's own.
        if let Some(action) = known.action
            && exchange(scene, tid, signal, None)?[1..] == action[1..]
        {
            exchange(scene, tid, signal, Some(action))?;
            was_blocked |= action[0] != libc::SIG_IGN as u64;
        }
        if was_blocked {
            ptrace::set_signal_mask(tid.0, mask | 1 << (signal.number() - 1))?;
        }
        Ok(())
    }
}

/// `rt_sigaction`, through words at the top of the stack that are then put back.
fn exchange(scene: &mut Scene, tid: Tid, signal: Signal, new: Option<Action>) -> Result<Action> {
    let buffer = scene.crew.thread(tid)?.general()?.sp().wrapping_sub(SIZE as u64);
    let saved = scene.memory.read_exact(buffer, SIZE)?;
    scene.memory.write_raw(buffer, new.unwrap_or_default().map(u64::to_ne_bytes).as_flattened())?;
    let arguments = [signal.number() as u64, new.map_or(0, |_| buffer), buffer, 8, 0, 0];
    let called = scene
        .crew
        .borrow(tid, scene.memory)
        .and_then(|mut loan| loan.call("rt_sigaction", arguments));
    let old = scene.memory.array::<SIZE>(buffer);
    scene.memory.write_raw(buffer, &saved)?;
    let old = called.and(old)?;
    Ok(std::array::from_fn(|index| u64::from_ne_bytes(old.as_chunks().0[index])))
}

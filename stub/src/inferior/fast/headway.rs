//! Steps that get somewhere under a fast timer.
//!
//! A signal interrupts a step, the client runs the handler and steps again, and by then the next
//! signal is due. So when a step starts where the last was interrupted, that signal waits a little.

use std::collections::HashMap;

use super::{Arrival, FastPath, Finding, Intent, Scene};
use crate::inferior::tracee::faces_syscall;
use crate::inferior::{Order, Result, SignalSet, Tid};

/// How many instructions of a range the signals wait for. It is enough to start a range run.
const RANGE_STEPS: u32 = 256;

#[derive(Default)]
struct Progress {
    /// The thread was last restarted for a single step.
    stepping: bool,
    /// Where its step was interrupted, until it steps again.
    interrupted_at: Option<u64>,
    /// Its last step was such a second try. gdb makes that a single step, and then resumes its range.
    retried: bool,
    /// The signals that have interrupted it.
    signals: u64,
    /// How many more steps they wait for.
    sheltered: u32,
}

#[derive(Default)]
pub(crate) struct Headway {
    by_thread: HashMap<Tid, Progress>,
}

impl FastPath for Headway {
    fn at_restart(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<()> {
        if !intent.single_steps {
            self.by_thread.entry(tid).and_modify(|it| (it.stepping, it.retried) = (false, false));
            return Ok(());
        }
        let (progress, thread) = (self.by_thread.entry(tid).or_default(), scene.crew.thread(tid)?);
        progress.stepping = true;
        if std::mem::take(&mut progress.retried) && intent.order != Order::Step {
            progress.sheltered = RANGE_STEPS;
        }
        // The program would see the mask in a signal's frame, or through a system call.
        if (progress.interrupted_at.is_none() && progress.sheltered == 0)
            || thread.next_signal().is_some()
            || thread.is_within_syscall()
            || faces_syscall(thread, scene.memory)?
        {
            return Ok(());
        }
        if progress.interrupted_at.take() == Some(thread.pc()?) {
            progress.retried = intent.order == Order::Step;
            progress.sheltered = if progress.retried { 1 } else { RANGE_STEPS };
        }
        if progress.sheltered > 0 {
            progress.sheltered -= 1;
            // Blocking a signal that the instruction then raises would reset its handler.
            let waiting = progress.signals & !SignalSet::FAULTS.0;
            thread.mask_until_stop(|mask| mask | waiting)?;
        }
        Ok(())
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        if let (Arrival::Signal(info), Some(progress)) = (arrival, self.by_thread.get_mut(&tid))
            && let Some(signal) =
                info.signal().filter(|_| progress.stepping && !info.is_synchronous())
        {
            progress.interrupted_at = Some(scene.crew.thread(tid)?.pc()?);
            progress.signals |= 1 << (signal.number() - 1);
        }
        Ok(None)
    }

    fn at_order_end(&mut self, _: &mut Scene, tid: Tid) -> Result<()> {
        self.by_thread.entry(tid).and_modify(|progress| progress.sheltered = 0);
        Ok(())
    }

    fn at_thread_exit(&mut self, tid: Tid) {
        self.by_thread.remove(&tid);
    }
}

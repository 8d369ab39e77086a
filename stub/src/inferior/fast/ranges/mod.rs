//! Range steps that loop: run to traps on the range's exits, instead of stepping each instruction.

mod exits;

use std::collections::HashMap;
use std::ops::Range;

use ferrule_arch::InstructionSet;

use super::{Arrival, FastPath, Finding, Intent, Scene};
use crate::inferior::{Error, Order, Result, Signal, Tid};

/// Steps taken inside a range before it is decoded. Most lines end sooner.
const STEPS_BEFORE_RUNNING: u32 = 24;
const MAX_RANGE: u64 = 1 << 16;

enum Phase {
    /// The thread has taken this many steps.
    Counting(u32),
    /// It steps, but could run to these exits.
    Stepping(Vec<u64>),
    /// Traps are on these exits, and it runs freely.
    Running(Vec<u64>),
    /// The range cannot be run.
    Declined,
}

struct Run {
    range: Range<u64>,
    phase: Phase,
}

#[derive(Default)]
pub(crate) struct RangeRuns {
    by_thread: HashMap<Tid, Run>,
}

impl RangeRuns {
    /// Whether the thread runs to its range's exits, and so need not be stepped.
    pub(crate) fn is_running(&self, tid: Tid) -> bool {
        self.by_thread.get(&tid).is_some_and(|run| matches!(run.phase, Phase::Running(_)))
    }
}

impl FastPath for RangeRuns {
    fn at_restart(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<()> {
        let Order::StepWithin(range) = &intent.order else { return Ok(()) };
        let thread = scene.crew.thread(tid)?;
        if !scene.tuning.fast_range_step
            || thread.is_within_syscall()
            || thread.next_signal().is_some()
        {
            return Ok(());
        }
        let general = thread.general()?;
        if general.restarts_syscall() || !range.contains(&general.pc()) {
            return Ok(());
        }
        let fresh = || Run { range: range.clone(), phase: Phase::Counting(0) };
        self.by_thread.entry(tid).or_insert_with(fresh).advance(scene, tid, general.pc())?;
        if self.is_running(tid) {
            // System calls are among the exits, so the thread never sees the other mask.
            scene.crew.thread(tid)?.unblock_until_stop(Signal::TRAP)?;
        }
        Ok(())
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        let (Arrival::Site { address, .. }, Some(run)) = (arrival, self.by_thread.get_mut(&tid))
        else {
            return Ok(None);
        };
        match &run.phase {
            Phase::Running(exits) if exits.contains(&address) => {
                remove_traps(scene, tid, exits)?;
                run.phase = Phase::Stepping(exits.clone());
                Ok((!run.range.contains(&address)).then_some(Finding::Stepped))
            }
            _ => Ok(None),
        }
    }

    fn at_order_end(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        if let Some(Run { phase: Phase::Running(exits), .. }) = self.by_thread.get(&tid) {
            // Without its exits, a running thread would never come back.
            scene.crew.thread(tid)?.request_stop();
            remove_traps(scene, tid, exits)?;
        }
        self.by_thread.remove(&tid);
        Ok(())
    }
}

impl Run {
    /// Called before each step, to see whether the thread could run instead.
    fn advance(&mut self, scene: &mut Scene, tid: Tid, pc: u64) -> Result<()> {
        if let Phase::Counting(steps) = self.phase {
            self.phase = match steps + 1 {
                STEPS_BEFORE_RUNNING => {
                    let set = scene.crew.thread(tid)?.general()?.instruction_set();
                    self.decode(scene, set, pc).map_or(Phase::Declined, Phase::Stepping)
                }
                steps => Phase::Counting(steps),
            };
        }
        // An exit inside the range is a call or a computed jump, which has to be stepped.
        if let Phase::Stepping(exits) = &self.phase
            && !exits.contains(&pc)
        {
            let mut place =
                |&exit: &u64| scene.edit_site(exit, |site| _ = site.awaited.insert(tid));
            self.phase = match exits.iter().try_for_each(&mut place) {
                Ok(()) => Phase::Running(exits.clone()),
                Err(Error::MustPause) => return Err(Error::MustPause),
                Err(_) => remove_traps(scene, tid, exits).map(|()| Phase::Declined)?,
            };
        }
        Ok(())
    }

    fn decode(&self, scene: &Scene, set: InstructionSet, pc: u64) -> Option<Vec<u64>> {
        let length = self.range.end - self.range.start;
        if length > MAX_RANGE || !scene.image().ok()?.is_fixed_code(pc).ok()? {
            return None;
        }
        let code = scene.memory.read_exact(self.range.start, length as usize).ok()?;
        exits::exits(set, &code, &self.range, pc)
    }
}

fn remove_traps(scene: &mut Scene, tid: Tid, exits: &[u64]) -> Result<()> {
    exits.iter().try_for_each(|&exit| scene.edit_site(exit, |site| _ = site.awaited.remove(&tid)))
}

//! Range steps that loop: run to traps on the range's exits, instead of stepping each instruction.

use ferrule_arch::native::instructions::{MAX_LENGTH, range_exits};

use super::{Engine, Event, Order, Result, Tid};

/// Steps taken inside a range before it is decoded. Most lines end sooner.
const STEPS_BEFORE_RUNNING: u32 = 24;
const MAX_RANGE: u64 = 1 << 16;

#[derive(Default)]
pub(super) struct RangeRun {
    steps: u32,
    /// The range's exits, once it has been decoded.
    exits: Option<Vec<u64>>,
    /// Traps are on the exits, and the thread runs freely.
    running: bool,
}

impl RangeRun {
    pub(super) fn is_running(&self) -> bool {
        self.running
    }
}

impl Engine {
    /// Called before each step of a thread, to see whether it could run instead.
    pub(super) fn consider_range_run(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let enabled = self.tuning.fast_range_step;
        let thread = self.thread_mut(tid)?;
        let Some(Order::StepWithin(range)) = thread.order.clone() else { return Ok(()) };
        thread.range.steps = thread.range.steps.saturating_add(1);
        if !enabled || thread.range.running || !range.contains(&pc) {
            return Ok(());
        }
        let pid = thread.pid;
        if thread.range.steps == STEPS_BEFORE_RUNNING && range.end - range.start <= MAX_RANGE {
            let fixed = self
                .mappings(pid)?
                .iter()
                .any(|map| map.is_fixed_code() && map.range.contains(&pc));
            let code =
                self.space(pid)?.memory.read_exact(range.start, (range.end - range.start) as usize);
            let exits =
                code.ok().filter(|_| fixed).and_then(|code| range_exits(&code, range.start));
            self.thread_mut(tid)?.range.exits =
                exits.filter(|_| self.starts_instruction(pid, range.start, pc));
        }
        // An exit inside the range is a call or a computed jump, which has to be stepped.
        let Some(exits) =
            self.thread(tid)?.range.exits.clone().filter(|exits| !exits.contains(&pc))
        else {
            return Ok(());
        };
        self.thread_mut(tid)?.range.running = true;
        let placed = exits
            .iter()
            .try_for_each(|&exit| self.edit_site(pid, exit, |site| site.range_exits.push(tid)));
        if placed.is_err() {
            self.remove_range_exits(tid)?;
            self.thread_mut(tid)?.range.exits = None;
        }
        Ok(())
    }

    /// Whether decoding from `start` arrives at `pc`, which shows that `start` is no mere data.
    fn starts_instruction(&self, pid: super::Pid, start: u64, pc: u64) -> bool {
        let Ok(space) = self.space(pid) else { return false };
        let code = space.memory.read_some(start, (pc - start) as usize + MAX_LENGTH);
        let next = |&at: &u64| {
            let instruction =
                ferrule_arch::native::instructions::decode(code.get((at - start) as usize..)?, at)?;
            Some(at + instruction.length as u64)
        };
        std::iter::successors(Some(start), next).find(|&at| at >= pc) == Some(pc)
    }

    /// The thread reached a site, which may be an exit of its range.
    pub(super) fn reached_range_exit(&mut self, tid: Tid, address: u64) -> Result<()> {
        let thread = self.thread(tid)?;
        let (Some(Order::StepWithin(range)), Some(exits)) = (&thread.order, &thread.range.exits)
        else {
            return Ok(());
        };
        if thread.range.running && exits.contains(&address) {
            if !range.contains(&address) {
                self.raise(tid, Event::Stepped)?;
            }
            self.remove_range_exits(tid)?;
        }
        Ok(())
    }

    fn remove_range_exits(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        if std::mem::take(&mut thread.range.running) {
            let (pid, exits) = (thread.pid, thread.range.exits.clone());
            for exit in exits.into_iter().flatten() {
                self.edit_site(pid, exit, |site| site.range_exits.retain(|&owner| owner != tid))?;
            }
        }
        Ok(())
    }

    /// Clears up after a range step, whose order is ending.
    pub(super) fn end_range_run(&mut self, tid: Tid) -> Result<()> {
        if self.thread(tid)?.range.running {
            // Without its exits, a running thread would never come back.
            self.request_stop(tid);
            self.remove_range_exits(tid)?;
        }
        self.thread_mut(tid)?.range = RangeRun::default();
        Ok(())
    }
}

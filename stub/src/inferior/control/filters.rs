//! Where hits meet the gdb script's filters.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Instant;

use ferrule_arch::Watch;
use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::native::instructions::MAX_LENGTH;

use super::Engine;
use crate::inferior::fast::{Allowance, Conditions, Filter, Point};
use crate::inferior::points::Subject;
use crate::inferior::space::Image;
use crate::inferior::{Error, Event, Order, Pid, Result, Tid};

/// All the filters of a process.
#[derive(Default)]
pub(crate) struct FilterSet {
    /// The user has just resumed the program.
    pub(crate) is_new_command: bool,
    pub(crate) breakpoints: BTreeMap<u64, Filter>,
    /// By address and length.
    pub(crate) watchpoints: BTreeMap<(u64, u64), Filter>,
}

impl Engine {
    pub(crate) fn set_filters(&mut self, pid: Pid, set: FilterSet) -> Result<()> {
        let mut held = self.tracees.tids_of(pid);
        // Only a thread that the user has seen stop can be about to start on a new command.
        held.retain(|&tid| {
            set.is_new_command && self.tracees.is_stopped(tid) && !self.is_resumed(tid)
        });
        self.in_scene(pid, |scene, fast| {
            fast.conditions.set_filters(scene, &set.breakpoints, &held)
        })?;
        self.space_mut(pid).map(|space| space.fast.conditions.writes.replace(set.watchpoints))
    }

    /// Ends the allowance that a filter's counter has, and gives it another.
    pub(crate) fn allow_skips(
        &mut self,
        pid: Pid,
        counter: u32,
        new: Option<Rc<Allowance>>,
    ) -> Result<()> {
        self.in_scene(pid, |scene, fast| fast.conditions.allow_skips(scene, counter, new.clone()))
    }

    /// Bytecode for the address of a thread-local variable, in the library that has the address `module`.
    pub(crate) fn thread_local_code(&self, pid: Pid, module: u64, offset: u64) -> Result<Vec<u8>> {
        let space = self.space(pid)?;
        space.thread_locals.bytecode(
            Image::new(&space.memory, self.live_thread(pid)?),
            module,
            offset,
        )
    }

    /// What the user should be told of slow breakpoints.
    pub(crate) fn take_advice(&mut self) -> String {
        self.spaces.values_mut().map(|space| space.fast.conditions.take_advice()).collect()
    }

    /// Says whether a thread's hit, which is `wanted` as far as the conditions go, is to be reported.
    /// `reads` is what those conditions read.
    pub(super) fn passes_filter(
        &mut self,
        tid: Tid,
        address: u64,
        wanted: bool,
        since: Instant,
        reads: Vec<(u64, Vec<u8>)>,
    ) -> Result<bool> {
        // gdb looks at its breakpoints for itself wherever a step ends.
        let is_running = self.is_let_run(tid);
        self.judge(tid, |subject, conditions| {
            subject.reads = reads;
            let passes = wanted && !(is_running && conditions.filters.drops(subject, tid, address));
            conditions.note_reads(address, &subject.reads);
            conditions.costs.note_hit(tid, Point::Breakpoint(address), since, passes);
            passes
        })
    }

    /// Has a thread report that watchpoints fired, unless a filter is to see that first.
    pub(super) fn raise_watchpoints(&mut self, tid: Tid, hits: Vec<(Watch, u64)>) -> Result<()> {
        let is_running = self.is_let_run(tid);
        let conditions = &mut self.space_mut(self.tracees.pid_of(tid)?)?.fast.conditions;
        match hits[..] {
            [hit] if is_running && conditions.writes.has(hit.0) => {
                conditions.writes.put_off(tid, hit);
                return Ok(());
            }
            [(watch, _), ..] if is_running => {
                conditions.costs.note_hit(
                    tid,
                    Point::Watchpoint(watch.address),
                    Instant::now(),
                    true,
                );
            }
            _ => {}
        }
        self.agenda.raise(tid, Event::Watchpoint(hits))
    }

    /// Judges the write that a thread has stopped for, if there is one. Says whether it may go on.
    pub(super) fn filter_write(&mut self, tid: Tid) -> Result<bool> {
        let (pid, since) = (self.tracees.pid_of(tid)?, Instant::now());
        let Some(hit @ (watch, _)) = self.space_mut(pid)?.fast.conditions.writes.take_waiting(tid)
        else {
            return Ok(true);
        };
        let mut is_dropped = false;
        if self.can_replay(tid, watch)? {
            if WATCH_STOPS_BEFORE_ACCESS && !self.make_write(tid, watch)? {
                return Ok(false);
            }
            is_dropped = !self.has_breakpoint_at_pc(tid)?
                && self
                    .judge(tid, |subject, conditions| conditions.writes.drops(subject, tid, hit))?;
            if WATCH_STOPS_BEFORE_ACCESS && !is_dropped {
                self.replay.note_write_made(tid);
            }
        }
        let costs = &mut self.space_mut(pid)?.fast.conditions.costs;
        costs.note_hit(tid, Point::Watchpoint(watch.address), since, !is_dropped);
        if !is_dropped {
            self.agenda.raise(tid, Event::Watchpoint(vec![hit]))?;
        }
        Ok(is_dropped)
    }

    /// Whether gdb could be shown this write later, and make nothing more of it than the write.
    fn can_replay(&mut self, tid: Tid, watch: Watch) -> Result<bool> {
        let (pid, pc) = (self.tracees.pid_of(tid)?, self.pc(tid)?);
        let is_in_register = self.points(pid)?.hardware.watches().any(|known| known == watch);
        let is_clear = [pc, pc + MAX_LENGTH as u64].iter().all(|&at| !self.has_breakpoint(pid, at));
        Ok(self.is_let_run(tid)
            && self.space(pid)?.fast.conditions.writes.has(watch)
            && (!WATCH_STOPS_BEFORE_ACCESS || (is_in_register && is_clear)))
    }

    /// Steps over the instruction that is about to write, and says whether that was all that happened.
    fn make_write(&mut self, tid: Tid, watch: Watch) -> Result<bool> {
        let (pid, pc) = (self.tracees.pid_of(tid)?, self.pc(tid)?);
        self.split(pid)?.2.hardware.remove(watch);
        let stepped = self.step_in_place(tid, pc);
        let (tracees, space, points) = self.split(pid)?;
        stepped.and(points.hardware.insert(
            watch,
            tracees.thread_mut(tid)?,
            space.memory.scribe(),
        ))?;
        self.agenda.enqueue(tid);
        Ok(self.pc(tid)? != pc)
    }

    fn has_breakpoint(&self, pid: Pid, address: u64) -> bool {
        [false, true].into_iter().any(|kind| self.client_trigger(pid, address, kind).is_some())
    }

    fn has_breakpoint_at_pc(&mut self, tid: Tid) -> Result<bool> {
        let pc = self.pc(tid)?;
        Ok(self.has_breakpoint(self.tracees.pid_of(tid)?, pc))
    }

    pub(super) fn is_let_run(&self, tid: Tid) -> bool {
        self.agenda.entry(tid).is_ok_and(|entry| entry.order() == Some(&Order::Continue))
    }

    fn judge<T>(
        &mut self,
        tid: Tid,
        act: impl FnOnce(&mut Subject, &mut Conditions) -> T,
    ) -> Result<T> {
        let (layout, pid) = (&self.layout(tid)?, self.tracees.pid_of(tid)?);
        let space = self.spaces.get_mut(&self.tracees.process(pid)?.space());
        let space = space.ok_or(Error::NoProcess(pid))?;
        let registers = self.tracees.thread_mut(tid)?.registers()?;
        let (memory, printed) = (&space.memory, &mut self.printed);
        Ok(act(
            &mut Subject { registers, layout, memory, printed, reads: Vec::new() },
            &mut space.fast.conditions,
        ))
    }
}

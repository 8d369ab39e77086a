//! Conditions and filters, and the detours that test them inside the program.
//!
//! A thread that stops inside a detour is moved back to the program's own code at once. So the
//! client, signal handlers and the rest of the engine never see a detour's address.

mod arena;
mod build;
mod compiler;
mod costs;
mod detours;
mod fault_actions;
mod filters;
mod hazards;
mod history;
mod placement;
mod readable;
mod rseq;
mod unwind;
mod wording;

use std::collections::BTreeMap;
use std::rc::Rc;

use compiler::{Compiler, Tests};
pub(crate) use costs::{Costs, Point};
use ferrule_arch::native::codegen;
pub(crate) use filters::{Allowance, DroppedWrite, Filter, Trial};
use filters::{Filters, WriteFilters};
use wording::Obstacle;

use super::{Arrival, FastPath, Finding, Gait, Intent, Scene, Tuning};
use crate::inferior::points::{Mechanism, Site};
use crate::inferior::space::Memory;
use crate::inferior::{Order, Result, Tid};

#[derive(Default)]
pub(crate) struct Conditions {
    pub(crate) filters: Filters,
    pub(crate) writes: WriteFilters,
    pub(crate) costs: Costs,
    compiler: Compiler,
    /// The addresses that the stub last read to judge a hit at each site.
    reads: BTreeMap<u64, Vec<u64>>,
    /// The sites whose code names a thread that has gone, whose thread pointer a new one may get.
    outdated: Vec<u64>,
    /// What the user has yet to be told.
    advice: String,
}

impl FastPath for Conditions {
    fn before_run(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Gait> {
        while let Some(&site) = self.outdated.last() {
            self.compiler.discard(scene, site)?;
            self.outdated.pop();
        }
        if intent.order != Order::Continue {
            self.filters.exemptions.note_step(tid);
            return Ok(Gait::Free);
        }
        self.exempt_from_filters(scene, tid)?;
        // gdb has put back every breakpoint that it still wants by now.
        if !scene.crew.thread(tid)?.is_within_syscall() {
            let is_counting = self.filters.counts_anywhere();
            self.compiler.sweep(scene, (!is_counting).then_some(&mut self.filters.counters))?;
        }
        Ok(Gait::Free)
    }

    fn at_restart(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<()> {
        if intent.order == Order::Continue
            && let Some(point) = self.costs.note_run(tid)
        {
            self.advise(scene, point);
        }
        if intent.single_steps {
            Ok(())
        } else {
            unwind::rejoin(&self.compiler.detours, scene, tid)
        }
    }

    /// A site that has been false often enough is compiled on the way.
    fn past_site(&mut self, scene: &mut Scene, tid: Tid, site: u64) -> Result<Option<u64>> {
        if !scene.tuning.compiled_conditions {
            return Ok(None);
        }
        let hot = self.compiler.history(site).false_hits >= scene.tuning.compile_threshold.into();
        if hot && let Some(tests) = scene.sites.get(site).and_then(|it| self.tests(site, it)) {
            let reads = self.reads.get(&site).map_or(&[][..], Vec::as_slice);
            if let Some(copy) =
                self.compiler.compile(scene, tid, site, tests, &mut self.filters.counters, reads)?
            {
                return Ok(Some(copy));
            }
        }
        // Stepping in place costs other threads a stop, but a lone thread nothing.
        let is_worthwhile = hot || scene.crew.threads().nth(1).is_some();
        if is_worthwhile { self.compiler.displace(scene, tid, site) } else { Ok(None) }
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        match arrival {
            Arrival::Interrupt => return unwind::leave(&mut self.compiler, scene, tid, None),
            Arrival::Signal(info) => {
                return unwind::leave(&mut self.compiler, scene, tid, Some(info));
            }
            Arrival::Site { address, idle } => {
                // A thread that is being stepped must find the program's own instruction.
                if let Some(site) =
                    unwind::overwriting(&self.compiler.detours, scene.sites, address)
                        .map(|it| it.site)
                {
                    scene.sites.retract_jump(scene.memory, scene.pause, site)?;
                }
                self.compiler.history(address).false_hits += u64::from(idle);
                self.filters.exemptions.note_hit(tid, address);
            }
            _ => {}
        }
        Ok(None)
    }

    fn at_order_end(&mut self, _: &mut Scene, tid: Tid) -> Result<()> {
        self.filters.exemptions.note_order_end(tid);
        Ok(())
    }

    fn at_thread_exit(&mut self, tid: Tid) {
        self.outdated.extend(self.compiler.naming(tid));
        self.filters.exemptions.forget(tid);
        self.writes.take_waiting(tid);
        self.costs.forget(tid);
    }

    fn at_site_lost(&mut self, site: u64) {
        self.compiler.histories.remove(&site);
        self.compiler.detours.retire(site);
    }

    fn at_release(&mut self, scene: &mut Scene) -> Result<()> {
        self.compiler.give_back_unused(scene, Some(&mut self.filters.counters))
    }
}

impl Conditions {
    pub(super) fn fork(&self) -> Self {
        Self { compiler: self.compiler.fork(), ..Self::default() }
    }

    pub(crate) fn note_reads(&mut self, site: u64, reads: &[(u64, Vec<u8>)]) {
        self.reads.insert(site, reads.iter().map(|&(address, _)| address).collect());
    }

    /// Replaces the filters of breakpoints. The threads that are `held` have been seen to stop.
    pub(crate) fn set_filters(
        &mut self,
        scene: &mut Scene,
        new: &BTreeMap<u64, Filter>,
        held: &[Tid],
    ) -> Result<()> {
        for address in self.filters.addresses().chain(new.keys().copied()) {
            if !self.filters.is_same(address, new.get(&address)) {
                scene.sites.retract_jump(scene.memory, scene.pause, address)?;
            }
        }
        self.filters.replace(new.clone());
        for &tid in held {
            self.filters.exemptions.start_afresh(tid, scene.crew.thread(tid)?.pc()?);
        }
        Ok(())
    }

    pub(crate) fn allow_skips(
        &mut self,
        scene: &Scene,
        counter: u32,
        new: Option<Rc<Allowance>>,
    ) -> Result<()> {
        self.filters.counters.renew(scene.memory, scene.pause, counter, new)
    }

    /// Brings the counts of skipped hits up to date, while the memory is still there.
    pub(crate) fn count_skips(&self, memory: &Memory) {
        self.filters.counters.look(memory);
    }

    pub(crate) fn take_advice(&mut self) -> String {
        std::mem::take(&mut self.advice)
    }

    pub(crate) fn mechanism(&self, address: u64, site: &Site, tuning: Tuning) -> Mechanism {
        let kind = if site.client.is_some() { "breakpoint" } else { "tracepoint" };
        let mechanism = match (site.jumps(), self.filters.has(address)) {
            (true, true) => "compiled condition from the gdb script",
            (true, false) => "compiled condition",
            (false, true) => "trap with a filter from the gdb script",
            (false, false) => "trap",
        };
        let reason = self.obstacle(address, site, tuning).reason().filter(|_| !site.jumps());
        let hits = wording::hits(self.costs.of(Point::Breakpoint(address)));
        Mechanism { kind, address, length: None, mechanism, reason, hits }
    }

    /// Adds what has come of its hits to a watchpoint's row.
    pub(crate) fn with_hits(&self, watchpoint: Mechanism) -> Mechanism {
        let point = if watchpoint.length.is_some() { Point::Watchpoint } else { Point::Breakpoint };
        Mechanism { hits: wording::hits(self.costs.of(point(watchpoint.address))), ..watchpoint }
    }

    /// What can be tested in the program, if there is anything.
    fn tests(&self, address: u64, site: &Site) -> Option<Tests> {
        // A filter speaks for the client's breakpoints alone.
        let client = site.client.as_ref().filter(|it| {
            it.commands.is_empty() && site.tracepoints.is_empty() && site.awaited.is_empty()
        });
        let overrides = self.filters.overrides(address);
        match client.zip(self.filters.programs(address)) {
            None if overrides => None,
            Some((_, filters)) if overrides => Some(Tests { conditions: Vec::new(), filters }),
            Some((client, filters)) => {
                Some(Tests { conditions: client.conditions.clone(), filters })
            }
            None => Some(Tests { conditions: site.conditions()?, filters: Vec::new() }),
        }
    }

    fn obstacle(&self, address: u64, site: &Site, tuning: Tuning) -> Obstacle<'_> {
        let history = self.compiler.histories.get(&address);
        let threshold = tuning.compile_threshold;
        match history.and_then(|it| it.refusal()) {
            _ if self.tests(address, site).is_none() => Obstacle::NothingToTest,
            _ if !tuning.compiled_conditions => Obstacle::SwitchedOff,
            Some(reason) => Obstacle::Refused(reason),
            None if history.map_or(0, |it| it.false_hits) < threshold.into() => {
                Obstacle::NotHot { threshold }
            }
            None => Obstacle::None,
        }
    }

    fn advise(&mut self, scene: &Scene, point: Point) {
        let (is_filtered, obstacle) = match point {
            Point::Breakpoint(address) => {
                // The one that gdb's function calls return to is on the stack, and is not the user's.
                let is_code =
                    scene.image().and_then(|image| image.is_fixed_code(address)).unwrap_or(false);
                let Some(site) = scene.sites.get(address).filter(|_| is_code) else { return };
                (self.filters.has(address), self.obstacle(address, site, scene.tuning))
            }
            Point::Watchpoint(address) => (self.writes.has_at(address), Obstacle::None),
        };
        let advice = wording::advice(point, self.costs.of(point), is_filtered, &obstacle);
        self.advice += &advice;
    }

    /// Sees to it that a thread which is let run after a step meets no filter where gdb may await it.
    fn exempt_from_filters(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let (mut goals, mut return_address) = (Vec::new(), None);
        if self.filters.exemptions.has_stepped(tid) && self.filters.addresses().next().is_some() {
            let general = scene.crew.thread(tid)?.general()?;
            goals = self.filters.exemptions.goals(tid, general.pc(), self.filters.addresses());
            return_address =
                codegen::return_address(&general, &mut |at| scene.memory.word(at).ok());
        }
        goals
            .iter()
            .try_for_each(|&goal| scene.sites.retract_jump(scene.memory, scene.pause, goal))?;
        self.filters.exemptions.note_run(tid, goals, return_address);
        Ok(())
    }
}

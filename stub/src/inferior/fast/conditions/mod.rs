//! Detours: a breakpoint's instruction moved out of line, with or without its compiled condition.
//!
//! A thread that stops inside one is moved back to the program's own code at once. So the client,
//! signal handlers and the rest of the engine never see a detour's address.

mod arena;
mod detours;
mod hazards;
mod placement;

use arena::Arena;
use detours::{Detours, Recipe};
use ferrule_arch::native::breakpoint::is_trap_code;
use ferrule_arch::native::codegen::{self, Detour, Position, Request};
use ferrule_protocol::agent::Program;

use super::{Arrival, FastPath, Finding, Gait, Intent, Scene, Tuning};
use crate::inferior::points::{Mechanism, Site};
use crate::inferior::tracee::{SignalInfo, Visit};
use crate::inferior::{Error, Order, Result, Signal, Tid};

/// How much code from a site on it takes to judge whether its instruction can be moved.
const CODE_AHEAD: usize = 128;

#[derive(Default)]
pub(crate) struct Conditions {
    detours: Detours,
    arena: Arena,
    /// The sites' count of removals when the arena was last looked over, if nothing was built since.
    swept_at: Option<u64>,
}

impl FastPath for Conditions {
    /// gdb has put back every breakpoint that it still wants by now, unless it is stepping over one.
    fn before_run(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<Gait> {
        let removals = Some(scene.sites.removals());
        if self.swept_at != removals
            && intent.order == Order::Continue
            && !scene.crew.thread(tid)?.is_within_syscall()
        {
            // After any other failure the area stays, unused, and is tried again on release.
            if let Err(Error::MustPause) = self.unmap_unused(scene) {
                return Err(Error::MustPause);
            }
            self.swept_at = removals;
        }
        Ok(Gait::Free)
    }

    /// A site that has been false often enough is compiled on the way.
    fn past_site(&mut self, scene: &mut Scene, tid: Tid, site: u64) -> Result<Option<u64>> {
        if !scene.tuning.compiled_conditions {
            return Ok(None);
        }
        let hot = self.detours.false_hits(site) >= scene.tuning.compile_threshold;
        let mut at = None;
        if hot && let Some(conditions) = scene.sites.get(site).and_then(Site::conditions) {
            at = self.compile(scene, tid, site, conditions)?;
        }
        // Stepping in place costs other threads a stop, but a lone thread nothing.
        if at.is_none() && (hot || scene.crew.threads().nth(1).is_some()) {
            at = self.detour(scene, tid, site, Vec::new())?;
        }
        Ok(at.and_then(|at| self.detours.containing(at)).map(|(detour, _)| detour.displaced()))
    }

    fn at_stop(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        arrival: Arrival,
    ) -> Result<Option<Finding>> {
        match arrival {
            Arrival::Interrupt => self.leave_detour(scene, tid, None),
            Arrival::Signal(info) => self.leave_detour(scene, tid, Some(info)),
            Arrival::Site { address, idle: true } => {
                self.detours.count_false_hit(address);
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    fn at_site_lost(&mut self, site: u64) {
        self.detours.forget(site);
    }

    fn at_release(&mut self, scene: &mut Scene) -> Result<()> {
        self.unmap_unused(scene)
    }
}

impl Conditions {
    /// A forked child has copies of the areas, and no use for what is in them.
    pub(super) fn fork(&self) -> Self {
        Self { arena: self.arena.clone(), swept_at: Some(0), ..Self::default() }
    }

    pub(crate) fn mechanism(&self, address: u64, site: &Site, tuning: Tuning) -> Mechanism {
        let kind = if site.client.is_some() { "breakpoint" } else { "tracepoint" };
        let compilable = site.conditions().is_some() && !site.jumps();
        let reason = compilable.then(|| match self.detours.refusal(address) {
            _ if !tuning.compiled_conditions => "compiled-conditions is off".into(),
            Some(refusal) => refusal.into(),
            None => format!("compiled after {} false hits", tuning.compile_threshold),
        });
        let mechanism = if site.jumps() { "compiled condition" } else { "trap" };
        Mechanism { kind, address, length: None, mechanism, reason }
    }

    /// Replaces a site's trap with a jump to its compiled conditions.
    fn compile(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
        conditions: Vec<Program>,
    ) -> Result<Option<u64>> {
        let Some(at) = self.detour(scene, tid, site, conditions)? else { return Ok(None) };
        let code = scene.memory.read_some(site, CODE_AHEAD);
        let Some(jump) = codegen::jump(site, &code, at) else { return Ok(None) };
        scene.sites.place_jump(scene.memory, scene.pause, site, jump)?;
        Ok(Some(at))
    }

    /// The address of a detour for `site`, built now or earlier.
    fn detour(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
        conditions: Vec<Program>,
    ) -> Result<Option<u64>> {
        let recipe = Recipe { code: scene.memory.read_some(site, CODE_AHEAD), conditions };
        if let Some(outcome) = self.detours.outcome(site, &recipe) {
            return Ok(outcome.as_ref().ok().copied());
        }
        let built = match self.build(scene, tid, site, &recipe) {
            Err(Error::MustPause) => return Err(Error::MustPause),
            built => built.map_err(|error| error.to_string()),
        };
        let at = built.as_ref().ok().map(|&(at, _)| at);
        self.swept_at = None;
        self.detours.record(site, recipe, built);
        Ok(at)
    }

    fn build(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
        recipe: &Recipe,
    ) -> Result<(u64, Detour)> {
        if scene.memory.abi().is_32_bit() || scene.crew.thread(tid)?.general()?.is_32_bit() {
            return Err(Error::Refused(super::NOT_64_BIT));
        }
        let Recipe { code, conditions } = recipe;
        let windows = codegen::reach(site, code, !conditions.is_empty())?;
        hazards::check_site(scene, tid, site, !conditions.is_empty())?;
        let size = codegen::size_bound(conditions) as u64;
        let at = self.arena.allocate(scene, tid, site, &windows, size)?;
        let detour = Detour::build(&Request { site, code, at, conditions })?;
        hazards::check_detour(&detour, tid)?;
        scene.memory.write_raw(at, detour.bytes())?;
        Ok((at, detour))
    }

    /// Unmaps every area that no site has a detour in.
    fn unmap_unused(&mut self, scene: &mut Scene) -> Result<()> {
        for area in self.arena.ranges().collect::<Vec<_>>() {
            if self.detours.sites_within(&area).all(|site| scene.sites.get(site).is_none()) {
                self.arena.unmap(scene, &area)?;
                self.detours.forget_within(&area);
            }
        }
        Ok(())
    }

    /// Moves a thread that stopped inside a detour back to the program's own code.
    fn leave_detour(
        &self,
        scene: &mut Scene,
        tid: Tid,
        info: Option<&SignalInfo>,
    ) -> Result<Option<Finding>> {
        if self.detours.is_empty() {
            return Ok(None);
        }
        let thread = scene.crew.thread(tid)?;
        let mut general = thread.general()?;
        if info.is_some_and(|info| info.signal() == Some(Signal::TRAP) && is_trap_code(info.code()))
        {
            general.set_pc(general.pc().wrapping_sub(scene.memory.abi().pc_advance));
        }
        let Some(&(ref detour, site)) = self.detours.containing(general.pc()) else {
            return Ok(None);
        };
        let position = detour.unwind(&mut general, &mut |address| scene.memory.word(address).ok());
        let position = position.ok_or(Error::Memory(general.sp()))?;
        thread.registers()?.set_general(&general)?;
        let ours = info.is_some_and(SignalInfo::is_synchronous);
        Ok(match position {
            // Whether the condition held or faulted, the interpreter now has the last word.
            Position::InCondition | Position::ConditionHeld if ours => Some(Finding::Reached(site)),
            // Executed in place, the instruction faults again with its true address.
            Position::BeforeInstruction => {
                thread.set_visit(Some(Visit { in_place: ours, ..Visit::at(site) }));
                ours.then_some(Finding::Absorbed)
            }
            _ => None,
        })
    }
}

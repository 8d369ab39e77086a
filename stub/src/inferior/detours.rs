//! Detours: a breakpoint's instruction moved out of line, with or without its compiled condition.
//!
//! A thread that stops inside one is moved back to the program's own code at once. So the client,
//! signal handlers and the rest of the engine never see a detour's address.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ferrule_arch::native;
use ferrule_arch::native::breakpoint::{PC_ADVANCE, TRAP, is_trap_code};
use ferrule_arch::native::codegen::{self, Detour, Position, Request};
use ferrule_protocol::agent::Program;

use super::memory::Memory;
use super::signals::{SignalInfo, has_disposition};
use super::thread::Visit;
use super::{Engine, Error, Pid, Result, Signal, SignalSet, Tid};
use crate::host::process::Status;
use crate::sys::ptrace;

/// How much code from a site on it takes to judge whether its instruction can be moved.
const CODE_AHEAD: usize = 128;

/// What a detour was made from. It serves again after gdb removes and inserts its breakpoint.
#[derive(Clone, PartialEq)]
struct Recipe {
    code: Vec<u8>,
    /// Empty for a detour that only displaces the instruction.
    conditions: Vec<Program>,
}

/// The address of a detour, or why there can be none.
type Outcome = std::result::Result<u64, String>;

#[derive(Default)]
struct History {
    false_hits: u32,
    displacing: Option<(Recipe, Outcome)>,
    compiled: Option<(Recipe, Outcome)>,
}

#[derive(Default)]
pub(super) struct Detours {
    /// Each detour and its site, by the detour's address.
    placed: BTreeMap<u64, (Detour, u64)>,
    /// By site.
    histories: HashMap<u64, History>,
}

impl Detours {
    pub(super) fn count_false_hit(&mut self, site: u64) {
        let history = self.histories.entry(site).or_default();
        history.false_hits = history.false_hits.saturating_add(1);
    }

    /// The sites whose present detours lie in `area`.
    pub(super) fn sites_within(&self, area: &Range<u64>) -> impl Iterator<Item = u64> {
        let current = |(&at, &(_, site)): (&u64, &(Detour, u64))| {
            let history = self.histories.get(&site)?;
            let mut built = history.displacing.iter().chain(&history.compiled);
            built.any(|(_, outcome)| *outcome == Ok(at)).then_some(site)
        };
        self.placed.range(area.clone()).filter_map(current)
    }

    pub(super) fn forget(&mut self, site: u64) {
        self.histories.remove(&site);
    }

    pub(super) fn forget_within(&mut self, area: &Range<u64>) {
        for (at, (_, site)) in self.placed.extract_if(area.clone(), |_, _| true) {
            if let Some(History { displacing, compiled, .. }) = self.histories.get_mut(&site) {
                displacing.take_if(|(_, outcome)| *outcome == Ok(at));
                compiled.take_if(|(_, outcome)| *outcome == Ok(at));
            }
        }
    }

    /// Why the condition at `site` was not compiled, if that was tried.
    pub(super) fn refusal(&self, site: u64) -> Option<&str> {
        self.histories.get(&site)?.compiled.as_ref()?.1.as_ref().err().map(String::as_str)
    }

    fn containing(&self, address: u64) -> Option<&(Detour, u64)> {
        let (&start, placed) = self.placed.range(..=address).next_back()?;
        (address - start < placed.0.bytes().len() as u64).then_some(placed)
    }
}

impl Engine {
    /// Where the thread can execute the instruction at `site` out of line. A site that has been
    /// false often enough is compiled on the way.
    pub(super) fn displaced_instruction(&mut self, tid: Tid, site: u64) -> Option<u64> {
        let pid = self.thread(tid).ok().filter(|_| self.tuning.compiled_conditions)?.pid;
        let history = self.space(pid).ok()?.detours.histories.get(&site);
        let hot = history.map_or(0, |history| history.false_hits) >= self.tuning.compile_threshold;
        let compiled = self
            .site_conditions(pid, site)
            .filter(|_| hot)
            .and_then(|all| self.compile(tid, site, all));
        // Stepping in place costs other threads a stop, but a lone thread nothing.
        let worthwhile = hot || self.process(pid).ok()?.threads.len() > 1;
        let at = compiled.or_else(|| worthwhile.then(|| self.detour(tid, site, Vec::new()))?)?;
        Some(self.space(pid).ok()?.detours.placed.get(&at)?.0.displaced())
    }

    /// The conditions of which one must hold for anything to happen at a site, if it has such.
    pub(super) fn site_conditions(&self, pid: Pid, address: u64) -> Option<Vec<Program>> {
        let site =
            self.space(pid).ok()?.sites.get(&address).filter(|site| site.range_exits.is_empty())?;
        let mut conditions = Vec::new();
        if let Some(client) = &site.client {
            conditions.extend_from_slice(Some(&client.conditions).filter(|all| !all.is_empty())?);
        }
        for &index in &site.tracepoints {
            conditions.push(self.tracer.tracepoints.get(index)?.condition.clone()?);
        }
        Some(conditions)
    }

    /// Replaces a site's trap with a jump to its compiled conditions.
    fn compile(&mut self, tid: Tid, site: u64, conditions: Vec<Program>) -> Option<u64> {
        let pid = self.thread(tid).ok()?.pid;
        let at = self.detour(tid, site, conditions)?;
        let space = self.space(pid).ok()?;
        let jump = codegen::jump(site, &space.memory.read_some(site, CODE_AHEAD), at)?;
        // A short jump borrows the bytes after it, so no other patch may lie there.
        let crowded = space.sites.range(site + 1..site + jump.span as u64).next().is_some();
        if space.sites.get(&site)?.jump.is_none() && !crowded {
            self.retract_jumps_over(pid, site, jump.bytes.len()).ok()?;
            self.pause(pid);
            self.space_mut(pid).ok()?.sites.get_mut(&site)?.jump = Some(jump);
            self.repatch(pid, site).ok()?;
        }
        Some(at)
    }

    /// Turns back into traps the jumps that depend on these bytes, which are about to change.
    pub(super) fn retract_jumps_over(
        &mut self,
        pid: Pid,
        address: u64,
        length: usize,
    ) -> Result<()> {
        let near = self.space(pid)?.sites.range(Memory::starts_near(address, length));
        let reaching = near.filter(|(at, site)| {
            site.jump.as_ref().is_some_and(|jump| **at + jump.span as u64 > address)
        });
        for site in reaching.map(|(&at, _)| at).collect::<Vec<_>>() {
            self.pause(pid);
            let space = self.space_mut(pid)?;
            space.sites.entry(site).and_modify(|site| site.jump = None);
            if space.memory.is_patched(site) {
                space.memory.patch(site, TRAP)?;
            }
        }
        Ok(())
    }

    /// The address of a detour for `site`, built now or earlier.
    fn detour(&mut self, tid: Tid, site: u64, conditions: Vec<Program>) -> Option<u64> {
        fn slot<'a>(
            detours: &'a mut Detours,
            site: u64,
            recipe: &Recipe,
        ) -> &'a mut Option<(Recipe, Outcome)> {
            let history = detours.histories.entry(site).or_default();
            if recipe.conditions.is_empty() {
                &mut history.displacing
            } else {
                &mut history.compiled
            }
        }
        let pid = self.thread(tid).ok()?.pid;
        let space = self.space_mut(pid).ok()?;
        let recipe = Recipe { code: space.memory.read_some(site, CODE_AHEAD), conditions };
        if let Some((_, outcome)) =
            slot(&mut space.detours, site, &recipe).as_ref().filter(|(old, _)| *old == recipe)
        {
            return outcome.as_ref().ok().copied();
        }
        let outcome = self.build_detour(tid, site, &recipe).map_err(|error| error.to_string());
        let at = outcome.as_ref().ok().copied();
        let space = self.space_mut(pid).ok()?;
        space.areas.may_be_unused = true;
        *slot(&mut space.detours, site, &recipe) = Some((recipe.clone(), outcome));
        at
    }

    fn build_detour(&mut self, tid: Tid, site: u64, recipe: &Recipe) -> Result<u64> {
        let Recipe { code, conditions } = recipe;
        let windows = codegen::reach(site, code, !conditions.is_empty())?;
        self.check_detour_is_safe(tid, site, !conditions.is_empty())?;
        let at = self.allocate(tid, site, &windows, codegen::size_bound(conditions) as u64)?;
        let detour = Detour::build(&Request { site, code, at, conditions })?;
        let status = Status::read(tid.0)?;
        let features = status.text("x86_Thread_features");
        if detour.emulates_call() && features.is_some_and(|features| features.contains("shstk")) {
            return Err(Error::Refused("a moved call would upset the program's shadow stack"));
        }
        let space = self.space_mut(self.thread(tid)?.pid)?;
        space.memory.write_raw(at, detour.bytes())?;
        space.detours.placed.insert(at, (detour, site));
        Ok(at)
    }

    fn check_detour_is_safe(&mut self, tid: Tid, site: u64, compiled: bool) -> Result<()> {
        let pid = self.thread(tid)?.pid;
        if !self.mappings(pid)?.iter().any(|map| map.is_fixed_code() && map.range.contains(&site)) {
            return Err(Error::Refused("the program may rewrite this code"));
        }
        if !compiled {
            return Ok(());
        }
        if self.is_go_program(pid) {
            return Err(Error::Refused("a goroutine's stack may have no room to spare"));
        }
        if native::has_memory_tags(self.auxv_value(pid, nix::libc::AT_HWCAP2))
            && !self.tagged_ranges(pid)?.is_empty()
        {
            return Err(Error::Refused("a condition's reads could fail the program's tag checks"));
        }
        // A fault in a thread that blocks SIGSEGV makes the kernel discard the program's handler.
        if has_disposition(tid, Signal::SEGV) {
            self.pause(pid);
            let blocks = |tid: &Tid| {
                ptrace::signal_mask(tid.0).is_ok_and(|mask| SignalSet(mask).contains(Signal::SEGV))
            };
            if self.threads_sharing(pid).iter().any(blocks) {
                return Err(Error::Refused("the program handles SIGSEGV, and a thread blocks it"));
            }
        }
        Ok(())
    }

    /// Moves a thread that stopped inside a detour back to the program's own code. Says whether
    /// the signal that stopped it, if any, is thereby dealt with.
    pub(super) fn leave_detour(&mut self, tid: Tid, info: Option<&SignalInfo>) -> Result<bool> {
        let pid = self.thread(tid)?.pid;
        if self.space(pid)?.detours.placed.is_empty() {
            return Ok(false);
        }
        let mut general = self.general(tid)?;
        if info.is_some_and(|info| info.signal() == Some(Signal::TRAP) && is_trap_code(info.code()))
        {
            general.set_pc(general.pc().wrapping_sub(PC_ADVANCE));
        }
        let space = self.space(pid)?;
        let Some(&(ref detour, site)) = space.detours.containing(general.pc()) else {
            return Ok(false);
        };
        let position = detour.unwind(&mut general, &mut |address| space.memory.word(address).ok());
        let position = position.ok_or(Error::Memory(general.sp()))?;
        self.set_general(tid, &general)?;
        let ours = info.is_some_and(SignalInfo::is_synchronous);
        match position {
            // Whether the condition held or faulted, the interpreter now has the last word.
            Position::InCondition | Position::ConditionHeld if ours => self.reached(tid, site)?,
            // Executed in place, the instruction faults again with its true address.
            Position::BeforeInstruction => {
                self.thread_mut(tid)?.visit = Some(Visit { in_place: ours, ..Visit::at(site) });
            }
            _ => return Ok(false),
        }
        Ok(ours)
    }
}

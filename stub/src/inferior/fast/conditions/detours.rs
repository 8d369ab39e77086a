//! The record of each site's detours: what they were made from, and where they lie.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ferrule_arch::native::codegen::Detour;
use ferrule_protocol::agent::Program;

/// What a detour was made from. It serves again after gdb removes and inserts its breakpoint.
#[derive(Clone, PartialEq)]
pub(super) struct Recipe {
    pub(super) code: Vec<u8>,
    /// Empty for a detour that only displaces the instruction.
    pub(super) conditions: Vec<Program>,
}

/// The address of a detour, or why there can be none.
pub(super) type Outcome = Result<u64, String>;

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
    pub(super) fn is_empty(&self) -> bool {
        self.placed.is_empty()
    }

    pub(super) fn count_false_hit(&mut self, site: u64) {
        let history = self.histories.entry(site).or_default();
        history.false_hits = history.false_hits.saturating_add(1);
    }

    pub(super) fn false_hits(&self, site: u64) -> u32 {
        self.histories.get(&site).map_or(0, |history| history.false_hits)
    }

    /// What came of this recipe, if it was the last of its kind to be tried at `site`.
    pub(super) fn outcome(&self, site: u64, recipe: &Recipe) -> Option<&Outcome> {
        let history = self.histories.get(&site)?;
        let mut tried = history.displacing.iter().chain(&history.compiled);
        tried.find(|(old, _)| old == recipe).map(|(_, outcome)| outcome)
    }

    pub(super) fn record(
        &mut self,
        site: u64,
        recipe: Recipe,
        built: Result<(u64, Detour), String>,
    ) {
        let outcome = built.map(|(at, detour)| {
            self.placed.insert(at, (detour, site));
            at
        });
        let History { displacing, compiled, .. } = self.histories.entry(site).or_default();
        let slot = if recipe.conditions.is_empty() { displacing } else { compiled };
        *slot = Some((recipe, outcome));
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

    /// The detour that holds this address, and its site.
    pub(super) fn containing(&self, address: u64) -> Option<&(Detour, u64)> {
        let (&start, placed) = self.placed.range(..=address).next_back()?;
        (address - start < placed.0.bytes().len() as u64).then_some(placed)
    }
}

//! The life of detours: when one is built, when a site jumps to it, and when its room is given back.

use std::collections::HashMap;

use ferrule_arch::native::codegen::Neighbourhood;
use ferrule_protocol::agent::Program;

use super::arena::Arena;
use super::build::{self, Builder};
use super::detours::{Detours, Recipe};
use super::fault_actions::FaultActions;
use super::filters::{Counters, counters_of, threads_of};
use super::history::History;
use super::rseq::Sections;
use crate::inferior::fast::Scene;
use crate::inferior::points::Site;
use crate::inferior::{Error, Result, Tid};

/// What is to be tested at a site.
pub(super) struct Tests {
    pub(super) conditions: Vec<Program>,
    pub(super) filters: Vec<Program>,
}

#[derive(Default)]
pub(super) struct Compiler {
    pub(super) detours: Detours,
    pub(super) histories: HashMap<u64, History>,
    pub(super) fault_actions: FaultActions,
    pub(super) sections: Sections,
    arena: Arena,
    /// The sites' count of removals when the arena was last looked over, if nothing was built since.
    swept_at: Option<u64>,
}

/// Only the need for a pause is passed on. After any other failure the site keeps its trap.
fn unless_pausing<T>(outcome: Result<T>) -> Result<Result<T>> {
    if let Err(Error::MustPause) = outcome { Err(Error::MustPause) } else { Ok(outcome) }
}

impl Compiler {
    /// A forked child has copies of the areas, and no use for what is in them.
    pub(super) fn fork(&self) -> Self {
        Self { arena: self.arena.clone(), swept_at: Some(0), ..Self::default() }
    }

    pub(super) fn history(&mut self, site: u64) -> &mut History {
        self.histories.entry(site).or_default()
    }

    /// The address of a copy of the instruction at `site`.
    pub(super) fn displace(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
    ) -> Result<Option<u64>> {
        let recipe =
            Recipe { code: scene.memory.read_some(site, Neighbourhood::SIZE), ..Recipe::default() };
        let is_built = self.has(scene, site, &recipe) || self.build(scene, tid, site, recipe)?;
        Ok(self.detours.get(site, false).filter(|_| is_built).map(|it| it.detour.displaced()))
    }

    /// Replaces a site's trap with a jump to its tests, and returns the address just after them.
    /// `reads` are the addresses that the stub has just read to make those tests itself.
    pub(super) fn compile(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
        tests: Tests,
        counters: &mut Counters,
        reads: &[u64],
    ) -> Result<Option<u64>> {
        let Tests { conditions, filters } = tests;
        let mut recipe = Recipe {
            code: scene.memory.read_some(site, Neighbourhood::SIZE),
            conditions,
            filters,
            counters: Vec::new(),
        };
        for counter in recipe.filters.iter().flat_map(counters_of) {
            if counters.word(counter).is_none() {
                match unless_pausing(self.arena.word(scene, tid, counters.word_count()))? {
                    Ok(address) => counters.add_word(counter, address),
                    Err(error) => return Ok(self.refuse(scene, site, recipe.clone(), &error)),
                }
            }
            recipe.counters.extend(counters.word(counter).map(|word| (counter, word)));
        }
        let is_built =
            self.has(scene, site, &recipe) || self.build(scene, tid, site, recipe.clone())?;
        let Some(placed) = self.detours.compiled_mut(site).filter(|_| is_built) else {
            return Ok(None);
        };
        if let Some(route) =
            placed.route.as_ref().filter(|_| !scene.sites.get(site).is_some_and(Site::jumps))
        {
            scene.pause.require()?;
            if let Some(table) = &mut placed.table {
                // The program has run since, and may have unmapped what the table lists.
                table.clear(scene)?;
                self.fault_actions.note(scene, tid);
            }
            scene.sites.place_jump(
                scene.memory,
                scene.pause,
                site,
                build::jump(route, site, &placed.detour, placed.at),
            )?;
        }
        placed.table.iter_mut().try_for_each(|table| table.learn(scene, reads))?;
        recipe
            .counters
            .iter()
            .try_for_each(|&(counter, _)| counters.lend(scene.memory, scene.pause, counter))?;
        Ok(Some(placed.detour.displaced()))
    }

    /// Whether the site has a detour that will do.
    fn has(&self, scene: &Scene, site: u64, recipe: &Recipe) -> bool {
        self.detours.get(site, recipe.has_tests()).is_some_and(|placed| {
            let jump = placed
                .route
                .as_ref()
                .map(|route| build::jump(route, site, &placed.detour, placed.at));
            placed.recipe == *recipe
                && jump.is_none_or(|it| !scene.sites.is_crowded(site, &it.footprint))
        })
    }

    fn build(&mut self, scene: &mut Scene, tid: Tid, site: u64, recipe: Recipe) -> Result<bool> {
        if self.history(site).is_refused(&recipe, scene.sites.removals()) {
            return Ok(false);
        }
        if recipe.has_tests() {
            scene.pause.require()?;
            self.discard(scene, site)?;
            let unused = self
                .detours
                .compiled()
                .map(|it| it.site)
                .filter(|&other| scene.sites.get(other).is_none());
            unused.collect::<Vec<_>>().into_iter().for_each(|other| self.detours.retire(other));
            self.detours.drop_retired();
        }
        let Self { arena, detours, sections, histories, .. } = self;
        let builder = Builder { scene, arena, detours, sections, tid, site, recipe: &recipe };
        self.swept_at = None;
        match unless_pausing(builder.build(&histories.entry(site).or_default().busy))? {
            Ok(placed) => self.detours.add(placed),
            Err(error) => return Ok(self.refuse(scene, site, recipe, &error).is_some()),
        }
        self.history(site).note_outcome(recipe, 0, None);
        Ok(true)
    }

    fn refuse(&mut self, scene: &Scene, site: u64, recipe: Recipe, error: &Error) -> Option<u64> {
        self.history(site).note_outcome(recipe, scene.sites.removals(), Some(error.to_string()));
        None
    }

    /// Gives the site its trap back, and uses its detours no more.
    pub(super) fn discard(&mut self, scene: &mut Scene, site: u64) -> Result<()> {
        scene.sites.retract_jump(scene.memory, scene.pause, site)?;
        self.detours.retire(site);
        Ok(())
    }

    /// The sites whose compiled filters name this thread.
    pub(super) fn naming(&self, tid: Tid) -> impl Iterator<Item = u64> {
        let names = move |filter: &Program| threads_of(filter).any(|other| other == tid);
        self.detours
            .compiled()
            .filter(move |it| it.recipe.filters.iter().any(names))
            .map(|it| it.site)
    }

    /// Gives back the room that is no longer used, if a site has gone since that was last done.
    pub(super) fn sweep(&mut self, scene: &mut Scene, unused: Option<&mut Counters>) -> Result<()> {
        let removals = Some(scene.sites.removals());
        if self.swept_at != removals {
            // After a failure the area stays, unused, and is tried again on release.
            unless_pausing(self.give_back_unused(scene, unused)).map(drop)?;
            self.swept_at = removals;
        }
        Ok(())
    }

    /// `unused` are the counters, if nothing counts.
    pub(super) fn give_back_unused(
        &mut self,
        scene: &mut Scene,
        unused: Option<&mut Counters>,
    ) -> Result<()> {
        for room in self.arena.rooms().collect::<Vec<_>>() {
            if self.detours.sites_within(&room).all(|site| scene.sites.get(site).is_none()) {
                self.arena.give_back(scene, &room)?;
                self.detours.forget_within(&room);
            }
        }
        if let Some(counters) = unused.filter(|_| self.arena.has_words()) {
            scene.pause.require()?;
            counters.forget_words(scene.memory);
            self.arena.give_back_words(scene)?;
        }
        Ok(())
    }
}

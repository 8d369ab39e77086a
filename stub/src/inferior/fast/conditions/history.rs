//! What has happened at a site, as far as it bears on whether to try for a detour.

use std::time::{Duration, Instant};

use super::detours::Recipe;

/// The most false hits between two tries, and the fewest.
const LONGEST_WAIT: u64 = 4096;
const SHORTEST_WAIT: u64 = 32;
/// A route has failed if its own traps are hit this often in this time.
const MANY_STRAYS: u32 = 256;
const STRAY_PERIOD: Duration = Duration::from_millis(100);

struct Refusal {
    recipe: Recipe,
    reason: String,
    /// It stands until there have been this many false hits, or a site has gone.
    until: u64,
    removals: u64,
}

#[derive(Default)]
pub(super) struct History {
    pub(super) false_hits: u64,
    /// For a detour without tests, and with them.
    refusals: [Option<Refusal>; 2],
    /// The instructions near the site that other code branches to.
    pub(super) busy: Vec<u64>,
    strays: Option<(Instant, u32)>,
}

impl History {
    /// Whether this has been tried so lately that nothing is likely to have changed.
    pub(super) fn is_refused(&self, recipe: &Recipe, removals: u64) -> bool {
        self.refusals[usize::from(recipe.has_tests())].as_ref().is_some_and(|refusal| {
            self.false_hits < refusal.until
                && refusal.removals == removals
                && refusal.recipe == *recipe
        })
    }

    pub(super) fn note_outcome(&mut self, recipe: Recipe, removals: u64, reason: Option<String>) {
        let until = self.false_hits + self.false_hits.clamp(SHORTEST_WAIT, LONGEST_WAIT);
        let index = usize::from(recipe.has_tests());
        self.refusals[index] = reason.map(|reason| Refusal { recipe, reason, until, removals });
    }

    /// Why the conditions were not compiled, if that was tried.
    pub(super) fn refusal(&self) -> Option<&str> {
        self.refusals[1].as_ref().map(|refusal| refusal.reason.as_str())
    }

    /// A thread has met one of the route's traps. Says whether that happens too often.
    pub(super) fn note_stray(&mut self) -> bool {
        self.strays.take_if(|(since, _)| since.elapsed() > STRAY_PERIOD);
        let (_, count) = self.strays.get_or_insert((Instant::now(), 0));
        *count += 1;
        *count > MANY_STRAYS
    }
}

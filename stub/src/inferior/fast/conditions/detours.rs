//! The detours that are in the program: what they were made from, and where they lie.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ferrule_arch::native::codegen::{Detour, Route};
use ferrule_protocol::agent::Program;

use super::readable::Table;

/// What a detour was made from. It serves again after gdb removes and inserts its breakpoint.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Recipe {
    pub(super) code: Vec<u8>,
    /// These and the filters are empty for a detour that only displaces the instruction.
    pub(super) conditions: Vec<Program>,
    pub(super) filters: Vec<Program>,
    /// The address of each of the filters' counters.
    pub(super) counters: Vec<(u32, u64)>,
}

impl Recipe {
    pub(super) fn has_tests(&self) -> bool {
        !self.conditions.is_empty() || !self.filters.is_empty()
    }
}

pub(super) struct Placed {
    pub(super) at: u64,
    pub(super) site: u64,
    pub(super) recipe: Recipe,
    pub(super) detour: Detour,
    /// How to get to it, if it has tests.
    pub(super) route: Option<Route>,
    pub(super) table: Option<Table>,
}

impl Placed {
    pub(super) fn range(&self) -> Range<u64> {
        self.at..self.at + self.detour.bytes().len() as u64
    }
}

#[derive(Default)]
pub(super) struct Detours {
    by_address: BTreeMap<u64, Placed>,
    /// The latest for each site, without tests and with them. Older ones stay while threads may be in them.
    current: HashMap<(u64, bool), u64>,
}

impl Detours {
    pub(super) fn is_empty(&self) -> bool {
        self.by_address.is_empty()
    }

    pub(super) fn add(&mut self, placed: Placed) {
        self.current.insert((placed.site, placed.recipe.has_tests()), placed.at);
        self.by_address.insert(placed.at, placed);
    }

    pub(super) fn get(&self, site: u64, has_tests: bool) -> Option<&Placed> {
        self.by_address.get(self.current.get(&(site, has_tests))?)
    }

    pub(super) fn compiled_mut(&mut self, site: u64) -> Option<&mut Placed> {
        self.by_address.get_mut(self.current.get(&(site, true))?)
    }

    /// Those with tests that are in use, or may be again.
    pub(super) fn compiled(&self) -> impl Iterator<Item = &Placed> {
        let compiled = self.current.iter().filter(|((_, has_tests), _)| *has_tests);
        compiled.filter_map(|(_, at)| self.by_address.get(at))
    }

    pub(super) fn containing(&self, address: u64) -> Option<&Placed> {
        let (_, placed) = self.by_address.range(..=address).next_back()?;
        placed.range().contains(&address).then_some(placed)
    }

    pub(super) fn retire(&mut self, site: u64) {
        self.current.retain(|&(other, _), _| other != site);
    }

    /// Frees the room of retired detours. No thread may be in one.
    pub(super) fn drop_retired(&mut self) {
        self.by_address
            .retain(|at, it| self.current.get(&(it.site, it.recipe.has_tests())) == Some(at));
    }

    /// The sites whose present detours lie in `room`.
    pub(super) fn sites_within(&self, room: &Range<u64>) -> impl Iterator<Item = u64> {
        self.current.iter().filter(|(_, at)| room.contains(at)).map(|(&(site, _), _)| site)
    }

    pub(super) fn forget_within(&mut self, room: &Range<u64>) {
        self.current.retain(|_, at| !room.contains(at));
        self.by_address.retain(|at, _| !room.contains(at));
    }

    /// The parts of `room` that no detour has.
    pub(super) fn free_within(&self, room: Range<u64>) -> Vec<Range<u64>> {
        let (mut free, mut start) = (Vec::new(), room.start);
        for (_, placed) in self.by_address.range(room.clone()) {
            free.push(start..placed.at);
            start = placed.range().end;
        }
        free.push(start..room.end);
        free
    }
}

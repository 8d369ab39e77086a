//! Makes a detour: chooses the route to it, finds it room, and writes it there.

use std::ops::Range;

use ferrule_arch::native::codegen::{self, Detour, Extras, Neighbourhood, Request, Route};
use ferrule_protocol::agent::{Op, Program};

use super::arena::Arena;
use super::detours::{Detours, Placed, Recipe};
use super::placement::{MARK, fit, gaps, place};
use super::readable::Table;
use super::rseq::{self, Sections};
use super::{filters, hazards};
use crate::host::maps::Mapping;
use crate::inferior::fast::Scene;
use crate::inferior::points::Jump;
use crate::inferior::space::pages;
use crate::inferior::tracee::rseq::Section;
use crate::inferior::{Error, Result, Tid};

/// How many ranges a table of readable memory has, in a page of the stub's and in borrowed room.
const RANGES: usize = 64;
const FEW_RANGES: usize = 6;
/// How much longer a detour can be at one address than at another, for each moved instruction.
const LEEWAY: u64 = 24;

const IN_SEQUENCE: Error = Error::Refused("the instruction is part of a restartable sequence");

/// One way to have a detour.
struct Design<'a> {
    route: Option<Route>,
    extras: Extras<'a>,
    /// The lowest address, from a given one up, at which it can start.
    first_start: Box<dyn Fn(u64) -> Option<u64>>,
}

pub(super) struct Builder<'a, 'b> {
    pub(super) scene: &'a mut Scene<'b>,
    pub(super) arena: &'a mut Arena,
    pub(super) detours: &'a Detours,
    pub(super) sections: &'a mut Sections,
    /// A thread that is stopped at the site.
    pub(super) tid: Tid,
    pub(super) site: u64,
    pub(super) recipe: &'a Recipe,
}

/// The patches for a route to `at`, with all the bytes that must stay as they are.
pub(super) fn jump(route: &Route, site: u64, detour: &Detour, at: u64) -> Jump {
    let moved = site..site + detour.moved_length() as u64;
    Jump {
        pieces: route.patches(at),
        footprint: route.footprint().chain([moved]).collect(),
        hop: route.hop,
    }
}

impl Builder<'_, '_> {
    /// `busy` has the instructions that other code was seen to branch to, which must not get a trap.
    pub(super) fn build(mut self, busy: &[u64]) -> Result<Placed> {
        hazards::check_word_size(self.scene, self.tid)?;
        let mappings = self.scene.image()?.mappings()?;
        let code = hazards::fixed_code(&mappings, self.site)?;
        // A section that was made at run time shows only in the thread that is in it.
        let entered = Section::around(self.tid, self.scene.memory, self.site).map(|it| it.code);
        let sections = self.sections.of(self.scene.memory, &mappings, code, entered);
        let recipe = self.recipe;
        let (mut designs, thread_pointers);
        if recipe.has_tests() {
            hazards::check_reads(self.scene, self.tid)?;
            let stack = hazards::stack(self.scene, self.tid, code)?;
            thread_pointers = self.thread_pointers()?;
            let extras = Extras {
                filters: &recipe.filters,
                thread_pointers: &thread_pointers,
                counters: &recipe.counters,
                readable_ranges: RANGES,
                stack,
                following: 0,
            };
            designs = self.routed(code, extras, busy, &sections)?;
        } else {
            designs = self.displacing(&sections)?;
        }
        let (index, at) = self.in_mapped_pages(&designs, &mappings).or_else(|error| {
            designs.iter_mut().for_each(|it| it.extras.readable_ranges = FEW_RANGES);
            self.in_slack(&designs, &mappings, code)?.ok_or(error)
        })?;
        let design = designs.swap_remove(index);
        let detour = self.generate(&design, at)?;
        hazards::check_detour(&detour, self.tid)?;
        self.scene.memory.write_raw(at, detour.bytes())?;
        let table =
            detour.table().map(|address| Table::new(address, design.extras.readable_ranges));
        Ok(Placed {
            at,
            site: self.site,
            recipe: recipe.clone(),
            detour,
            route: design.route,
            table,
        })
    }

    fn thread_pointers(&self) -> Result<Vec<(u32, u64)>> {
        let named: Vec<Tid> = self.recipe.filters.iter().flat_map(filters::threads_of).collect();
        let mut steps =
            self.recipe.filters.iter().chain(&self.recipe.conditions).flat_map(Program::steps);
        if !named.is_empty() || steps.any(|step| step.op == Op::ThreadPointer) {
            hazards::check_thread_pointers(self.scene)?;
        }
        hazards::thread_pointers(self.scene, &named)
    }

    fn displacing(&self, sections: &[Range<u64>]) -> Result<Vec<Design<'static>>> {
        let windows = codegen::reach(self.site, &self.recipe.code, false)?;
        let designs = windows.into_iter().map(|window| {
            let first_start = move |lowest: u64| {
                Some(lowest.max(*window.start())).filter(|at| window.contains(at))
            };
            Design { route: None, extras: Extras::default(), first_start: Box::new(first_start) }
        });
        let designs: Vec<_> = designs.collect();
        let moved = self.site..self.site + self.draft(&designs[0])?.moved_length() as u64;
        if rseq::touches(sections, &moved) { Err(IN_SEQUENCE) } else { Ok(designs) }
    }

    fn routed<'e>(
        &self,
        code: &Mapping,
        extras: Extras<'e>,
        busy: &[u64],
        sections: &[Range<u64>],
    ) -> Result<Vec<Design<'e>>> {
        let start = code.range.start.max(self.site.saturating_sub(Neighbourhood::SIZE as u64));
        let before = &self.scene.memory.read_exact(start, (self.site - start) as usize)?;
        let ahead = self.recipe.code.len().min((code.range.end - self.site) as usize);
        let routes = codegen::routes(&Neighbourhood {
            site: self.site,
            before,
            code: &self.recipe.code[..ahead],
        })?;
        let (mut designs, mut obstacle) =
            (Vec::new(), Error::Refused("no jump fits at the instruction"));
        for route in
            routes.into_iter().filter(|it| it.traps.iter().all(|(_, start)| !busy.contains(start)))
        {
            let (extras, copy) = (Extras { following: route.following, ..extras }, route.clone());
            let first_start = Box::new(move |lowest| copy.first_target(lowest));
            let design = Design { route: Some(route.clone()), extras, first_start };
            let footprint = jump(&route, self.site, &self.draft(&design)?, 0).footprint;
            if footprint.iter().any(|bytes| rseq::touches(sections, bytes)) {
                obstacle = IN_SEQUENCE;
            } else if self.scene.sites.is_crowded(self.site, &footprint) {
                obstacle = Error::Refused("another breakpoint is in the way of the jump");
            } else {
                designs.push(design);
            }
        }
        if designs.is_empty() { Err(obstacle) } else { Ok(designs) }
    }

    fn generate(&self, design: &Design, at: u64) -> Result<Detour> {
        let Recipe { code, conditions, .. } = self.recipe;
        Ok(Detour::build_with(&Request { site: self.site, code, at, conditions }, &design.extras)?)
    }

    /// The detour at some address or other.
    fn draft(&self, design: &Design) -> Result<Detour> {
        let at = (design.first_start)(self.site).or_else(|| (design.first_start)(0));
        self.generate(design, at.ok_or(codegen::Refusal::OutOfReach)?)
    }

    fn size(&self, design: &Design) -> Result<u64> {
        Ok(self.draft(design)?.bytes().len() as u64 + LEEWAY * (1 + design.extras.following as u64))
    }

    fn in_room(&self, design: &Design, size: u64, room: Range<u64>) -> Option<u64> {
        self.detours.free_within(room).iter().find_map(|free| fit(free, &design.first_start, size))
    }

    /// The first design that has room in a page of the stub's, old or new, and its address.
    fn in_mapped_pages(
        &mut self,
        designs: &[Design],
        mappings: &[Mapping],
    ) -> Result<(usize, u64)> {
        let (gaps, mut failure) = (gaps(mappings), None);
        for (index, design) in designs.iter().enumerate() {
            let size = self.size(design)?;
            if let Some(at) =
                self.arena.mapped_rooms().find_map(|room| self.in_room(design, size, room))
            {
                return Ok((index, at));
            }
            if failure.is_none()
                && let Some(at) = place(&gaps, &design.first_start, self.site, size)
            {
                match self.arena.map(
                    self.scene,
                    self.tid,
                    pages(&(at - MARK.len() as u64..at + size)),
                ) {
                    Ok(()) => return Ok((index, at)),
                    Err(error) => failure = Some(error),
                }
            }
        }
        Err(failure.unwrap_or(Error::Refused("no free page is within the jump's reach")))
    }

    /// The same in the unused ends of the program's code, which takes no system call.
    fn in_slack(
        &mut self,
        designs: &[Design],
        mappings: &[Mapping],
        code: &Mapping,
    ) -> Result<Option<(usize, u64)>> {
        let mut slacks = self.scene.image()?.code_slack(mappings, code);
        slacks.retain(|slack| slack.end - slack.start > MARK.len() as u64);
        for (index, design) in designs.iter().enumerate() {
            let size = self.size(design)?;
            for slack in &slacks {
                if let Some(at) =
                    self.in_room(design, size, slack.start + MARK.len() as u64..slack.end)
                {
                    return self
                        .arena
                        .borrow(self.scene, slack.clone())
                        .map(|()| Some((index, at)));
                }
            }
        }
        Ok(None)
    }
}

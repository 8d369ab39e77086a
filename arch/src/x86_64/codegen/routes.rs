//! The ways to fit a five-byte jump at an instruction that may be shorter.
//!
//! Any instruction may be the target of some branch that cannot be seen from here. So each one is
//! left as it is, or still does what it did, or starts with a trap.

use std::ops::Range;

use super::relocate::Original;
use super::{JUMP, JUMP_LENGTH, PADDING, SHORT_JUMP, X86_64};
use crate::detour::{self, Cpu, Neighbourhood, Route};
use crate::x86_64::encoding::Encoding;
use crate::x86_64::instructions::decode;
use crate::{Flow, Instruction, Refusal};

const TRAP: u8 = 0xcc;
const LOCK: u8 = 0xf0;
/// How far a short jump goes.
const HOP: u64 = 127;
/// The most instructions that follow a site's into its detour.
const MAX_FOLLOWING: usize = 12;
/// Decoding that starts anywhere is taken to be in step after this many bytes, if it meets the site.
const RUN_UP: u64 = 96;

/// The ways from a site to a detour, those that disturb least first.
pub fn routes(around: &Neighbourhood) -> Result<Vec<Route>, Refusal> {
    let length = Original::decode(around.site, around.code)?.length();
    let planner = Planner::new(around);
    if planner.is_entered_past_lock(&planner.ahead[0]) {
        return Err(Refusal::Locked);
    }
    let prefix_counts = 0..if length < JUMP_LENGTH { length } else { 1 };
    let mut routes: Vec<Route> =
        prefix_counts.clone().filter_map(|count| planner.in_place(count, &[])).collect();
    if length < JUMP_LENGTH {
        routes.extend(
            planner
                .behind
                .iter()
                .chain(&planner.ahead[1..])
                .filter_map(|host| planner.through_padding(host)),
        );
        let mut covering: Vec<Route> =
            prefix_counts.flat_map(|count| planner.covering(count)).collect();
        covering
            .extend((1..planner.ahead.len()).filter_map(|host| planner.through_instruction(host)));
        covering.sort_by_key(|route| planner.is_likely_to_trap(route));
        routes.extend(covering);
    }
    routes.retain(|route| route.first_target(0).is_some());
    if routes.is_empty() { Err(Refusal::OutOfReach) } else { Ok(routes) }
}

struct Planner<'a> {
    around: &'a Neighbourhood<'a>,
    /// The instructions before the site, if they can be told.
    behind: Vec<Instruction>,
    /// The site's, and those after it.
    ahead: Vec<Instruction>,
}

fn listing(code: &[u8], start: u64) -> Vec<Instruction> {
    let at = |address: u64| decode(code.get(address.checked_sub(start)? as usize..)?, address);
    std::iter::successors(at(start), |last| at(last.end())).collect()
}

fn link(bytes: &mut [u8], field: u64, target: u64) {
    bytes.copy_from_slice(&(target.wrapping_sub(field + 4) as u32).to_le_bytes());
}

impl<'a> Planner<'a> {
    fn new(around: &'a Neighbourhood<'a>) -> Self {
        let start = around.site - around.before.len() as u64;
        let in_step = |skipped: usize| {
            let mut listing = listing(around.before.get(skipped..)?, start + skipped as u64);
            listing.retain(|instruction| instruction.address >= start + RUN_UP);
            (listing.last()?.end() == around.site).then_some(listing)
        };
        let behind = (0..4).find_map(in_step).unwrap_or_default();
        Self { around, behind, ahead: listing(around.code, around.site) }
    }

    fn bytes(&self, range: Range<u64>) -> Option<&[u8]> {
        let Neighbourhood { site, before, code } = *self.around;
        let (start, bytes) =
            if range.start < site { (site - before.len() as u64, before) } else { (site, code) };
        bytes.get(range.start.checked_sub(start)? as usize..(range.end - start) as usize)
    }

    fn encoding(&self, instruction: &Instruction) -> Encoding<'_> {
        Encoding::new(self.bytes(instruction.address..instruction.end()).unwrap_or_default())
    }

    fn is_nop(&self, instruction: &Instruction) -> bool {
        matches!(self.encoding(instruction).body, [0x0f, 0x1f, ..] | [0x90] | [TRAP])
    }

    fn is_branched_to(&self, address: u64) -> bool {
        let leads_there = |other: &Instruction| matches!(other.flow, Flow::Jump { target } | Flow::Branch { target } if target == address);
        self.behind.iter().chain(&self.ahead).any(leads_there)
    }

    /// While a program has one thread, some versions of glibc branch to the byte after a `lock`.
    fn is_entered_past_lock(&self, instruction: &Instruction) -> bool {
        let Instruction { address, .. } = *instruction;
        let is_skipped = !matches!(self.bytes(address.saturating_sub(1)..address), Some([0 | 2..]));
        self.encoding(instruction).prefixes.contains(&LOCK)
            && (is_skipped || self.is_branched_to(address + 1))
    }

    /// A route with `bytes` at the site and a jump at `jump`, which overwrites the instructions of
    /// these indices.
    fn route(&self, bytes: Vec<u8>, jump: u64, overwritten: &[usize]) -> Option<Route> {
        let following = self.following(overwritten)?;
        let reach = X86_64::reach(self.around.site, self.around.code, 1 + following).ok()?;
        let reach = detour::intersect(reach, detour::around(jump, 1 << 31));
        let mut route = Route::new(self.around.site, bytes, jump + 1, reach, link);
        route.following = following;
        Some(route)
    }

    /// How many instructions must move, for the usual path to meet none of these. `None` if it would.
    fn following(&self, overwritten: &[usize]) -> Option<usize> {
        let Some(&last) = overwritten.last() else { return Some(0) };
        if overwritten.iter().any(|&index| self.is_entered_past_lock(&self.ahead[index])) {
            return None;
        }
        let leaves = |one: &Instruction| !matches!(one.flow, Flow::Next | Flow::Branch { .. });
        match self.ahead[..last].iter().position(leaves) {
            None => Some(last).filter(|&count| count <= MAX_FOLLOWING),
            Some(end) if matches!(self.ahead[end].flow, Flow::Jump { .. } | Flow::Indirect) => {
                // What comes after a return may be data, unless it is padding or is branched to.
                let first = self.ahead[end + 1..=last].iter().find(|one| !self.is_nop(one));
                first.is_none_or(|first| self.is_branched_to(first.address)).then_some(end)
            }
            Some(_) => None,
        }
    }

    /// A jump at the site, after some prefixes. Where it runs into instructions that are not
    /// overwritten, their bytes decide where it can go.
    fn in_place(&self, prefixes: usize, overwritten: &[usize]) -> Option<Route> {
        let jump = self.around.site + prefixes as u64;
        let field = jump + 1..jump + JUMP_LENGTH as u64;
        let mut bytes = vec![PADDING; prefixes];
        bytes.extend([JUMP, 0, 0, 0, 0]);
        bytes.truncate(self.ahead[0].length);
        let mut route = self.route(bytes, jump, overwritten)?;
        for (index, address) in field.clone().enumerate() {
            let owner = self.ahead.iter().position(|one| address < one.end())?;
            route.fixed[index] = match owner {
                0 => None,
                _ if overwritten.contains(&owner) => {
                    (address == self.ahead[owner].address).then_some(TRAP)
                }
                _ => Some(self.bytes(address..address + 1)?[0]),
            };
        }
        for instruction in overwritten.iter().map(|&index| &self.ahead[index]) {
            let length = instruction.end().min(field.end) - instruction.address;
            route.pieces.push((instruction.address, vec![TRAP; length as usize]));
            route.traps.push((instruction.address, instruction.address));
        }
        Some(route)
    }

    /// Jumps at the site that overwrite the instruction with their highest byte, or all in their way.
    fn covering(&self, prefixes: usize) -> Vec<Route> {
        let highest = self.around.site + (prefixes + JUMP_LENGTH - 1) as u64;
        let Some(last) = self.ahead.iter().position(|one| highest < one.end()) else {
            return Vec::new();
        };
        let mut choices = vec![vec![last], (1..=last).collect()];
        choices.dedup();
        let mut routes: Vec<Route> =
            choices.iter().filter_map(|overwritten| self.in_place(prefixes, overwritten)).collect();
        if self.ahead[last].address == highest && self.ahead[last].length > 1 {
            // A trap as the highest byte points backwards, where a program that is loaded low has
            // no addresses. One with a prefix points forwards.
            for mut route in routes.clone() {
                route.fixed[3] = Some(PADDING);
                route.pieces.push((highest + 1, vec![TRAP]));
                route.traps.pop();
                route.traps.push((highest + 1, highest));
                routes.push(route);
            }
        }
        routes
    }

    /// A short jump at the site to a full one, which ends a piece of code that starts with `lead`.
    fn hop(&self, host: u64, lead: &[u8], overwritten: &[usize]) -> Option<Route> {
        let hop = host + lead.len() as u64;
        let distance = i8::try_from(hop.wrapping_sub(self.around.site + 2) as i64).ok()?;
        if self.ahead[0].length == 1 {
            return None;
        }
        let mut route = self.route(vec![SHORT_JUMP, distance as u8], hop, overwritten)?;
        route.pieces.push((host, [lead, &[JUMP, 0, 0, 0, 0]].concat()));
        route.hop = Some(hop);
        Some(route)
    }

    /// A hop through a long `nop`, which becomes a jump over itself, or through filler after a return.
    fn through_padding(&self, host: &Instruction) -> Option<Route> {
        const FILLER: [u8; 1 + JUMP_LENGTH] = [TRAP; 1 + JUMP_LENGTH];
        if self.is_nop(host) && host.length >= 2 + JUMP_LENGTH {
            return self.hop(host.address, &[SHORT_JUMP, host.length as u8 - 2], &[]);
        }
        let is_filled = self.bytes(host.end()..host.end() + FILLER.len() as u64) == Some(&FILLER);
        let is_last = matches!(host.flow, Flow::Jump { .. } | Flow::Indirect);
        (is_last && is_filled).then(|| self.hop(host.end() + 1, &[], &[]))?
    }

    /// A hop through the inside of a long instruction further on.
    fn through_instruction(&self, index: usize) -> Option<Route> {
        let Instruction { address, length, .. } = self.ahead[index];
        if length <= JUMP_LENGTH || address > self.around.site + HOP {
            return None;
        }
        let mut route = self.hop(address, &[TRAP], &[index])?;
        route.traps.push((address, address));
        Some(route)
    }

    /// Whether a branch nearby joins the path between the site and the last trap.
    fn is_likely_to_trap(&self, route: &Route) -> bool {
        let last = route.traps.last().map_or(0, |&(_, start)| start);
        let mut passed = self.ahead[1..].iter().take_while(|one| one.address <= last);
        passed.any(|one| self.is_branched_to(one.address))
    }
}

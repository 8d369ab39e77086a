//! Routes: the changes to a program's code that lead from a site to a detour.

use std::ops::{Range, RangeInclusive};

/// The program's own code around a site.
#[derive(Clone, Copy, Debug)]
pub struct Neighbourhood<'a> {
    pub site: u64,
    /// The bytes that end at the site.
    pub before: &'a [u8],
    /// The bytes that start there.
    pub code: &'a [u8],
}

impl Neighbourhood<'_> {
    /// How many bytes are worth giving on each side.
    pub const SIZE: usize = 256;
}

/// Writes four bytes, which are at the first address, so that the jump goes to the second.
type Link = fn(&mut [u8], u64, u64);

#[derive(Clone, Debug)]
pub struct Route {
    /// What to write where, but for the jump's target. The site's comes first.
    pub(crate) pieces: Vec<(u64, Vec<u8>)>,
    /// The address of the four bytes that say where the jump goes.
    field: u64,
    /// Those of them, lowest first, that cannot be chosen.
    pub(crate) fixed: [Option<u8>; 4],
    reach: RangeInclusive<u64>,
    link: Link,
    /// How many instructions after the site's the detour must run.
    pub following: usize,
    /// The traps that catch a thread which comes to an overwritten instruction some other way:
    /// where each is, and where its instruction starts.
    pub traps: Vec<(u64, u64)>,
    /// The address of a second jump, to which the one at the site leads.
    pub hop: Option<u64>,
}

impl Route {
    pub(crate) fn new(
        site: u64,
        bytes: Vec<u8>,
        field: u64,
        reach: RangeInclusive<u64>,
        link: Link,
    ) -> Self {
        let (pieces, traps) = (vec![(site, bytes)], Vec::new());
        Self { pieces, field, fixed: [None; 4], reach, link, following: 0, traps, hop: None }
    }

    /// The bytes that it changes or relies on. Nothing else may change them, not even a breakpoint.
    pub fn footprint(&self) -> impl Iterator<Item = Range<u64>> {
        let pieces = self.pieces.iter().map(|(at, bytes)| *at..at + bytes.len() as u64);
        pieces.chain(std::iter::once(self.field..self.field + 4))
    }

    /// The lowest address from `lowest` up at which the detour can start.
    pub fn first_target(&self, lowest: u64) -> Option<u64> {
        let mut target = lowest.max(*self.reach.start());
        // Each round raises the target to the next one that has the highest wrong byte right.
        while target <= *self.reach.end() {
            let displacement = target.wrapping_sub(self.field + 4) as u32;
            let bytes = displacement.to_le_bytes();
            let wrong = |index: usize| {
                Some((index, self.fixed[index].filter(|&byte| byte != bytes[index])?))
            };
            let Some((index, wanted)) = (0..4).rev().find_map(wrong) else { return Some(target) };
            let unit = 1_u64 << (8 * index);
            target += u64::from(wanted.wrapping_sub(bytes[index])) * unit
                - u64::from(displacement) % unit;
        }
        None
    }

    /// What to write where, for a target that [`Self::first_target`] gave.
    pub fn patches(&self, target: u64) -> Vec<(u64, Vec<u8>)> {
        let mut field = [0; 4];
        (self.link)(&mut field, self.field, target);
        let mut pieces = self.pieces.clone();
        for (start, bytes) in &mut pieces {
            for (address, byte) in (*start..).zip(bytes) {
                *byte = *field.get(address.wrapping_sub(self.field) as usize).unwrap_or(byte);
            }
        }
        pieces
    }
}

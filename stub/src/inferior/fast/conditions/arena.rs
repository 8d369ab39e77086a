//! Pages that the stub maps into the program to hold detours.

use std::ops::{Range, RangeInclusive};

use nix::libc;

use super::placement::{MARK, gaps, place};
use crate::inferior::fast::Scene;
use crate::inferior::space::pages;
use crate::inferior::tracee::Loan;
use crate::inferior::{Error, Result, Tid};

const MAX_AREAS: usize = 1024;
const SLOT_ALIGNMENT: u64 = 16;

#[derive(Clone)]
struct Area {
    range: Range<u64>,
    /// Where its unused part begins.
    free: u64,
}

#[derive(Clone, Default)]
pub(super) struct Arena {
    areas: Vec<Area>,
}

impl Arena {
    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.areas.iter().map(|area| area.range.clone())
    }

    /// Finds `size` bytes that begin within one of `windows`, mapping a new area if need be.
    pub(super) fn allocate(
        &mut self,
        scene: &mut Scene,
        tid: Tid,
        site: u64,
        windows: &[RangeInclusive<u64>],
        size: u64,
    ) -> Result<u64> {
        for window in windows {
            for area in &mut self.areas {
                let at = area.free.next_multiple_of(SLOT_ALIGNMENT).max(*window.start());
                if window.contains(&at) && at.saturating_add(size) <= area.range.end {
                    area.free = at + size;
                    return Ok(at);
                }
            }
        }
        if self.areas.len() >= MAX_AREAS {
            return Err(Error::Limit { what: "pages of compiled code", limit: MAX_AREAS });
        }
        let gaps = gaps(&scene.image()?.mappings()?);
        let at = windows.iter().find_map(|window| place(&gaps, window, site, size));
        let at = at.ok_or(Error::Refused("no free page is within the jump's reach"))?;
        let range = pages(&(at - MARK.len() as u64..at + size));
        map(&mut scene.crew.borrow(tid, scene.memory)?, &range)?;
        self.areas.push(Area { range, free: at + size });
        Ok(at)
    }

    pub(super) fn unmap(&mut self, scene: &mut Scene, range: &Range<u64>) -> Result<()> {
        // Stopping a thread also takes it out of any detour.
        scene.pause.require()?;
        if scene.memory.holds(range.start, MARK) {
            scene.call("munmap", [range.start, range.end - range.start, 0, 0, 0, 0])?;
        }
        self.areas.retain(|area| area.range != *range);
        Ok(())
    }
}

fn map(loan: &mut Loan, range: &Range<u64>) -> Result<()> {
    let length = range.end - range.start;
    let protection = (libc::PROT_READ | libc::PROT_EXEC) as u64;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE) as u64;
    let start = loan.call("mmap", [range.start, length, protection, flags, u64::MAX, 0])?;
    // Before Linux 4.17 the address is only a hint.
    let marked = if start == range.start {
        loan.memory().write_raw(start, MARK)
    } else {
        Err(Error::Memory(range.start))
    };
    if marked.is_err() {
        loan.call("munmap", [start, length, 0, 0, 0, 0])?;
    }
    marked
}

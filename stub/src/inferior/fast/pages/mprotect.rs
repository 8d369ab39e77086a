//! Closing pages to writes with `mprotect`. The program's writes raise SIGSEGV and the kernel's
//! fail, so every system call and signal has to be looked at first.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::libc;

use crate::host::maps::Mapping;
use crate::host::pagemap;
use crate::inferior::fast::Scene;
use crate::inferior::space::{Change, overlap, page_size};
use crate::inferior::tracee::has_ignored;
use crate::inferior::{Error, Result, Signal, Tid};

/// Writable pages, and the protection that the program gave them.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Part {
    range: Range<u64>,
    protection: i32,
    is_private: bool,
}

impl Part {
    fn change(&self) -> Change {
        Change::ClosedPages { range: self.range.clone(), protection: self.protection }
    }

    fn arguments(&self, closed: bool) -> [u64; 6] {
        arguments(
            &self.range,
            if closed { self.protection & !libc::PROT_WRITE } else { self.protection },
        )
    }
}

#[derive(Clone, Default)]
pub(super) struct Protection {
    parts: Vec<Part>,
    /// How many of them, from the first on, are closed.
    closed: usize,
}

impl Protection {
    pub(super) fn plan(scene: &Scene, mappings: &[Mapping], pages: &[Range<u64>]) -> Result<Self> {
        if has_ignored(scene.crew.live_thread()?, Signal::SEGV) {
            return Err(Error::Refused("a fault would make the program stop ignoring SIGSEGV"));
        }
        Ok(Self { parts: writable_parts(mappings, pages)?, closed: 0 })
    }

    pub(super) fn is_closed_at(&self, address: u64) -> bool {
        self.parts[..self.closed].iter().any(|part| part.range.contains(&address))
    }

    /// Any thread that faults may be the only one stopped, so each must be able to open the pages.
    pub(super) fn check_thread(&self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let mut loan = scene.crew.borrow(tid, scene.memory)?;
        self.parts.iter().try_for_each(|part| loan.permits("mprotect", part.arguments(false)))
    }

    pub(super) fn open(&mut self, scene: &mut Scene) -> Result<()> {
        while let Some(part) = self.parts[..self.closed].last() {
            scene.pause.require()?;
            scene.call("mprotect", part.arguments(false))?;
            scene.memory.scribe().erase(&part.change());
            self.closed -= 1;
        }
        Ok(())
    }

    pub(super) fn close(&mut self, scene: &mut Scene) -> Result<()> {
        while let Some(part) = self.parts.get(self.closed) {
            scene.pause.require()?;
            if part.is_private {
                own_pages(scene, part.range.start);
            }
            scene.memory.scribe().record(&part.change());
            scene
                .call("mprotect", part.arguments(true))
                .inspect_err(|_| scene.memory.scribe().erase(&part.change()))?;
            self.closed += 1;
        }
        Ok(())
    }
}

/// The pieces of a mapping join up again only if it had been written to before it was split.
fn own_pages(scene: &Scene, page: u64) {
    const PRESENT_OR_SWAPPED: u8 = 0xc0;
    const FILES: u8 = 0x20;
    const EXCLUSIVE: u8 = 1;
    // Writing to a page that the program has written to could undo a write by the kernel.
    let entry = scene.crew.live_thread().ok().and_then(|tid| {
        let (mut entry, at) = ([0; 8], page / page_size() * pagemap::ENTRY);
        let table = pagemap::open(tid.0).ok()?;
        table.read_exact_at(&mut entry, at).ok().map(|()| entry[7])
    });
    let is_own = entry
        .is_some_and(|it| it & PRESENT_OR_SWAPPED != 0 && it & (FILES | EXCLUSIVE) == EXCLUSIVE);
    let mut byte = [0];
    if !is_own && scene.memory.read_raw(page, &mut byte) == 1 {
        // If this fails, nothing can write there.
        let _ = scene.memory.write_raw(page, &byte);
    }
}

fn arguments(range: &Range<u64>, protection: i32) -> [u64; 6] {
    [range.start, range.end - range.start, protection as u64, 0, 0, 0]
}

/// Opens pages that an earlier stub left closed.
pub(crate) fn reopen(scene: &mut Scene, range: &Range<u64>, protection: i32) -> Result<()> {
    scene.call("mprotect", arguments(range, protection)).map(drop)
}

/// The parts of `pages` that the program can write to, if it is safe to close them.
fn writable_parts(mappings: &[Mapping], pages: &[Range<u64>]) -> Result<Vec<Part>> {
    let mut parts = Vec::new();
    for mapping in mappings {
        if mapping.name().ends_with(b"[io_uring]") || mapping.name().starts_with(b"/[aio]") {
            return Err(Error::Refused("the kernel may write to the program's memory at any time"));
        }
        let writable = pages.iter().filter(|_| mapping.allows(libc::PROT_WRITE));
        for range in writable.filter_map(|pages| overlap(pages, &mapping.range)) {
            if mapping.name() == b"[stack]" && range.start == mapping.range.start {
                return Err(Error::Refused("the stack would grow read-only from its lowest page"));
            }
            let is_private = mapping.permissions.ends_with('p');
            parts.push(Part { range, protection: mapping.protection(), is_private });
        }
    }
    Ok(parts)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(lines: &[&str], pages: Range<u64>) -> Result<Vec<(Range<u64>, i32)>> {
        let mappings: Vec<_> =
            lines.iter().filter_map(|it| Mapping::parse(it.as_bytes())).collect();
        Ok(writable_parts(&mappings, &[pages])?
            .into_iter()
            .map(|it| (it.range, it.protection))
            .collect())
    }

    #[test]
    fn only_writable_pages_are_closed_and_each_keeps_its_own_protection() {
        let lines = ["1000-3000 rw-p 0 0 0 ", "3000-4000 r--p 0 0 0 ", "5000-7000 rwxp 0 0 0 "];
        assert_eq!(
            parts(&lines, 0x2000..0x6000).unwrap(),
            [(0x2000..0x3000, 3), (0x5000..0x6000, 7)]
        );
    }

    #[test]
    fn pages_that_the_kernel_must_be_able_to_write_to_stay_open() {
        let stack = "1000-3000 rw-p 0 0 0 [stack]";
        assert!(
            parts(&[stack], 0x2000..0x3000).is_ok() && parts(&[stack], 0x1000..0x2000).is_err()
        );
        assert!(
            parts(&[stack, "8000-9000 rw-s 0 0 9 anon_inode:[io_uring]"], 0x2000..0x3000).is_err()
        );
    }
}

//! Closing pages to writes with `mprotect`.

use std::ops::Range;

use nix::libc;

use crate::host::maps::Mapping;
use crate::inferior::fast::Scene;
use crate::inferior::space::{Change, overlap};
use crate::inferior::{Error, Result};

/// Pages that are closed, and the protection that the program gave them.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Closed {
    range: Range<u64>,
    protection: i32,
}

impl Closed {
    fn change(&self) -> Change {
        Change::ClosedPages { range: self.range.clone(), protection: self.protection }
    }
}

#[derive(Clone, Default)]
pub(super) struct Protection {
    closed: Vec<Closed>,
    /// The pages that were wanted when they were closed. `None` while they are open.
    closed_for: Option<Vec<Range<u64>>>,
}

impl Protection {
    pub(super) fn closed_for(&self) -> Option<&[Range<u64>]> {
        self.closed_for.as_deref()
    }

    pub(super) fn closed(&self) -> impl Iterator<Item = Range<u64>> {
        self.closed.iter().map(|closed| closed.range.clone())
    }

    pub(super) fn open(&mut self, scene: &mut Scene) -> Result<()> {
        while let Some(closed) = self.closed.last() {
            reopen(scene, &closed.range, closed.protection)?;
            scene.memory.scribe().erase(&closed.change());
            self.closed.pop();
        }
        self.closed_for = None;
        Ok(())
    }

    pub(super) fn close(&mut self, scene: &mut Scene, pages: Vec<Range<u64>>) -> Result<()> {
        for closed in writable_parts(&scene.image()?.mappings()?, &pages)? {
            scene.memory.scribe().record(&closed.change());
            reopen(scene, &closed.range, closed.protection & !libc::PROT_WRITE)
                .inspect_err(|_| scene.memory.scribe().erase(&closed.change()))?;
            self.closed.push(closed);
        }
        self.closed_for = Some(pages);
        Ok(())
    }
}

pub(crate) fn reopen(scene: &mut Scene, range: &Range<u64>, protection: i32) -> Result<()> {
    let arguments = [range.start, range.end - range.start, protection as u64, 0, 0, 0];
    scene.call("mprotect", arguments).map(drop)
}

/// The parts of `pages` that the program can write to, if it is safe to close them.
fn writable_parts(mappings: &[Mapping], pages: &[Range<u64>]) -> Result<Vec<Closed>> {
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
            parts.push(Closed { range, protection: mapping.protection() });
        }
    }
    Ok(parts)
}

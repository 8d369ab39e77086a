//! Opening and closing the guards' pages.

use std::ops::Range;

use nix::libc;

use super::Closed;
use crate::host::maps::Mapping;
use crate::inferior::guardian::Change;
use crate::inferior::maps::overlap;
use crate::inferior::{Engine, Error, Pid, Result};

impl Engine {
    /// Closes the pages if nothing needs them open, and opens them otherwise. Says if they are closed.
    pub(in crate::inferior) fn sync_guards(&mut self, pid: Pid) -> Result<bool> {
        let guards = &self.space(pid)?.guards;
        let closable =
            !guards.list.is_empty() && guards.openers.is_empty() && guards.obstacle.is_none();
        let wanted = closable.then(|| guards.pages());
        if guards.closed_for != wanted {
            self.pause(pid);
            self.open_pages(pid)?;
            if let Some(pages) = wanted
                && let Err(error) = self.close_pages(pid, pages)
            {
                self.open_pages(pid)?;
                self.space_mut(pid)?.guards.obstacle = Some(error.to_string());
            }
        }
        Ok(self.space(pid)?.guards.closed_for.is_some())
    }

    pub(in crate::inferior) fn open_pages(&mut self, pid: Pid) -> Result<()> {
        while let Some(Closed { range, protection }) =
            self.space(pid)?.guards.closed.last().cloned()
        {
            self.protect(pid, &range, protection)?;
            let space = self.space_mut(pid)?;
            space.guards.closed.pop();
            space.memory.scribe.erase(&Change::ClosedPages { range, protection });
        }
        self.space_mut(pid)?.guards.closed_for = None;
        Ok(())
    }

    fn close_pages(&mut self, pid: Pid, pages: Vec<Range<u64>>) -> Result<()> {
        for closed in writable_parts(&self.mappings(pid)?, &pages)? {
            let change =
                Change::ClosedPages { range: closed.range.clone(), protection: closed.protection };
            self.space_mut(pid)?.memory.scribe.record(&change);
            if let Err(error) =
                self.protect(pid, &closed.range, closed.protection & !libc::PROT_WRITE)
            {
                self.space_mut(pid)?.memory.scribe.erase(&change);
                return Err(error);
            }
            self.space_mut(pid)?.guards.closed.push(closed);
        }
        self.space_mut(pid)?.guards.closed_for = Some(pages);
        Ok(())
    }

    pub(in crate::inferior) fn protect(
        &mut self,
        pid: Pid,
        range: &Range<u64>,
        protection: i32,
    ) -> Result<()> {
        let tid = self.injector(pid)?;
        let arguments = [range.start, range.end - range.start, protection as u64, 0, 0, 0];
        self.inject(tid, libc::SYS_mprotect, arguments).map(drop)
    }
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

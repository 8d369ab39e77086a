//! What keeps writes from the watched pages: userfaultfd where it can, and else `mprotect`.

use std::ops::Range;

use super::mprotect::Protection;
use super::userfault::{self, News, Userfault};
use crate::host::maps::Mapping;
use crate::inferior::fast::Scene;
use crate::inferior::space::overlap;
use crate::inferior::{Error, Result, Tid};

#[derive(Default)]
enum Means {
    #[default]
    None,
    Userfault(Userfault),
    Mprotect(Protection),
}

#[derive(Default)]
pub(super) struct Barrier {
    means: Means,
    /// The pages that it was planned for.
    pages: Vec<Range<u64>>,
    /// The mappings may have changed since.
    is_stale: bool,
    /// Some pages may be closed.
    is_closed: bool,
    /// The first address of each stretch of the pages that is not mapped.
    holes: Vec<u64>,
    /// Why it is not userfaultfd.
    drawback: Option<String>,
    /// Why no userfaultfd could be made, which is not tried again.
    no_descriptor: Option<String>,
}

impl Barrier {
    pub(super) fn pages(&self) -> &[Range<u64>] {
        &self.pages
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub(super) fn is_planned_for(&self, pages: &[Range<u64>]) -> bool {
        !self.is_stale && self.pages == pages
    }

    pub(super) fn note_remapping(&mut self) {
        self.is_stale = true;
    }

    /// Whether a write by the kernel waits, instead of failing.
    pub(super) fn holds_writers(&self) -> bool {
        matches!(self.means, Means::Userfault(_))
    }

    pub(super) fn holes(&self) -> &[u64] {
        &self.holes
    }

    pub(super) fn drawback(&self) -> Option<&str> {
        self.drawback.as_deref()
    }

    /// Whether a SIGSEGV for this address is the barrier's doing.
    pub(super) fn faults_at(&self, address: u64) -> bool {
        matches!(&self.means, Means::Mprotect(protection) if protection.is_closed_at(address))
    }

    pub(super) fn check_thread(&self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let Means::Mprotect(protection) = &self.means else { return Ok(()) };
        protection.check_thread(scene, tid)
    }

    /// A child's pages are protected as its parent's were, but a userfaultfd does not follow a fork.
    pub(super) fn fork(&self) -> Self {
        let Means::Mprotect(protection) = &self.means else { return Self::default() };
        let means = Means::Mprotect(protection.clone());
        Self { means, is_closed: self.is_closed, is_stale: true, ..Self::default() }
    }

    /// Opens everything, and chooses the means for `pages`. An error says why there is none.
    pub(super) fn plan(&mut self, scene: &mut Scene, pages: Vec<Range<u64>>) -> Result<()> {
        self.open(scene)?;
        let mappings = scene.image()?.mappings()?;
        (self.holes, self.pages, self.is_stale) = (holes(&mappings, &pages), pages, true);
        self.drawback = match self.plan_userfault(scene, &mappings) {
            Ok(()) => None,
            Err(Error::MustPause) => return Err(Error::MustPause),
            Err(error) => Some(error.to_string()),
        };
        if self.drawback.is_some() {
            // Threads that run freely must come under watch, one system call at a time.
            scene.pause.require()?;
            self.means = Means::None;
            self.means = Means::Mprotect(Protection::plan(scene, &mappings, &self.pages)?);
        }
        self.is_stale = false;
        Ok(())
    }

    fn plan_userfault(&mut self, scene: &mut Scene, mappings: &[Mapping]) -> Result<()> {
        if !scene.tuning.userfault_watchpoints {
            return Err(Error::Refused("userfault-watchpoints is off"));
        }
        if !userfault::may_serve(mappings, &self.pages) {
            return Err(Error::Refused("userfaultfd does not serve pages from a file"));
        }
        if !self.holds_writers() && self.no_descriptor.is_none() {
            match Userfault::new(scene) {
                Ok(userfault) => self.means = Means::Userfault(userfault),
                Err(Error::MustPause) => return Err(Error::MustPause),
                Err(error) => self.no_descriptor = Some(error.to_string()),
            }
        }
        match &mut self.means {
            Means::Userfault(userfault) => userfault.plan(scene.memory, mappings, &self.pages),
            _ => Err(Error::Unavailable(self.no_descriptor.clone().unwrap_or_default())),
        }
    }

    pub(super) fn close(&mut self, scene: &mut Scene) -> Result<()> {
        match &mut self.means {
            _ if self.is_closed => Ok(()),
            Means::None => Ok(()),
            Means::Userfault(userfault) => {
                self.is_closed = true;
                // The program has changed its mappings, and its thread is about to stop for that.
                self.is_stale |= userfault.set_closed(&mut scene.crew, scene.memory, true).is_err();
                Ok(())
            }
            Means::Mprotect(protection) => {
                scene.pause.require()?;
                self.is_closed = true;
                protection.close(scene)
            }
        }
    }

    pub(super) fn open(&mut self, scene: &mut Scene) -> Result<()> {
        match &mut self.means {
            _ if !self.is_closed => {}
            Means::None => {}
            Means::Userfault(userfault) => {
                if userfault.set_closed(&mut scene.crew, scene.memory, false).is_err() {
                    // Closing the descriptor opens whatever is left.
                    (self.means, self.is_stale) = (Means::None, true);
                }
            }
            Means::Mprotect(protection) => protection.open(scene)?,
        }
        self.is_closed = false;
        Ok(())
    }

    /// Leaves nothing of it in the program.
    pub(super) fn remove(&mut self, scene: &mut Scene) -> Result<()> {
        self.open(scene).map(|()| *self = Self::default())
    }

    pub(super) fn next_news(&mut self, scene: &mut Scene) -> Option<News> {
        let Means::Userfault(userfault) = &mut self.means else { return None };
        userfault.next_news(&mut scene.crew, scene.memory)
    }
}

fn holes(mappings: &[Mapping], pages: &[Range<u64>]) -> Vec<u64> {
    let mut holes = Vec::new();
    for pages in pages {
        let mut next = pages.start;
        for mapped in mappings.iter().filter_map(|mapping| overlap(pages, &mapping.range)) {
            holes.extend((next < mapped.start).then_some(next));
            next = mapped.end;
        }
        holes.extend((next < pages.end).then_some(next));
    }
    holes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_found_before_between_and_after_mappings() {
        let mappings = ["2000-3000 rw-p 0 0 0 ", "3000-4000 r--p 0 0 0 ", "5000-6000 rw-p 0 0 0 "]
            .map(|line| Mapping::parse(line.as_bytes()).unwrap());
        assert_eq!(
            holes(&mappings, &[0x1000..0x7000, 0x9000..0xa000]),
            [0x1000, 0x4000, 0x6000, 0x9000]
        );
        assert_eq!(holes(&mappings, &[0x2000..0x4000, 0x5000..0x6000]), []);
    }
}

//! The stub's room in a program: pages that it maps, or the unused ends of the program's own.

use std::ops::Range;

use nix::libc;

use super::placement::MARK;
use crate::inferior::fast::Scene;
use crate::inferior::tracee::Loan;
use crate::inferior::{Error, Result, Tid};

const MAX_AREAS: usize = 1024;
const PAGE: u64 = 4096;

/// It starts with [`MARK`].
#[derive(Clone)]
struct Area {
    range: Range<u64>,
    /// What was there, if it is the program's own memory.
    borrowed: Option<Vec<u8>>,
}

#[derive(Clone, Default)]
pub(super) struct Arena {
    code: Vec<Area>,
    /// Where counters are.
    data: Option<Area>,
}

impl Area {
    fn room(&self) -> Range<u64> {
        self.range.start + MARK.len() as u64..self.range.end
    }

    fn borrow(scene: &Scene, range: Range<u64>) -> Result<Self> {
        let original = scene.memory.read_exact(range.start, (range.end - range.start) as usize)?;
        let mut marked = MARK.to_vec();
        marked.resize(original.len(), 0);
        scene.memory.write_raw(range.start, &marked)?;
        Ok(Self { range, borrowed: Some(original) })
    }

    /// With no address, the kernel chooses one.
    fn map(loan: &mut Loan, address: Option<u64>, length: u64, protection: i32) -> Result<Self> {
        let flags = libc::MAP_PRIVATE
            | libc::MAP_ANONYMOUS
            | address.map_or(0, |_| libc::MAP_FIXED_NOREPLACE);
        let arguments = [
            address.unwrap_or(0),
            length,
            (libc::PROT_READ | protection) as u64,
            flags as u64,
            u64::MAX,
            0,
        ];
        let start = loan.call("mmap", arguments)?;
        // Before Linux 4.17 the address is only a hint.
        let marked = match address {
            Some(wanted) if wanted != start => Err(Error::Memory(wanted)),
            _ => loan.memory().write_raw(start, MARK),
        };
        if marked.is_err() {
            loan.call("munmap", [start, length, 0, 0, 0, 0])?;
        }
        marked.map(|()| Self { range: start..start + length, borrowed: None })
    }

    fn give_back(&self, scene: &mut Scene) -> Result<()> {
        // Stopping a thread also takes it out of any detour.
        scene.pause.require()?;
        let Range { start, end } = self.range;
        match &self.borrowed {
            _ if !scene.memory.holds(start, MARK) => Ok(()),
            Some(original) => scene.memory.write_raw(start, original),
            None => scene.call("munmap", [start, end - start, 0, 0, 0, 0]).map(drop),
        }
    }
}

impl Arena {
    /// The room for code in each area.
    pub(super) fn rooms(&self) -> impl Iterator<Item = Range<u64>> {
        self.code.iter().map(Area::room)
    }

    pub(super) fn mapped_rooms(&self) -> impl Iterator<Item = Range<u64>> {
        self.code.iter().filter(|area| area.borrowed.is_none()).map(Area::room)
    }

    pub(super) fn map(&mut self, scene: &mut Scene, tid: Tid, pages: Range<u64>) -> Result<()> {
        if self.code.len() >= MAX_AREAS {
            return Err(Error::Limit { what: "pages of compiled code", limit: MAX_AREAS });
        }
        let mut loan = scene.crew.borrow(tid, scene.memory)?;
        self.code.push(Area::map(
            &mut loan,
            Some(pages.start),
            pages.end - pages.start,
            libc::PROT_EXEC,
        )?);
        Ok(())
    }

    /// Takes over the end of a page of code, unless that has been done.
    pub(super) fn borrow(&mut self, scene: &Scene, slack: Range<u64>) -> Result<()> {
        // A library that was loaded again has lost what was in it.
        self.code.retain(|area| area.range != slack || scene.memory.holds(slack.start, MARK));
        if self.code.iter().all(|area| area.range != slack) {
            self.code.push(Area::borrow(scene, slack)?);
        }
        Ok(())
    }

    pub(super) fn give_back(&mut self, scene: &mut Scene, room: &Range<u64>) -> Result<()> {
        self.code
            .iter()
            .filter(|area| area.room() == *room)
            .try_for_each(|area| area.give_back(scene))?;
        self.code.retain(|area| area.room() != *room);
        Ok(())
    }

    /// The address of a writable word, which starts as zero.
    pub(super) fn word(&mut self, scene: &mut Scene, tid: Tid, index: usize) -> Result<u64> {
        let area = match &self.data {
            Some(area) => area,
            None => {
                let mapped = Area::map(
                    &mut scene.crew.borrow(tid, scene.memory)?,
                    None,
                    PAGE,
                    libc::PROT_WRITE,
                );
                let area = mapped.or_else(|error| {
                    let slack = scene
                        .image()?
                        .data_slack()
                        .filter(|it| it.end - it.start > MARK.len() as u64);
                    Area::borrow(scene, slack.ok_or(error)?)
                });
                self.data.insert(area?)
            }
        };
        let word = area.room().step_by(8).nth(index);
        word.ok_or(Error::Limit { what: "ignore counts in compiled code", limit: index })
    }

    pub(super) fn has_words(&self) -> bool {
        self.data.is_some()
    }

    pub(super) fn give_back_words(&mut self, scene: &mut Scene) -> Result<()> {
        self.data.iter().try_for_each(|area| area.give_back(scene))?;
        self.data = None;
        Ok(())
    }
}

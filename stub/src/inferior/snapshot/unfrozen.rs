//! Memory that a fork does not freeze. It is read during the pause, and put into the copy afterwards.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::libc;

use super::copy::Copy;
use crate::host::maps::Mapping;
use crate::host::room::in_words;
use crate::host::smaps::Region;
use crate::inferior::space::Memory;
use crate::inferior::{Result, Tid};

const PAGE: usize = 4096;
const MOST_WARNINGS: usize = 20;

/// In the order in which they get their share of the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    NotForked,
    Wiped,
    Shared,
    /// The program cannot change it, though another may.
    SharedForReading,
}

fn kind_of(region: &Region) -> Option<Kind> {
    match region {
        // Such as [vvar], which no debugger can read.
        _ if region.is_device() && region.mapping.inode == 0 => None,
        _ if region.mapping.name() == b"[vsyscall]" => None,
        _ if region.has("dc") => Some(Kind::NotForked),
        _ if region.has("wf") => Some(Kind::Wiped),
        _ if region.is_shared() && region.has("mw") => Some(Kind::Shared),
        _ if region.is_shared() => Some(Kind::SharedForReading),
        _ => None,
    }
}

/// As many regions as fit, the smallest of each kind first.
fn choose(regions: &[Region], mut limit: u64) -> Vec<&Region> {
    let mut wanted: Vec<_> =
        regions.iter().filter(|it| kind_of(it).is_some() && !it.is_device()).collect();
    wanted.sort_by_key(|region| (kind_of(region), region.size()));
    wanted.retain(|region| limit.checked_sub(region.size()).map(|left| limit = left).is_some());
    wanted
}

/// The chosen mappings, with their bytes.
pub(super) struct Unfrozen(Vec<(Mapping, Vec<u8>)>);

impl Unfrozen {
    /// Reads it all once, so that the pause waits neither for a disk nor for the stub's own pages.
    pub(super) fn prepare(tid: Tid, regions: &[Region], limit: u64) -> Unfrozen {
        let Ok(memory) = File::open(tid.proc("mem")) else { return Unfrozen(Vec::new()) };
        let read = |region: &Region| {
            let mut bytes = vec![0; region.size() as usize];
            // Only the reading during the pause counts.
            let _ = memory.read_at(&mut bytes, region.mapping.range.start);
            (region.mapping.clone(), bytes)
        };
        Unfrozen(choose(regions, limit).into_iter().map(read).collect())
    }

    /// `mappings` are the program's now. One that has changed since the survey is given up.
    pub(super) fn read(&mut self, memory: &Memory, mappings: &[Mapping]) {
        self.0.retain_mut(|(mapping, bytes)| {
            let found = mappings.binary_search_by_key(&mapping.range.start, |it| it.range.start);
            let now = found.ok().map(|index| &mappings[index]);
            let is_same =
                now.is_some_and(|now| now.range == mapping.range && now.inode == mapping.inode);
            // A file may end before its mapping does.
            let count = if is_same { memory.read(mapping.range.start, bytes) } else { 0 };
            bytes.truncate(count);
            count > 0
        });
        self.0.sort_unstable_by_key(|(mapping, _)| mapping.range.start);
    }

    /// Puts what was read into the copy, and returns a warning for each region that was not.
    pub(super) fn settle(self, copy: &mut Copy, regions: &mut [Region]) -> Vec<String> {
        let mut warnings = Vec::new();
        for region in regions {
            let Some(kind) = kind_of(region) else { continue };
            let start = region.mapping.range.start;
            let saved = self.0.binary_search_by_key(&start, |(mapping, _)| mapping.range.start);
            let why = match saved.map(|index| replace(copy, region, &self.0[index].1)) {
                Ok(Ok(())) => {
                    region.is_written |= !region.is_shared();
                    continue;
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) if region.is_device() => "it is a device's".into(),
                Err(_) => "see --copy-limit".into(),
            };
            // Zeros would pass for what the program had there.
            let mut unmap = || copy.borrow()?.call("munmap", [start, region.size(), 0, 0, 0, 0]);
            let (what, effect) = match kind {
                Kind::NotForked => ("MADV_DONTFORK", "is missing"),
                Kind::Wiped if unmap().is_ok() => ("MADV_WIPEONFORK", "is missing"),
                Kind::Wiped => ("MADV_WIPEONFORK", "reads as zeros"),
                Kind::Shared | Kind::SharedForReading => ("shared", "is not frozen"),
            };
            region.is_written &= region.is_shared();
            let Mapping { range, path, .. } = &region.mapping;
            let name = format!(" {}", path.display()).replace(char::is_control, "?");
            let (size, name) = (in_words(region.size()), name.trim_end());
            warnings.push(format!(
                "{start:#x}-{:#x}{name}, {size} of {what} memory, {effect}: {why}",
                range.end
            ));
        }
        if let Some(more @ 1..) = warnings.len().checked_sub(MOST_WARNINGS) {
            warnings.truncate(MOST_WARNINGS);
            warnings.push(format!("{more} more mappings are missing or not frozen"));
        }
        warnings
    }
}

/// Private memory takes the region's place, which also lets go of the file that it mapped.
fn replace(copy: &mut Copy, region: &Region, bytes: &[u8]) -> Result<()> {
    let start = region.mapping.range.start;
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags =
        (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE) as u64;
    let mut loan = copy.borrow()?;
    let call = if loan.memory().abi().is_32_bit() { "mmap2" } else { "mmap" };
    loan.call(call, [start, region.size(), protection, flags, u64::MAX, 0])?;
    let pages = (start..).step_by(PAGE).zip(bytes.chunks(PAGE));
    let mut used = pages.filter(|(_, page)| **page != [0; PAGE]);
    used.try_for_each(|(address, page)| loan.memory().write_raw(address, page))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_goes_to_what_would_be_lost_and_then_to_the_smallest() {
        let regions = crate::host::smaps::parse(
            b"1000-2000 r--s 0 0:1 1 /cache\nVmFlags: rd ms\n\
              2000-6000 rw-s 0 0:1 2 /dev/zero (deleted)\nVmFlags: rd wr sh mw\n\
              6000-8000 rw-s 0 0:1 3 /dev/shm/a\nVmFlags: rd wr sh mw\n\
              8000-b000 rw-p 0 0:0 0\nVmFlags: rd wr mw wf\n\
              b000-c000 rw-s 0 0:1 4 /dev/mem\nVmFlags: rd wr sh mw io\n\
              c000-d000 rw-p 0 0:0 0\nVmFlags: rd wr mw\n",
        );
        let starts = |limit| {
            choose(&regions, limit).iter().map(|it| it.mapping.range.start).collect::<Vec<_>>()
        };
        assert_eq!(starts(u64::MAX), [0x8000, 0x6000, 0x2000, 0x1000]);
        assert_eq!(starts(0x6000), [0x8000, 0x6000, 0x1000]);
        assert_eq!(starts(0), []);
    }
}

//! Memory that a fork does not freeze. It is read during the pause, and put into the copy afterwards.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::libc;

use super::copy::Copy;
use crate::host::maps::Mapping;
use crate::host::pagemap;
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

/// Whether only its used pages need be read. V8 keeps half a GiB from forks, and uses little of it.
fn is_sparse(region: &Region) -> bool {
    !region.is_shared() && region.mapping.inode == 0
}

/// How many bytes the pause must read for it.
fn cost(region: &Region) -> u64 {
    match is_sparse(region) {
        true => region.written + region.size() / PAGE as u64 * pagemap::ENTRY,
        false => region.size(),
    }
}

/// As many regions as fit, the cheapest of each kind first.
fn choose(regions: &[Region], mut limit: u64) -> Vec<&Region> {
    let mut wanted: Vec<_> =
        regions.iter().filter(|it| kind_of(it).is_some() && !it.is_device()).collect();
    wanted.sort_by_key(|region| (kind_of(region), cost(region)));
    wanted.retain(|region| limit.checked_sub(cost(region)).map(|left| limit = left).is_some());
    wanted
}

/// A chosen region, and the parts of it that were read.
struct Saved {
    region: Region,
    runs: Vec<Range<u64>>,
    /// Those of the runs, one after another.
    bytes: Vec<u8>,
}

impl Saved {
    /// `None` if it cannot be read, or now holds more than `room` bytes.
    fn read(
        &mut self,
        table: Option<&File>,
        room: u64,
        read: impl Fn(u64, &mut [u8]) -> usize,
    ) -> Option<()> {
        let whole = self.region.mapping.range.clone();
        let used = table
            .filter(|_| is_sparse(&self.region))
            .and_then(|it| pagemap::used_pages(it, &whole));
        self.runs = used.unwrap_or_else(|| vec![whole]);
        let size = self.runs.iter().map(|run| run.end - run.start).sum::<u64>();
        self.bytes.resize(Some(size).filter(|&size| size <= room)? as usize, 0);
        let mut rest = &mut self.bytes[..];
        for run in &self.runs {
            let bytes = rest.split_off_mut(..(run.end - run.start) as usize)?;
            let count = Some(read(run.start, bytes)).filter(|&count| count > 0)?;
            // A file may end before its mapping does.
            bytes[count..].fill(0);
        }
        Some(())
    }
}

pub(super) struct Unfrozen {
    saved: Vec<Saved>,
    table: Option<File>,
    limit: u64,
}

impl Unfrozen {
    /// Reads it all once, so that the pause waits neither for a disk nor for the stub's own pages.
    pub(super) fn prepare(tid: Tid, regions: &[Region], limit: u64) -> Unfrozen {
        let (memory, table) = (File::open(tid.proc("mem")).ok(), pagemap::open(tid.0).ok());
        let read = |at, bytes: &mut [u8]| {
            memory.as_ref().and_then(|it| it.read_at(bytes, at).ok()).unwrap_or(0)
        };
        let saved = choose(regions, limit).into_iter().filter_map(|region| {
            let mut saved = Saved { region: region.clone(), runs: Vec::new(), bytes: Vec::new() };
            saved.read(table.as_ref(), limit, read).map(|()| saved)
        });
        Unfrozen { saved: saved.collect(), table, limit }
    }

    /// `mappings` are the program's now. One that has changed since the survey is given up.
    pub(super) fn read(&mut self, memory: &Memory, mappings: &[Mapping]) {
        let mut room = self.limit;
        self.saved.retain_mut(|saved| {
            let Mapping { range, inode, .. } = &saved.region.mapping;
            let found = mappings.binary_search_by_key(&range.start, |it| it.range.start);
            let now = found.ok().map(|index| &mappings[index]);
            let is_read = now.is_some_and(|now| now.range == *range && now.inode == *inode)
                && saved
                    .read(self.table.as_ref(), room, |at, bytes| memory.read(at, bytes))
                    .is_some();
            room -= if is_read { saved.bytes.len() as u64 } else { 0 };
            is_read
        });
        self.saved.sort_unstable_by_key(|saved| saved.region.mapping.range.start);
    }

    /// Puts what was read into the copy, and returns a warning for each region that was not.
    pub(super) fn settle(self, copy: &mut Copy, regions: &mut [Region]) -> Vec<String> {
        let mut warnings = Vec::new();
        for region in regions {
            let Some(kind) = kind_of(region) else { continue };
            let start = region.mapping.range.start;
            let saved = self.saved.binary_search_by_key(&start, |it| it.region.mapping.range.start);
            let why = match saved.map(|index| replace(copy, &self.saved[index])) {
                Ok(Ok(is_used)) => {
                    region.is_written |= is_used && !region.is_shared();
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
/// Says whether it holds anything.
fn replace(copy: &mut Copy, Saved { region, runs, bytes }: &Saved) -> Result<bool> {
    let start = region.mapping.range.start;
    let protection = (libc::PROT_READ | libc::PROT_WRITE) as u64;
    let flags =
        (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE) as u64;
    let mut loan = copy.borrow()?;
    let call = if loan.memory().abi().is_32_bit() { "mmap2" } else { "mmap" };
    loan.call(call, [start, region.size(), protection, flags, u64::MAX, 0])?;
    let pages = runs.iter().flat_map(|run| run.clone().step_by(PAGE)).zip(bytes.chunks(PAGE));
    let mut used = pages.filter(|(_, page)| **page != [0; PAGE]);
    used.try_for_each(|(address, page)| loan.memory().write_raw(address, page))?;
    Ok(!runs.is_empty())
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
              8000-b000 rw-p 0 0:0 0\nAnonymous: 8 kB\nVmFlags: rd wr mw wf\n\
              b000-c000 rw-s 0 0:1 4 /dev/mem\nVmFlags: rd wr sh mw io\n\
              c000-d000 rw-p 0 0:0 0\nVmFlags: rd wr mw\n",
        );
        let starts = |limit| {
            choose(&regions, limit).iter().map(|it| it.mapping.range.start).collect::<Vec<_>>()
        };
        assert_eq!(starts(u64::MAX), [0x8000, 0x6000, 0x2000, 0x1000]);
        assert_eq!(starts(0x6000), [0x8000, 0x6000, 0x1000]);
        assert_eq!(starts(0), [0; 0]);
    }
}

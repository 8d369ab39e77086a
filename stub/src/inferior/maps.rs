//! A process's memory map, and ranges of its pages.

use std::ops::Range;

use nix::unistd::{SysconfVar, sysconf};

use super::{Engine, Pid, Result};
use crate::host::maps::{Mapping, read_maps};

impl Engine {
    pub(crate) fn mappings(&self, pid: Pid) -> Result<Vec<Mapping>> {
        Ok(read_maps(self.live_thread(pid)?.0)?)
    }

    /// Whether the address lies in a mapping that has memory tags.
    pub(crate) fn is_tagged(&self, pid: Pid, address: u64) -> Result<bool> {
        let address = ferrule_arch::native::untag(address);
        Ok(self.tagged_ranges(pid)?.iter().any(|range| range.contains(&address)))
    }

    pub(super) fn tagged_ranges(&self, pid: Pid) -> Result<Vec<Range<u64>>> {
        let text = std::fs::read(self.live_thread(pid)?.proc("smaps"))?;
        let (mut ranges, mut current) = (Vec::new(), None);
        for line in text.split(|&byte| byte == b'\n') {
            current = Mapping::parse(line).map(|mapping| mapping.range).or(current);
            if line.starts_with(b"VmFlags:")
                && line.split(|&byte| byte == b' ').any(|flag| flag == b"mt")
            {
                ranges.extend(current.take());
            }
        }
        Ok(ranges)
    }
}

pub(super) fn page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(1 << 16, |size| size as u64)
}

/// The whole pages that `range` touches.
pub(super) fn pages(range: &Range<u64>) -> Range<u64> {
    let mask = page_size() - 1;
    range.start & !mask..range.end.saturating_add(mask) & !mask
}

/// The addresses that two ranges have in common, if there are any.
pub(super) fn overlap(first: &Range<u64>, second: &Range<u64>) -> Option<Range<u64>> {
    Some(first.start.max(second.start)..first.end.min(second.end)).filter(|both| !both.is_empty())
}

//! Ranges of addresses, and the pages that they lie on.

use std::ops::Range;

use nix::unistd::{SysconfVar, sysconf};

pub(crate) fn page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(1 << 16, |size| size as u64)
}

/// The whole pages that `range` touches.
pub(crate) fn pages(range: &Range<u64>) -> Range<u64> {
    let mask = page_size() - 1;
    range.start & !mask..range.end.saturating_add(mask) & !mask
}

/// The addresses that two ranges have in common, if there are any.
pub(crate) fn overlap(first: &Range<u64>, second: &Range<u64>) -> Option<Range<u64>> {
    Some(first.start.max(second.start)..first.end.min(second.end)).filter(|both| !both.is_empty())
}

//! AArch64 memory tags.

use std::ops::Range;

use ferrule_arch::native;

use crate::host::maps::Mapping;
use crate::inferior::{Error, Result, Tid};
use crate::sys::ptrace;

/// The mappings that have memory tags.
pub(crate) fn tagged_ranges(tid: Tid) -> Result<Vec<Range<u64>>> {
    let text = std::fs::read(tid.proc("smaps"))?;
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

/// The allocation tag of each granule that the span touches, through a stopped thread.
pub(crate) fn read(tid: Tid, address: u64, length: u64) -> Result<Vec<u8>> {
    let (start, count) = granules(address, length)?;
    let mut tags = vec![0; count];
    transfer_tags(start, &mut tags, |at, tags| ptrace::read_tags(tid.0, at, tags))?;
    Ok(tags)
}

/// Tags each granule that the span touches, repeating `pattern` as needed.
pub(crate) fn write(tid: Tid, address: u64, length: u64, pattern: &[u8]) -> Result<()> {
    let (start, count) = granules(address, length)?;
    let mut tags: Vec<u8> = pattern.iter().copied().cycle().take(count).collect();
    transfer_tags(start, &mut tags, |at, tags| ptrace::write_tags(tid.0, at, tags))
}

fn granules(address: u64, length: u64) -> Result<(u64, usize)> {
    const LIMIT: usize = 1 << 20;
    let address = native::untag(address);
    let start = address & !(native::TAG_GRANULE - 1);
    let count = (address.saturating_add(length) - start).div_ceil(native::TAG_GRANULE) as usize;
    if count > LIMIT {
        return Err(Error::Limit { what: "memory tags at once", limit: LIMIT });
    }
    Ok((start, if length == 0 { 0 } else { count }))
}

fn transfer_tags(
    start: u64,
    tags: &mut [u8],
    call: impl Fn(u64, &mut [u8]) -> nix::Result<usize>,
) -> Result<()> {
    let mut done = 0;
    while done < tags.len() {
        let at = start + done as u64 * native::TAG_GRANULE;
        done +=
            call(at, &mut tags[done..]).ok().filter(|&count| count > 0).ok_or(Error::Memory(at))?;
    }
    Ok(())
}

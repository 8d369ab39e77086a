//! Where in an address space a detour may go.

use std::ops::Range;

use crate::host::maps::Mapping;
use crate::inferior::space::pages;

/// Marks an area as ours, so that nothing else that has come to lie there is ever unmapped.
pub(super) const MARK: &[u8; 16] = b"ferrule detours\0";
const ALIGNMENT: u64 = 16;
/// Below `mmap_min_addr` on every usual system.
const LOWEST_ADDRESS: u64 = 1 << 16;
/// Room left for the heap to grow into. Beyond it, malloc carries on with mmap.
const HEAP_ROOM: u64 = 256 << 20;
/// Room left for the main stack to grow into.
const STACK_ROOM: u64 = 128 << 20;

/// The unmapped ranges that the program's heap and stack are not about to need.
pub(super) fn gaps(mappings: &[Mapping]) -> Vec<Range<u64>> {
    // An empty heap is not listed. It begins after the first run of mappings, the executable's.
    let after_executable = mappings
        .windows(2)
        .position(|pair| pair[1].range.start - pair[0].range.end > HEAP_ROOM / 4);
    let heap =
        mappings.iter().rposition(|mapping| mapping.name() == b"[heap]").or(after_executable);
    let (mut gaps, mut start) = (Vec::new(), LOWEST_ADDRESS);
    for (index, mapping) in mappings.iter().enumerate() {
        let is_stack = mapping.name() == b"[stack]";
        gaps.push(start..mapping.range.start.saturating_sub(if is_stack { STACK_ROOM } else { 0 }));
        if is_stack {
            break;
        }
        start = mapping.range.end.saturating_add(if Some(index) == heap { HEAP_ROOM } else { 0 });
    }
    gaps
}

/// The first address in `room` at which a detour can start and fit. `first_start` gives the lowest at
/// which it can start, from any address up.
pub(super) fn fit(
    room: &Range<u64>,
    first_start: &dyn Fn(u64) -> Option<u64>,
    size: u64,
) -> Option<u64> {
    first_start(room.start.next_multiple_of(ALIGNMENT))
        .filter(|at| at.saturating_add(size) <= room.end)
}

/// An address near `site` at which a detour and its area's mark fit in a gap.
pub(super) fn place(
    gaps: &[Range<u64>],
    first_start: &dyn Fn(u64) -> Option<u64>,
    site: u64,
    size: u64,
) -> Option<u64> {
    let mark = MARK.len() as u64;
    let candidates = gaps.iter().filter_map(|gap| {
        let highest = gap.end.checked_sub(size + mark).filter(|&at| at >= gap.start)?;
        let nearest = site.clamp(gap.start, highest);
        // Start a page if the route allows, to leave the rest of it for other detours.
        let starts = [pages(&(nearest..nearest)).start, gap.start];
        starts.into_iter().find_map(|start| fit(&(start + mark..gap.end), first_start, size))
    });
    candidates.min_by_key(|at| at.abs_diff(site))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_area_keeps_clear_of_the_heap_and_the_stack() {
        let lines = [
            "400000-500000 r-xp 0 0 0 /a",
            "500000-600000 rw-p 0 0 0 [heap]",
            "7f000000-7f100000 rw-p 0 0 0 [stack]",
        ];
        let gaps = gaps(&lines.map(|line| Mapping::parse(line.as_bytes()).unwrap()));
        let within = |window: std::ops::RangeInclusive<u64>| {
            let first_start =
                |lowest: u64| Some(lowest.max(*window.start())).filter(|at| window.contains(at));
            place(&gaps, &first_start, 0x45_0000, 100)
        };
        assert!(within(0..=u64::MAX).is_some_and(|at| (0x3f_0000..0x40_0000).contains(&at)));
        assert_eq!(within(0x60_0000..=0x70_0000), None);
        assert_eq!(within(0x7e00_0000..=0x7fff_ffff), None);
        assert_eq!(within(0x4800_0123..=0x4800_0123), Some(0x4800_0123));
    }
}

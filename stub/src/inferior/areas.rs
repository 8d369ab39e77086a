//! Pages that the stub maps into the program to hold detours.

use std::ops::{Range, RangeInclusive};

use nix::libc;

use super::maps::pages;
use super::{Engine, Error, Order, Pid, Result, Tid};
use crate::host::maps::Mapping;

const MAX_AREAS: usize = 1024;
/// Marks an area as ours, so that nothing else that has come to lie there is ever unmapped.
const MARK: &[u8; 16] = b"ferrule detours\0";
const SLOT_ALIGNMENT: u64 = 16;
/// Below `mmap_min_addr` on every usual system.
const LOWEST_ADDRESS: u64 = 1 << 16;
/// Room left for the heap to grow into. Beyond it, malloc carries on with mmap.
const HEAP_ROOM: u64 = 256 << 20;
/// Room left for the main stack to grow into.
const STACK_ROOM: u64 = 128 << 20;

#[derive(Clone)]
struct Area {
    range: Range<u64>,
    /// Where its unused part begins.
    free: u64,
}

#[derive(Clone, Default)]
pub(super) struct Areas {
    list: Vec<Area>,
    /// A site has gone since the areas were last looked over.
    pub(super) may_be_unused: bool,
}

impl Engine {
    /// Finds `size` bytes that begin within one of `windows`, mapping a new area if need be.
    pub(super) fn allocate(
        &mut self,
        tid: Tid,
        site: u64,
        windows: &[RangeInclusive<u64>],
        size: u64,
    ) -> Result<u64> {
        let pid = self.thread(tid)?.pid;
        let areas = &mut self.space_mut(pid)?.areas.list;
        for window in windows {
            for area in areas.iter_mut() {
                let at = area.free.next_multiple_of(SLOT_ALIGNMENT).max(*window.start());
                if window.contains(&at) && at.saturating_add(size) <= area.range.end {
                    area.free = at + size;
                    return Ok(at);
                }
            }
        }
        if areas.len() >= MAX_AREAS {
            return Err(Error::Limit { what: "pages of compiled code", limit: MAX_AREAS });
        }
        let gaps = gaps(&self.mappings(pid)?);
        let at = windows.iter().find_map(|window| place(&gaps, window, site, size));
        let at = at.ok_or(Error::Refused("no free page is within the jump's reach"))?;
        let range = pages(&(at - MARK.len() as u64..at + size));
        self.map_area(tid, &range)?;
        self.space_mut(pid)?.areas.list.push(Area { range, free: at + size });
        Ok(at)
    }

    fn map_area(&mut self, tid: Tid, range: &Range<u64>) -> Result<()> {
        self.check_injectable(tid)?;
        let length = range.end - range.start;
        let protection = (libc::PROT_READ | libc::PROT_EXEC) as u64;
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE) as u64;
        let start = self.inject(
            tid,
            libc::SYS_mmap,
            [range.start, length, protection, flags, u64::MAX, 0],
        )?;
        let memory = &self.space(self.thread(tid)?.pid)?.memory;
        // Before Linux 4.17 the address is only a hint.
        let marked = if start == range.start {
            memory.write_raw(start, MARK)
        } else {
            Err(Error::Memory(range.start))
        };
        if marked.is_err() {
            self.inject(tid, libc::SYS_munmap, [start, length, 0, 0, 0, 0])?;
        }
        marked
    }

    /// Called as a thread is resumed. gdb has put back every breakpoint that it still wants by then,
    /// unless it is stepping over one.
    pub(super) fn unmap_unused_areas(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread(tid)?;
        let pid = thread.pid;
        let convenient = thread.order == Some(Order::Continue)
            && thread.stop().is_some_and(|s| !s.is_within_syscall());
        if convenient && std::mem::take(&mut self.space_mut(pid)?.areas.may_be_unused) {
            // If this fails the area stays, unused, and is tried again on detach.
            let _ = self.unmap_areas(pid);
        }
        Ok(())
    }

    /// Unmaps every area that no site has a detour in.
    pub(super) fn unmap_areas(&mut self, pid: Pid) -> Result<()> {
        let space = self.space(pid)?;
        let in_use = |area: &Area| {
            space.detours.sites_within(&area.range).any(|site| space.sites.contains_key(&site))
        };
        let unused = space.areas.list.iter().filter(|area| !in_use(area));
        for range in unused.map(|area| area.range.clone()).collect::<Vec<_>>() {
            // Stopping a thread also takes it out of any detour.
            self.pause(pid);
            if self.space(pid)?.memory.holds(range.start, MARK) {
                let tid = self.injector(pid)?;
                self.inject(
                    tid,
                    libc::SYS_munmap,
                    [range.start, range.end - range.start, 0, 0, 0, 0],
                )?;
            }
            let space = self.space_mut(pid)?;
            space.areas.list.retain(|area| area.range != range);
            space.detours.forget_within(&range);
        }
        Ok(())
    }
}

/// The unmapped ranges that the program's heap and stack are not about to need.
fn gaps(mappings: &[Mapping]) -> Vec<Range<u64>> {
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

/// The address in `window`, nearest to `site`, at which a detour and its area's mark fit in a gap.
fn place(gaps: &[Range<u64>], window: &RangeInclusive<u64>, site: u64, size: u64) -> Option<u64> {
    let mark = MARK.len() as u64;
    let candidates = gaps.iter().filter_map(|gap| {
        let lowest = gap.start.saturating_add(mark).max(*window.start());
        let highest = gap.end.checked_sub(size)?.min(*window.end());
        let nearest = (lowest <= highest).then(|| site.clamp(lowest, highest))?;
        // Start a page if the window allows, to leave the rest of it for other detours.
        Some((pages(&(nearest - mark..nearest)).start + mark).max(lowest))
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
        let within = |window| place(&gaps, &window, 0x45_0000, 100);
        assert!(within(0..=u64::MAX).is_some_and(|at| (0x3f_0000..0x40_0000).contains(&at)));
        assert_eq!(within(0x60_0000..=0x70_0000), None);
        assert_eq!(within(0x7e00_0000..=0x7fff_ffff), None);
        assert_eq!(within(0x4800_0123..=0x4800_0123), Some(0x4800_0123));
    }
}

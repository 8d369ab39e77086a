//! The tops of the threads' stacks, copied so that they can be unwound while the program runs on.

use std::cell::RefCell;
use std::ops::Range;

use crate::host::maps::Mapping;
use crate::symbols::StackMemory;

/// A leaf function may keep saved registers below the stack pointer.
const RED_ZONE: u64 = 128;
/// A stack that ends within this distance is copied whole.
const WHOLE: u64 = 256 << 10;
/// What is copied of one that does not, which may be a coroutine's, in the midst of a heap.
const TOP: u64 = 64 << 10;
/// What is copied above an address that an earlier unwinding lacked.
const DEEP: u64 = 8 << 20;
const MOST_DEEP: u64 = 64 << 20;

fn writable_at(mappings: &[Mapping], address: u64) -> Option<&Range<u64>> {
    let found = mappings.get(mappings.partition_point(|it| it.range.end <= address));
    found
        .filter(|it| it.range.contains(&address) && it.permissions.starts_with("rw"))
        .map(|it| &it.range)
}

/// What to copy, sorted and with no overlaps.
pub(super) fn plan(
    mappings: &[Mapping],
    stack_pointers: impl Iterator<Item = u64>,
    lacked: &[u64],
) -> Vec<Range<u64>> {
    let tops = stack_pointers.map(|sp| match writable_at(mappings, sp) {
        Some(stack) => {
            let end = if stack.end - sp <= WHOLE { stack.end } else { sp + TOP };
            sp.saturating_sub(RED_ZONE).max(stack.start)..end
        }
        // The thread is newer than the list of mappings, or its stack has grown.
        None => sp..sp.saturating_add(TOP),
    });
    let mut budget = MOST_DEEP;
    let deep = lacked.iter().filter_map(|&at| {
        let stack = writable_at(mappings, at)?;
        let span =
            at.saturating_sub(WHOLE).max(stack.start)..stack.end.min(at.saturating_add(DEEP));
        budget = budget.checked_sub(span.end - span.start)?;
        Some(span)
    });
    let mut spans: Vec<_> = tops.chain(deep).collect();
    spans.sort_unstable_by_key(|span| span.start);
    spans.dedup_by(|next, last| {
        (next.start < last.end).then(|| last.end = last.end.max(next.end)).is_some()
    });
    spans
}

pub(super) struct CopiedStacks {
    /// Sorted by address.
    pieces: Vec<(u64, Vec<u8>)>,
    lacked: RefCell<Vec<u64>>,
}

impl CopiedStacks {
    pub(super) fn read(spans: Vec<Range<u64>>, read: impl Fn(u64, &mut [u8]) -> usize) -> Self {
        let piece = |span: Range<u64>| {
            let mut bytes = vec![0; (span.end - span.start) as usize];
            let count = read(span.start, &mut bytes);
            bytes.truncate(count);
            (span.start, bytes)
        };
        CopiedStacks { pieces: spans.into_iter().map(piece).collect(), lacked: RefCell::default() }
    }

    /// The addresses that were asked for in vain, and that a stack could be at.
    pub(super) fn lacked(self, mappings: &[Mapping]) -> Vec<u64> {
        let mut lacked = self.lacked.into_inner();
        lacked.retain(|&address| writable_at(mappings, address).is_some());
        lacked
    }
}

impl StackMemory for CopiedStacks {
    fn fill(&self, address: u64, buffer: &mut [u8]) -> bool {
        let after = self.pieces.partition_point(|(start, _)| *start <= address);
        let held = self.pieces[..after].last().and_then(|(start, bytes)| {
            bytes.get((address - start) as usize..)?.get(..buffer.len())
        });
        match held {
            Some(bytes) => buffer.copy_from_slice(bytes),
            None => self.lacked.borrow_mut().push(address),
        }
        held.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_stack_is_copied_whole_and_a_heap_is_not() {
        let lines: [&[u8]; 2] = [b"10000-20000 rw-p 0 0:0 0", b"1000000-9000000 rw-p 0 0:0 0"];
        let mappings = lines.map(|line| Mapping::parse(line).unwrap());
        let tops = [0x1_0010, 0x200_0080, 0x200_1000];
        assert_eq!(
            plan(&mappings, tops.into_iter(), &[8]),
            [0x1_0000..0x2_0000, 0x200_0000..0x201_1000]
        );
        let deep = plan(&mappings, tops.into_iter(), &[0x201_1000]);
        assert_eq!(deep[1], 0x201_1000 - WHOLE..0x281_1000);
    }
}

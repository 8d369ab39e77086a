//! Restartable sequences. When a thread goes back to user mode after a stop, the kernel aborts the
//! section that it is in, and forgets a section that it is not in.

use std::ops::Range;

use super::thread_pointer;
use crate::inferior::Tid;
use crate::inferior::space::Memory;
use crate::sys::ptrace;

/// The size and alignment of a `struct rseq`, and those of a section's descriptor.
const SIZE: u64 = 32;
/// Where in a `struct rseq` the thread names its section.
const POINTER_OFFSET: u64 = 8;
/// How far from the thread pointer the area is looked for, where the kernel does not say.
const REACH: u64 = 4096;

/// Addresses that include the thread's `struct rseq`, which the kernel writes to at any preemption.
pub(crate) fn area(tid: Tid, memory: &Memory) -> Range<u64> {
    match ptrace::rseq_area(tid.0) {
        Ok(0) => 0..0,
        Ok(area) => area..area.saturating_add(SIZE),
        // Before Linux 5.13. Every library keeps it with its thread-local variables.
        Err(_) => thread_pointer(tid, memory.abi()).map_or(0..0, |at| {
            at.saturating_sub(REACH).next_multiple_of(SIZE)..at.saturating_add(REACH)
        }),
    }
}

/// The critical section that a stopped thread has named.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Section {
    /// Where the thread has named it.
    field: u64,
    descriptor: u64,
    /// Up to the address after its commit.
    pub(crate) code: Range<u64>,
    pub(crate) abort: u64,
}

impl Section {
    /// The section that holds `pc`, if the thread is in one.
    pub(crate) fn around(tid: Tid, memory: &Memory, pc: u64) -> Option<Self> {
        let area = area(tid, memory);
        let bytes = memory.read_some(area.start, (area.end - area.start) as usize);
        Self::find(area.start, &bytes, pc, |at| memory.array(at).ok())
    }

    fn find(
        start: u64,
        bytes: &[u8],
        pc: u64,
        read: impl Fn(u64) -> Option<[u8; 32]>,
    ) -> Option<Self> {
        let word = |bytes: &[u8; 32], index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        bytes.as_chunks::<32>().0.iter().zip(0..).find_map(|(candidate, index)| {
            let descriptor = Some(word(candidate, 1)).filter(|&at| at != 0 && at % SIZE == 0)?;
            let fields = read(descriptor).filter(|fields| fields[..4] == [0; 4])?;
            let code = word(&fields, 1)..word(&fields, 1).checked_add(word(&fields, 2))?;
            let field = start + index * SIZE + POINTER_OFFSET;
            (code.contains(&pc) && !code.contains(&word(&fields, 3))).then_some(Self {
                field,
                descriptor,
                code,
                abort: word(&fields, 3),
            })
        })
    }

    /// Names the section again, after the thread was run outside it.
    pub(super) fn restore(&self, memory: &Memory) -> crate::inferior::Result<()> {
        if memory.holds(self.field, &[0; 8]) {
            memory.write_raw(self.field, &self.descriptor.to_le_bytes())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_is_found_among_other_thread_local_data() {
        let words = |all: [u64; 4]| all.map(u64::to_le_bytes).concat();
        let storage = [words([7, 0x41, 0, 0]), words([1, 0x2000, 0, 0])].concat();
        let read = |at| (at == 0x2000).then(|| words([0, 0x500, 0x10, 0x520]).try_into().unwrap());
        let expected =
            Section { field: 0x1028, descriptor: 0x2000, code: 0x500..0x510, abort: 0x520 };
        assert_eq!(Section::find(0x1000, &storage, 0x50f, read), Some(expected));
        assert_eq!(Section::find(0x1000, &storage, 0x510, read), None);
    }
}

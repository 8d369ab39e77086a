//! Restartable sequences. The kernel protects one only while the pc is inside it, so no part of one
//! may run in a detour, and nor may the instruction before, which arms it.

use std::collections::HashMap;
use std::ops::Range;

use nix::libc::{PROT_EXEC, PROT_READ};

use crate::host::maps::Mapping;
use crate::inferior::space::Memory;

/// The size and alignment of a `struct rseq_cs`.
const DESCRIPTOR: usize = 32;
const CHUNK: usize = 1 << 16;

/// The critical sections of each piece of code that has been searched, by its address and file.
#[derive(Default)]
pub(super) struct Sections(HashMap<(u64, u64), Vec<Range<u64>>>);

impl Sections {
    /// Those in `code`, with one that a thread has `entered`. No list of them is kept, so the file's
    /// data is searched for descriptors.
    pub(super) fn of(
        &mut self,
        memory: &Memory,
        mappings: &[Mapping],
        code: &Mapping,
        entered: Option<Range<u64>>,
    ) -> Vec<Range<u64>> {
        let is_its_data = |other: &&Mapping| {
            (other.inode, &other.device) == (code.inode, &code.device)
                && code.inode != 0
                && other.protection() & (PROT_READ | PROT_EXEC) == PROT_READ
        };
        let search = || {
            let (mut found, mut buffer) = (Vec::new(), vec![0; CHUNK]);
            for data in mappings.iter().filter(is_its_data) {
                for start in data.range.clone().step_by(CHUNK) {
                    let count = memory.read_raw(
                        start,
                        &mut buffer[..CHUNK.min((data.range.end - start) as usize)],
                    );
                    found.extend(
                        buffer[..count]
                            .as_chunks()
                            .0
                            .iter()
                            .filter_map(|it| section(it, &code.range)),
                    );
                }
            }
            found
        };
        let known = self.0.entry((code.range.start, code.inode)).or_insert_with(search);
        known.extend(entered.filter(|section| !known.contains(section)));
        known.clone()
    }
}

/// Whether a detour for these bytes would take the thread out of a section, or keep it from one.
pub(super) fn touches(sections: &[Range<u64>], bytes: &Range<u64>) -> bool {
    sections.iter().any(|section| bytes.start < section.end && bytes.end >= section.start)
}

/// The section, if this is a descriptor: version 0 and flags, start, length, and where to abort to.
fn section(bytes: &[u8; DESCRIPTOR], code: &Range<u64>) -> Option<Range<u64>> {
    if !matches!(bytes, [0, 0, 0, 0, 0..8, 0, 0, 0, ..]) {
        return None;
    }
    let [start, length, abort] =
        [1, 2, 3].map(|index| u64::from_ne_bytes(bytes.as_chunks().0[index]));
    let section = start..start.checked_add(length)?;
    let is_sound = code.contains(&start) && code.contains(&abort) && !section.contains(&abort);
    // A table of functions can look the same, but for the length.
    (is_sound && (1..1 << 12).contains(&length)).then_some(section)
}

//! Slack: the rest of a segment's last page, which is mapped but which the program never uses.

use std::ops::Range;

use goblin::elf::program_header::{PF_W, PF_X, PT_LOAD};
use nix::libc;

use super::elf::Segments;
use crate::host::maps::Mapping;
use crate::inferior::space::{Image, overlap, pages};

impl Image<'_> {
    /// That of the code which cannot be unloaded before `code` is: its own file's, the executable's
    /// and the loader's.
    pub(crate) fn code_slack(&self, mappings: &[Mapping], code: &Mapping) -> Vec<Range<u64>> {
        let is_its_start = |it: &&Mapping| {
            it.inode == code.inode && it.offset == 0 && it.range.start <= code.range.start
        };
        let own = mappings
            .iter()
            .rfind(is_its_start)
            .filter(|_| code.inode != 0)
            .map(|it| it.range.start);
        let bases = own.into_iter().chain([self.auxv_value(libc::AT_BASE)]);
        // A program that is loaded at a fixed address is not laid out as a library is.
        let libraries = bases.filter_map(|base| Segments::of_library(self.memory, base).ok());
        let libraries =
            libraries.filter(|it| it.find(PT_LOAD).is_some_and(|first| first.p_vaddr == 0));
        let modules = libraries.chain(self.executable_segments());
        let is_code = |range: &Range<u64>| {
            mappings.iter().any(|it| it.is_fixed_code() && it.range.contains(&range.start))
        };
        modules.flat_map(|module| slack(&module, PF_X)).filter(is_code).collect()
    }

    /// That after the executable's last variable. A library's will not do: the loader allocates from its own.
    pub(crate) fn data_slack(&self) -> Option<Range<u64>> {
        slack(&self.executable_segments().ok()?, PF_W).pop()
    }
}

fn slack(module: &Segments, flag: u32) -> Vec<Range<u64>> {
    let loaded =
        module.headers.iter().filter(|header| header.p_type == PT_LOAD).filter_map(|header| {
            let start = module.bias.wrapping_add(header.p_vaddr);
            Some((
                header.p_flags,
                start..start.checked_add(header.p_memsz).filter(|&end| end < 1 << 63)?,
            ))
        });
    let ends = loaded.clone().filter(|(flags, _)| flags & flag != 0);
    let ends = ends.map(|(_, segment)| segment.end.next_multiple_of(16)..pages(&segment).end);
    ends.filter(|end| {
        !end.is_empty() && loaded.clone().all(|(_, other)| overlap(&other, end).is_none())
    })
    .collect()
}

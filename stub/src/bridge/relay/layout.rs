//! Where a file is cut into pieces. An ELF file is cut where a debugger starts and stops reading,
//! so that nothing else has to cross.

use std::ops::Range;

use goblin::elf::SectionHeader;
use goblin::elf::section_header::*;

use crate::bridge::messages::{MAX_PIECE, Role};

/// The file's header, the program headers and the notes fit in this.
const HEAD: u64 = 1024;
/// gdb looks at the start of each debug section, to see whether it is compressed.
const SECTION_HEAD: u64 = 64;
/// A gap up to this size is cheaper to send than to describe.
const PADDING: u64 = 256;

pub(super) struct Layout {
    /// They cover the file, in order.
    regions: Vec<(Range<u64>, Role)>,
}

impl Layout {
    pub(super) fn plain(size: u64) -> Self {
        Self { regions: vec![(0..size, Role::Other)] }
    }

    /// `table` is where the section headers are.
    pub(super) fn elf(size: u64, table: Range<u64>, sections: &[(&[u8], &SectionHeader)]) -> Self {
        let mut parts = vec![(0..HEAD, Role::Headers), (table, Role::Headers)];
        parts.extend(sections.iter().filter_map(|(name, section)| part(name, section)));
        parts.sort_by_key(|(range, _)| range.start);
        parts.push((size..size, Role::Other));
        let mut regions: Vec<(Range<u64>, Role)> = Vec::new();
        for (range, role) in parts {
            let covered = regions.last().map_or(0, |(last, _)| last.end);
            let mut start = range.start.clamp(covered, size);
            if start - covered > PADDING {
                regions.push((covered..start, Role::Other));
            } else if let Some((last, _)) = regions.last_mut() {
                last.end = start;
            } else {
                start = 0;
            }
            let end = range.end.clamp(start, size);
            match regions.last_mut() {
                Some((last, same)) if *same == role => last.end = end,
                _ if start < end => regions.push((start..end, role)),
                _ => {}
            }
        }
        Self { regions }
    }

    /// The pieces that overlap `wanted`.
    pub(super) fn pieces(&self, wanted: Range<u64>) -> impl Iterator<Item = (Range<u64>, Role)> {
        let step = u64::from(MAX_PIECE);
        self.regions.iter().filter(move |(region, _)| region.end > wanted.start).flat_map(
            move |(region, role)| {
                let first = region.start + wanted.start.saturating_sub(region.start) / step * step;
                (first..region.end.min(wanted.end))
                    .step_by(MAX_PIECE as usize)
                    .map(move |start| (start..region.end.min(start.saturating_add(step)), *role))
            },
        )
    }

    /// The first pieces that a debugger reads, up to about `limit` bytes of them.
    pub(super) fn likely_pieces(&self, limit: u64) -> Vec<(Range<u64>, Role)> {
        let mut regions: Vec<_> =
            self.regions.iter().filter(|(_, role)| *role != Role::Other).collect();
        regions.sort_by_key(|(_, role)| *role);
        let pieces = regions.into_iter().flat_map(|(region, _)| self.pieces(region.clone()));
        pieces.take((limit / u64::from(MAX_PIECE)) as usize).collect()
    }
}

fn part(name: &[u8], section: &SectionHeader) -> Option<(Range<u64>, Role)> {
    let (length, role) = match (section.sh_type, name) {
        (SHT_NOBITS | SHT_NULL, _) => return None,
        (SHT_NOTE, _)
        | (_, b".shstrtab" | b".interp" | b".gnu_debuglink" | b".gnu_debugaltlink") => {
            (section.sh_size, Role::Headers)
        }
        (SHT_SYMTAB | SHT_DYNSYM | SHT_STRTAB | SHT_REL | SHT_RELA, _)
        | (SHT_GNU_VERSYM | SHT_GNU_VERDEF | SHT_GNU_VERNEED, _)
        | (_, b".plt" | b".plt.got" | b".plt.sec" | b".gnu_debugdata") => {
            (section.sh_size, Role::Symbols)
        }
        (_, b".eh_frame" | b".debug_frame" | b".ARM.exidx" | b".ARM.extab") => {
            (section.sh_size, Role::Unwinding)
        }
        _ if name.starts_with(b".debug_") => (section.sh_size.min(SECTION_HEAD), Role::Headers),
        _ => return None,
    };
    Some((section.sh_offset..section.sh_offset.saturating_add(length), role))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::bridge::seeded(256))]

        #[test]
        fn pieces_cover_a_file_once_whatever_its_sections_say(
            size in 1..400_000_u64,
            at in 0..400_000_u64,
            sections in prop::collection::vec((0..12_u32, 0..500_000_u64, 0..100_000_u64), 0..12),
        ) {
            let header = |&(sh_type, sh_offset, sh_size)| SectionHeader { sh_type, sh_offset, sh_size, ..Default::default() };
            let headers: Vec<_> = sections.iter().map(header).collect();
            let named: Vec<_> = headers.iter().map(|header| (&b".x"[..], header)).collect();
            let layout = Layout::elf(size, at..at + 640, &named);
            let (all, mut end): (Vec<_>, _) = (layout.pieces(0..u64::MAX).collect(), 0);
            for (piece, _) in &all {
                prop_assert!(piece.start == end && (1..=u64::from(MAX_PIECE)).contains(&(piece.end - end)));
                end = piece.end;
            }
            prop_assert_eq!(end, size);
            let holding: Vec<_> = all.into_iter().filter(|(piece, _)| piece.contains(&at)).collect();
            prop_assert_eq!(layout.pieces(at..at + 1).collect::<Vec<_>>(), holding);
        }
    }
}

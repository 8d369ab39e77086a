//! The parts of a mapping that hold anything. Reading the rest would take as long as if they did,
//! and would make the kernel allocate shared memory that nobody has used.

use std::fs::File;
use std::ops::Range;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use crate::host::pagemap;
use crate::host::smaps::Region;

pub(super) enum Holes {
    /// Private anonymous memory: a page that is neither present nor swapped out is zeros.
    ByPageTable(File),
    /// A shared file, which only a privileged stub can open this way.
    ByFile {
        file: File,
        start: u64,
        offset: u64,
    },
    Unknown,
}

impl Holes {
    pub(super) fn of(source: i32, region: &Region) -> Holes {
        let (mapping, Range { start, end }) = (&region.mapping, region.mapping.range.clone());
        let holes = match (region.is_shared(), mapping.inode) {
            (false, 0) if region.is_written => pagemap::open(source).map(Holes::ByPageTable),
            (true, _) => File::open(format!("/proc/{source}/map_files/{start:x}-{end:x}"))
                .map(|file| Holes::ByFile { file, start, offset: mapping.offset }),
            _ => return Holes::Unknown,
        };
        holes.unwrap_or(Holes::Unknown)
    }

    /// The runs of pages in `span` that may hold something.
    pub(super) fn used(&self, span: Range<u64>, page: u64) -> Vec<Range<u64>> {
        let runs = match self {
            Holes::ByPageTable(table) => pagemap::used_pages(table, &span),
            Holes::ByFile { file, start, offset } => {
                by_file(file, &span, start.wrapping_sub(*offset), page)
            }
            Holes::Unknown => None,
        };
        runs.unwrap_or_else(|| vec![span])
    }
}

/// The file's first byte would be at the address `base`.
fn by_file(file: &File, span: &Range<u64>, base: u64, page: u64) -> Option<Vec<Range<u64>>> {
    let seek = |from: u64, whence| {
        lseek(file, from.wrapping_sub(base) as i64, whence)
            .map(|found| base.wrapping_add(found as u64))
    };
    let (mut runs, mut at) = (Vec::new(), span.start);
    while at < span.end {
        let start = match seek(at, Whence::SeekData) {
            Ok(start) if start < span.end => start,
            Ok(_) | Err(Errno::ENXIO) => break,
            Err(_) => return None,
        };
        let end = seek(start, Whence::SeekHole).ok().filter(|&end| end > start && start >= at)?;
        at = end.next_multiple_of(page).min(span.end);
        runs.push(start / page * page..at);
    }
    Some(runs)
}

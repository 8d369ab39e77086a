//! Which pages of private anonymous memory hold anything. The others read as zeros.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::unistd::{SysconfVar, sysconf};

/// The size of one page's entry.
pub(crate) const ENTRY: u64 = 8;

pub(crate) fn open(tid: i32) -> io::Result<File> {
    File::open(format!("/proc/{tid}/pagemap"))
}

/// The runs of pages in `span` that are present or swapped out.
pub(crate) fn used_pages(table: &File, span: &Range<u64>) -> Option<Vec<Range<u64>>> {
    let page = sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64;
    const PRESENT_OR_SWAPPED: u8 = 0xc0;
    let mut entries = vec![0; ((span.end - span.start) / page * ENTRY) as usize];
    table.read_exact_at(&mut entries, span.start / page * ENTRY).ok()?;
    let mut runs: Vec<Range<u64>> = Vec::new();
    for (entry, at) in entries.as_chunks::<8>().0.iter().zip(span.clone().step_by(page as usize)) {
        match runs.last_mut() {
            _ if entry[7] & PRESENT_OR_SWAPPED == 0 => {}
            Some(run) if run.end == at => run.end += page,
            _ => runs.push(at..at + page),
        }
    }
    Some(runs)
}

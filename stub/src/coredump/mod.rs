//! Writes an ELF core of a snapshot or a stopped process. Knows no packets and no ptrace.

mod encoding;
mod filter;
mod holes;
mod output;

use std::ops::Range;

use anyhow::{Result, ensure};
use goblin::elf::header::ELFMAG;

use crate::host::room::in_words;
use crate::inferior::{Engine, Pid, Portrait, Snapshot, own_auxv_value};
use encoding::Segment;
use filter::{Extent, Filter};
use holes::Holes;
pub(crate) use output::Output;

/// How much is read at once.
const CHUNK: usize = 1 << 20;
/// How much of a mapping is searched for holes at once.
const SPAN: u64 = 256 << 20;

/// Called often. An error ends the dump.
type Tick<'a> = &'a mut dyn FnMut() -> Result<()>;
/// As [`Tick`], with a line that says how far the dump has got.
pub(crate) type Progress<'a> = &'a mut dyn FnMut(Fraction) -> Result<()>;
type Reader<'a> = &'a dyn Fn(u64, &mut [u8]) -> usize;

#[derive(Clone, Copy)]
pub(crate) struct Fraction {
    done: u64,
    size: u64,
}

impl std::fmt::Display for Fraction {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "Writing the core: {}% of {}", 100 * self.done / self.size, in_words(self.size))
    }
}

/// Returns the lines to show when it is done.
pub(crate) fn of_snapshot(
    snapshot: &Snapshot,
    output: Output,
    progress: Progress,
) -> Result<Vec<String>> {
    let progress = &mut |fraction| {
        ensure!(!snapshot.is_lost(), "The copy has been killed, perhaps for want of memory.");
        progress(fraction)
    };
    let summary =
        write(&snapshot.portrait, &|at, bytes| snapshot.read(at, bytes), output, progress)?;
    Ok(snapshot.warnings.iter().map(|text| format!("warning: {text}")).chain([summary]).collect())
}

/// As [`of_snapshot`], for a process that stays stopped meanwhile.
pub(crate) fn of_stopped(
    engine: &mut Engine,
    pid: Pid,
    output: Output,
    progress: Progress,
) -> Result<Vec<String>> {
    let portrait = engine.snapshots().portray(pid)?;
    let read = |at, bytes: &mut [u8]| engine.process(pid).read_memory(at, bytes).unwrap_or(0);
    // Memory that reads as nothing because the process has died must not pass for zeros.
    let progress = &mut |fraction| {
        let status = crate::host::process::Status::of(portrait.source.0);
        ensure!(status.text("VmSize").is_some(), "Process {pid} has been killed.");
        progress(fraction)
    };
    let summary = write(&portrait, &read, output, progress)?;
    Ok(portrait
        .warning()
        .map(|text| format!("warning: {text}"))
        .into_iter()
        .chain([summary])
        .collect())
}

fn write(portrait: &Portrait, read: Reader, output: Output, progress: Progress) -> Result<String> {
    let page = own_auxv_value(nix::libc::AT_PAGESZ).max(4096);
    let segments = segments(portrait, read, page);
    let head = encoding::head(portrait, &segments, page);
    let size = head.len() as u64 + segments.iter().map(|segment| segment.stored).sum::<u64>();
    let fraction = Fraction { done: 0, size };
    let mut writer = Writer { output, read, progress, page, fraction, buffer: vec![0; CHUNK] };
    writer.output.start(&head, &mut || (writer.progress)(fraction))?;
    let mut offset = head.len() as u64;
    for Segment { region, stored } in segments.into_iter().filter(|segment| segment.stored > 0) {
        let (start, holes) = (region.mapping.range.start, Holes::of(portrait.source.0, region));
        for from in (0..stored).step_by(SPAN as usize) {
            writer.advance(offset + from)?;
            for run in holes.used(start + from..start + stored.min(from + SPAN), page) {
                writer.copy(offset + (run.start - start), run)?;
            }
        }
        offset += stored;
    }
    writer.advance(size)?;
    let Writer { mut output, progress, fraction, .. } = writer;
    output.finish(size, &mut || progress(fraction))?;
    Ok(format!(
        "Wrote a core of process {} to {}: {}.",
        portrait.pid,
        output.name().display(),
        in_words(size)
    ))
}

fn segments<'a>(portrait: &'a Portrait, read: Reader, page: u64) -> Vec<Segment<'a>> {
    let filter = Filter::of(portrait.source.0);
    let starts_with = |address, expected: &[u8]| {
        let mut bytes = [0; 4];
        read(address, &mut bytes) == bytes.len() && bytes.starts_with(expected)
    };
    let regions = portrait.regions.iter().filter(|region| region.mapping.name() != b"[vsyscall]");
    let segment = |region: &'a crate::host::smaps::Region| {
        let start = region.mapping.range.start;
        let stored = match filter.extent(region) {
            Extent::Whole => region.size(),
            Extent::Header if starts_with(start, ELFMAG) => page,
            _ => 0,
        };
        Segment { region, stored }
    };
    regions.map(segment).collect()
}

struct Writer<'a> {
    output: Output,
    read: Reader<'a>,
    progress: Progress<'a>,
    page: u64,
    fraction: Fraction,
    buffer: Vec<u8>,
}

impl Writer<'_> {
    fn advance(&mut self, offset: u64) -> Result<()> {
        self.fraction.done = offset;
        (self.progress)(self.fraction)
    }

    /// Writes the memory in `run` at `offset`. Pages of zeros, and those that cannot be read, are holes.
    fn copy(&mut self, mut offset: u64, mut run: Range<u64>) -> Result<()> {
        let page = self.page as usize;
        while !run.is_empty() {
            let wanted = (run.end - run.start).min(CHUNK as u64) as usize;
            let count = (self.read)(run.start, &mut self.buffer[..wanted]);
            let is_used =
                |page: &[u8]| page.as_chunks::<64>().0.iter().any(|line| *line != [0; 64]);
            let used: Vec<bool> = self.buffer[..count].chunks(page).map(is_used).collect();
            let mut at = 0;
            for alike in used.chunk_by(|a, b| a == b) {
                let end = (at + alike.len() * page).min(count);
                if alike[0] {
                    let tick = &mut || (self.progress)(self.fraction);
                    self.output.write_at(offset + at as u64, &self.buffer[at..end], tick)?;
                }
                at = end;
            }
            let step = count.max(1).next_multiple_of(page) as u64;
            (offset, run.start) = (offset + step, run.start + step);
            if offset - self.fraction.done >= CHUNK as u64 {
                self.advance(offset)?;
            }
        }
        Ok(())
    }
}

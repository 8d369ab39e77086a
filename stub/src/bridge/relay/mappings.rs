//! Which of a process's memory the bridge may keep, and which may be read before it is asked for.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use nix::unistd::{SysconfVar, sysconf};

use crate::bridge::messages::Span;
use crate::bridge::mirror::push_block;
use crate::host::maps::{Mapping, read_maps};
use crate::host::pagemap;

/// How much of its files the program may be made to page in, for one bridge's guesses.
const PAGE_IN_LIMIT: u64 = 4 << 20;
/// In /proc/PID/pagemap.
const PRESENT: u64 = 1 << 63;
/// A function may keep data this far below the stack pointer.
const RED_ZONE: u64 = 128;

/// What is remembered from one stop to the next.
#[derive(Default)]
pub(super) struct History {
    paged_in: u64,
    /// Whether each mapped file is a plain one, by device and inode.
    plain_files: HashMap<(String, u64), bool>,
}

/// The mappings that nothing can change while the process is stopped.
pub(super) struct Mappings {
    tid: i32,
    private: Vec<Mapping>,
    pagemap: Option<File>,
    page: u64,
}

impl Mappings {
    /// If /proc will not tell, nothing may be kept.
    pub(super) fn of(tid: i32, history: &mut History) -> Self {
        let mut private = read_maps(tid).unwrap_or_default();
        private.retain(|mapping| {
            mapping.permissions.ends_with('p')
                && mapping.allows(PROT_READ)
                && is_memory(tid, mapping, history)
        });
        let page = sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(4096, |size| size as u64);
        Self { tid, private, pagemap: pagemap::open(tid).ok(), page }
    }

    fn at(&self, address: u64) -> Option<&Mapping> {
        let index = self.private.partition_point(|mapping| mapping.range.end <= address);
        self.private.get(index).filter(|mapping| mapping.range.contains(&address))
    }

    /// As much of the start of `span` as may be kept.
    pub(super) fn keepable(&self, span: Span) -> Span {
        let mut end = span.address;
        while let Some(mapping) = self.at(end).filter(|_| end < span.end()) {
            end = mapping.range.end.min(span.end());
        }
        Span { length: (end - span.address) as u32, ..span }
    }

    /// Those blocks of `span` that are `wanted`, and that can be read without the program's growing.
    /// A page that is not there may also be one that the program itself supplies, by userfaultfd.
    pub(super) fn harmless(
        &self,
        span: Span,
        history: &mut History,
        wanted: impl Fn(u64) -> bool,
    ) -> Vec<Span> {
        let first = span.address / self.page;
        let mut entries = vec![0; (span.end().div_ceil(self.page) - first) as usize * 8];
        // What cannot be read counts as absent.
        let _ = self.pagemap.as_ref().map(|pagemap| pagemap.read_at(&mut entries, first * 8));
        let mut is_present: Vec<bool> = entries
            .as_chunks()
            .0
            .iter()
            .map(|entry| u64::from_ne_bytes(*entry) & PRESENT != 0)
            .collect();
        let mut spans = Vec::new();
        for address in span.blocks().filter(|&address| wanted(address)) {
            let Some(mapping) = self.at(address) else { continue };
            let is_present = &mut is_present[(address / self.page - first) as usize];
            let is_file = mapping.inode != 0 || mapping.name() == b"[vdso]";
            if !*is_present && is_file && history.paged_in < PAGE_IN_LIMIT {
                history.paged_in += self.page;
                *is_present = true;
            }
            if *is_present {
                push_block(&mut spans, address);
            }
        }
        spans
    }

    /// The code around a register's value, or the stack above it.
    pub(super) fn pointed_at(&self, value: u64, stack: u32, code: u32) -> Option<Span> {
        let mapping = self.at(value)?;
        let (below, above) = match (mapping.allows(PROT_EXEC), mapping.allows(PROT_WRITE)) {
            (true, _) => (u64::from(code / 2), code),
            (false, true) => (RED_ZONE.min(stack.into()), stack),
            (false, false) => return None,
        };
        let start = value.saturating_sub(below).max(mapping.range.start);
        let end = value.saturating_add(above.into()).min(mapping.range.end);
        (above > 0).then(|| Span::covering(start, end - start))
    }

    /// The start of each part of the executable, of the vDSO, and of the files that `pointers` are in.
    pub(super) fn introduction(&self, pointers: &[u64], reach: u32) -> Vec<Span> {
        let executable = fs::read_link(format!("/proc/{}/exe", self.tid)).ok();
        let others = pointers.iter().filter_map(|&value| self.at(value)).filter(|at| at.inode != 0);
        let paths: Vec<PathBuf> = others
            .map(|mapping| mapping.path.clone())
            .chain(executable)
            .chain(["[vdso]".into()])
            .collect();
        let parts = self.private.iter().filter(|mapping| paths.contains(&mapping.path));
        parts
            .map(|Mapping { range, .. }| {
                Span::covering(range.start, (range.end - range.start).min(reach.into()))
            })
            .collect()
    }
}

/// False for a device's memory, and for pages that the kernel keeps changing.
fn is_memory(tid: i32, mapping: &Mapping, history: &mut History) -> bool {
    const NAMED: [&[u8]; 5] = [b"[heap]", b"[stack", b"[anon:", b"[vdso]", b"/dev/zero"];
    let name = mapping.name();
    if (name.is_empty() && mapping.inode == 0) || NAMED.iter().any(|known| name.starts_with(known))
    {
        return true;
    }
    let Ok(relative) = mapping.path.strip_prefix("/") else { return false };
    if ["dev", "sys", "proc"].iter().any(|top| relative.starts_with(top)) {
        return false;
    }
    *history.plain_files.entry((mapping.device.clone(), mapping.inode)).or_insert_with(|| {
        let path = Path::new(&format!("/proc/{tid}/root")).join(relative);
        // A library may have been deleted since it was loaded. A device's node hardly ever is.
        fs::metadata(path).map_or(true, |file| file.is_file())
    })
}

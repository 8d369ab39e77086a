//! The headers and notes of a core, as the kernel lays them out for either word size.

use std::os::unix::ffi::OsStrExt;

use ferrule_arch::{Abi, General, InstructionSet, arm, x86_64};
use goblin::elf::header::{ELFMAG, EM_386, EM_AARCH64, EM_ARM, EM_X86_64, ET_CORE};
use goblin::elf::program_header::{PF_R, PF_W, PF_X, PT_LOAD, PT_NOTE};

use crate::host::process;
use crate::host::smaps::Region;
use crate::inferior::{Portrait, ThreadState};

const NT_PRFPREG: u32 = 2;
const NT_PRPSINFO: u32 = 3;
const NT_AUXV: u32 = 6;
const NT_FILE: u32 = 0x4649_4c45;
const NT_PRXFPREG: u32 = 0x46e6_2b7f;
const NT_SIGINFO: u32 = 0x5349_4749;
/// In `e_phnum`: the true count is in the first section header.
const PN_XNUM: u64 = 0xffff;

/// A mapping, and how many of its bytes the core holds.
pub(super) struct Segment<'a> {
    pub(super) region: &'a Region,
    pub(super) stored: u64,
}

/// Little-endian fields, one after another.
struct Fields {
    bytes: Vec<u8>,
    word: usize,
}

impl Fields {
    fn new(abi: &Abi) -> Fields {
        Fields { bytes: Vec::new(), word: abi.word_size }
    }

    fn numbers(&mut self, size: usize, values: &[u64]) -> &mut Fields {
        self.bytes
            .extend(values.iter().flat_map(|value| value.to_le_bytes().into_iter().take(size)));
        self
    }

    fn words(&mut self, values: &[u64]) -> &mut Fields {
        let word = self.word;
        self.align(word).numbers(word, values)
    }

    fn raw(&mut self, bytes: &[u8]) -> &mut Fields {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// In a field of `size` bytes, the last of which is a NUL.
    fn text(&mut self, text: &[u8], size: usize) -> &mut Fields {
        let kept = text.len().min(size - 1);
        self.raw(&text[..kept]).raw(&vec![0; size - kept])
    }

    fn align(&mut self, alignment: usize) -> &mut Fields {
        self.bytes.resize(self.bytes.len().next_multiple_of(alignment), 0);
        self
    }

    fn note(&mut self, kind: u32, contents: &[u8]) {
        let is_standard = matches!(kind, 0..=NT_AUXV | NT_FILE | NT_SIGINFO);
        let owner: &[u8] = if is_standard { b"CORE\0" } else { b"LINUX\0" };
        self.numbers(4, &[owner.len() as u64, contents.len() as u64, kind.into()]);
        self.raw(owner).align(4).raw(contents).align(4);
    }
}

/// All that comes before the first segment's bytes, in whole pages.
pub(super) fn head(portrait: &Portrait, segments: &[Segment], page: u64) -> Vec<u8> {
    let (abi, notes) = (portrait.abi, notes(portrait, page));
    let (header_size, entry_size, section_size) =
        if abi.is_32_bit() { (52, 32, 40) } else { (64, 56, 64) };
    let count = segments.len() as u64 + 1;
    let table_end = header_size + count * entry_size;
    let sections = u64::from(count >= PN_XNUM);
    let notes_start = table_end + sections * section_size;
    let (machine, flags) = match abi.instruction_sets[0] {
        InstructionSet::X86_64 => (EM_X86_64, 0),
        InstructionSet::I386 => (EM_386, 0),
        InstructionSet::A64 => (EM_AARCH64, 0),
        // Version 5 of the EABI.
        InstructionSet::A32 | InstructionSet::Thumb => (EM_ARM, 5 << 24),
    };
    let mut head = Fields::new(abi);
    head.raw(ELFMAG).raw(&[abi.elf_class, 1, 1]).align(16);
    head.numbers(2, &[ET_CORE.into(), machine.into()]).numbers(4, &[1]);
    head.words(&[0, header_size, sections * table_end]).numbers(4, &[flags]);
    head.numbers(
        2,
        &[header_size, entry_size, count.min(PN_XNUM), sections * section_size, sections, 0],
    );

    let mut entry = |kind: u32, flags: u32, place: [u64; 5], alignment: u64| match abi.is_32_bit() {
        true => _ = head.words(&[kind.into()]).words(&place).words(&[flags.into(), alignment]),
        false => {
            _ = head.numbers(4, &[kind.into(), flags.into()]).words(&place).words(&[alignment])
        }
    };
    entry(PT_NOTE, 0, [notes_start, 0, 0, notes.len() as u64, 0], 4);
    let mut offset = (notes_start + notes.len() as u64).next_multiple_of(page);
    for Segment { region, stored } in segments {
        let bits = [('r', PF_R), ('w', PF_W), ('x', PF_X)].into_iter();
        let flags =
            bits.filter(|it| region.mapping.permissions.contains(it.0)).map(|it| it.1).sum();
        entry(
            PT_LOAD,
            flags,
            [offset, region.mapping.range.start, 0, *stored, region.size()],
            page,
        );
        offset += stored;
    }
    if sections > 0 {
        head.numbers(4, &[0, 0]).words(&[0, 0, 0, 1]).numbers(4, &[0, count]).words(&[0, 0]);
    }
    head.raw(&notes).align(page as usize);
    head.bytes
}

/// Tools take the first thread for the one that has the signal.
fn notes(portrait: &Portrait, page: u64) -> Vec<u8> {
    let (abi, pid) = (portrait.abi, portrait.pid.0);
    let family = process::stat(pid, pid).map_or([0; 3], |it| [it.ppid, it.pgrp, it.session]);
    let family = family.map(|id| id as u64);
    let mut threads: Vec<_> = portrait.threads.iter().collect();
    threads.sort_by_key(|thread| thread.signal.is_none());
    let mut notes = Fields::new(abi);
    for (number, thread) in threads.into_iter().enumerate() {
        notes.note(General::NOTE, &thread_status(abi, thread, &family));
        if number == 0 {
            notes.note(NT_PRPSINFO, &process_status(portrait, &family));
            thread.signal.iter().for_each(|(_, info)| notes.note(NT_SIGINFO, info));
            notes.note(NT_AUXV, &portrait.auxv);
            notes.note(NT_FILE, &mapped_files(portrait, page));
        }
        for (&kind, set) in thread.sets.iter().filter(|(kind, _)| **kind != General::NOTE) {
            let set = &x86_64::for_core(kind, set);
            // What x86-64 calls its floating-point set, i386 calls the extended one.
            notes.note(if kind == NT_PRFPREG && abi.is_32_bit() { NT_PRXFPREG } else { kind }, set);
        }
    }
    notes.bytes
}

fn thread_status(abi: &Abi, thread: &ThreadState, family: &[u64]) -> Vec<u8> {
    let signal = thread.signal.map_or(0, |(signal, _)| signal.number() as u64);
    let general = thread.sets.get(&General::NOTE).map_or(&[][..], Vec::as_slice);
    let mut status = Fields::new(abi);
    status.numbers(4, &[signal, 0, 0]).numbers(2, &[signal]).words(&[0, thread.blocked_signals]);
    status.numbers(4, &[thread.tid.0 as u64]).numbers(4, family);
    // Four times, which no debugger reads; the registers; and that floating-point ones follow.
    status.words(&[0; 8]).raw(&own_shape(abi, general)).numbers(4, &[1]).align(abi.word_size);
    status.bytes
}

/// The engine holds every thread's general registers in their 64-bit shape.
fn own_shape(abi: &Abi, general: &[u8]) -> Vec<u8> {
    /// For each word of i386's set, its place in x86-64's.
    const I386: [usize; 17] = [5, 11, 12, 13, 14, 4, 10, 23, 24, 25, 26, 15, 16, 17, 18, 19, 20];
    match abi.instruction_sets[0] {
        InstructionSet::I386 => {
            I386.iter().flat_map(|place| general.iter().skip(8 * place).take(4)).copied().collect()
        }
        _ => arm::registers::narrow(general).unwrap_or_else(|| general.to_vec()),
    }
}

fn process_status(portrait: &Portrait, family: &[u64]) -> Vec<u8> {
    let (abi, source) = (portrait.abi, portrait.source.0);
    let owner =
        ["Uid", "Gid"].map(|key| process::Status::of(source).number(key).unwrap_or(0).into());
    let name = portrait.threads.first().and_then(|leader| leader.name.as_deref());
    let mut status = Fields::new(abi);
    status.raw(&[0, b'R', 0, 0]).words(&[0]).numbers(abi.word_size / 2, &owner);
    status.numbers(4, &[portrait.pid.0 as u64]).numbers(4, family);
    status.text(name.unwrap_or_default(), 16).text(process::command_line(source).as_bytes(), 80);
    status.bytes
}

fn mapped_files(portrait: &Portrait, page: u64) -> Vec<u8> {
    let mappings = portrait.regions.iter().map(|region| &region.mapping);
    let files: Vec<_> = mappings.filter(|mapping| mapping.inode != 0).collect();
    let mut list = Fields::new(portrait.abi);
    list.words(&[files.len() as u64, page]);
    for file in &files {
        list.words(&[file.range.start, file.range.end, file.offset / page]);
    }
    for file in files {
        list.raw(file.path.as_os_str().as_bytes()).raw(if file.is_deleted {
            b" (deleted)\0"
        } else {
            b"\0"
        });
    }
    list.bytes
}

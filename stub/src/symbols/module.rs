//! One loaded ELF image: where it is, and how to reach its file.

use std::cell::OnceCell;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Result;
use ferrule_arch::InstructionSet;
use goblin::elf::ProgramHeader;
use goblin::elf::header::{self, ELFMAG};
use goblin::elf::program_header::PT_LOAD;

use super::debug_file::under;
use super::elf::{Elf, open_regular, segments};
use super::index::Index;
use super::lines::Lines;
use super::sources::Sources;
use super::unwind::Tables;
use super::window::Window;
use crate::host::maps::Mapping;

/// The ELF header, the program headers and, in most files, the build ID.
const HEAD_SIZE: u64 = 1024;

/// What has been learnt from a file. All the processes that map it share this.
pub struct Contents {
    /// A rebuilt library often gets the inode of the one that it replaces, so these two tell
    /// whether it is still the same.
    head: Vec<u8>,
    modified: Option<(i64, i64)>,
    segments: Vec<ProgramHeader>,
    pub index: OnceCell<Index>,
    pub units: OnceCell<Sources>,
    pub lines: OnceCell<Result<Option<Lines>, String>>,
    pub unwind: Tables,
}

pub struct Module {
    /// The mapping that holds the ELF header.
    pub mapping: Mapping,
    pub range: Range<u64>,
    /// What is added to the file's addresses.
    pub bias: u64,
    pub contents: Rc<Contents>,
    /// A path by which the stub can reach the very file that is mapped.
    file: Option<PathBuf>,
}

impl Module {
    /// The module that the first of `mappings` starts, if it starts one.
    pub fn at(
        mappings: &[Mapping],
        proc: &Path,
        memory: &Window,
        known: Option<&Rc<Contents>>,
    ) -> Option<Module> {
        let mapping = mappings.first().filter(|mapping| may_be_module(mapping))?;
        let image =
            memory.part(mapping.range.start, mapping.range.end - mapping.range.start).ok()?;
        let head = image.at_most(0, HEAD_SIZE).ok()?.read().ok()?;
        let (file, modified) = find_file(mapping, proc).unzip();
        let is_current = |known: &&Rc<Contents>| {
            known.head == head && (modified.is_none() || known.modified == modified)
        };
        let contents = match known.filter(is_current) {
            Some(known) => known.clone(),
            None => {
                // BOLT and patchelf move the program headers to the end of the file.
                let in_file = || segments(&open_regular(file.as_ref()?)?).ok();
                let is_elf = head.starts_with(ELFMAG);
                let mut segments = segments(&image).ok().or_else(|| is_elf.then(in_file)?)?.0;
                segments.retain(|segment| segment.p_type == PT_LOAD);
                let (index, units, lines, unwind) = Default::default();
                Rc::new(Contents { head, modified, segments, index, units, lines, unwind })
            }
        };
        let (first, last) = (contents.segments.first()?, contents.segments.last()?);
        let bias = mapping.range.start.wrapping_sub(first.p_vaddr.wrapping_sub(first.p_offset));
        let range =
            mapping.range.start..bias.wrapping_add(last.p_vaddr).checked_add(last.p_memsz)?;
        // A program may also map an ELF file as mere data, to read it.
        let is_loaded = contents.segments.iter().filter(|s| s.is_executable()).all(|segment| {
            let address = bias.wrapping_add(segment.p_vaddr);
            let holder = mappings.get(mappings.partition_point(|m| m.range.end <= address));
            holder.is_some_and(|m| m.range.contains(&address) && m.permissions.contains('x'))
        });
        is_loaded.then(|| Module { mapping: mapping.clone(), range, bias, contents, file })
    }

    pub fn holds(&self, address: u64) -> bool {
        let address = address.wrapping_sub(self.bias);
        self.contents
            .segments
            .iter()
            .any(|segment| address.wrapping_sub(segment.p_vaddr) < segment.p_memsz)
    }

    /// That of its code, where no symbol says Thumb.
    pub fn instruction_set(&self) -> Option<InstructionSet> {
        const MACHINE: usize = 18;
        match u16::from_le_bytes(*self.contents.head.get(MACHINE..)?.first_chunk()?) {
            header::EM_X86_64 => Some(InstructionSet::X86_64),
            header::EM_386 => Some(InstructionSet::I386),
            header::EM_AARCH64 => Some(InstructionSet::A64),
            header::EM_ARM => Some(InstructionSet::A32),
            _ => None,
        }
    }

    pub fn path(&self) -> &[u8] {
        self.mapping.path.as_os_str().as_bytes()
    }

    pub fn name(&self) -> &[u8] {
        self.mapping.path.file_name().unwrap_or_default().as_bytes()
    }

    /// Reads the file, or else what is loaded of it, which still has the exported symbols and
    /// the unwind tables.
    pub fn open(&self, memory: &Window, warnings: &mut Vec<String>) -> Result<Elf> {
        match self.file.as_deref().and_then(open_regular).map(Elf::of_file) {
            Some(Ok(mut elf)) => {
                if let Err(error) = elf.read_sections() {
                    warnings.push(format!("cannot read the section headers: {error:#}"));
                }
                return Ok(elf);
            }
            Some(Err(error)) => warnings.push(format!("{error:#}")),
            None => {}
        }
        Elf::of_memory(memory, self.range.start, self.bias)
    }
}

/// Rules out what must not even be read: reading a device's memory can have effects.
fn may_be_module(mapping: &Mapping) -> bool {
    let path = &mapping.path;
    let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
    let is_file = mapping.inode != 0 && !is_device && mapping.permissions.ends_with('p');
    mapping.offset == 0 && mapping.permissions.starts_with('r') && (is_file || path == "[vdso]")
}

/// The path in the map is only a hint: the file may be deleted, replaced, or in another mount
/// namespace. `map_files` always leads to the right one, but only for a privileged stub.
fn find_file(mapping: &Mapping, proc: &Path) -> Option<(PathBuf, (i64, i64))> {
    let Range { start, end } = mapping.range;
    let routes = [
        proc.join(format!("map_files/{start:x}-{end:x}")),
        under(&proc.join("root"), &mapping.path),
        mapping.path.clone(),
        proc.join("exe"),
    ];
    routes.into_iter().enumerate().find_map(|(rank, route)| {
        let file = route.metadata().ok().filter(|file| rank == 0 || file.ino() == mapping.inode)?;
        Some((route, (file.mtime(), file.mtime_nsec())))
    })
}

//! The headers of an ELF image, and the way to its sections and segments.

use std::fs::OpenOptions;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use goblin::container::{Container, Ctx, Endian};
use goblin::elf::note::{NT_GNU_BUILD_ID, NoteDataIterator};
use goblin::elf::program_header::{PT_LOAD, PT_NOTE};
use goblin::elf::section_header::{SHF_COMPRESSED, SHN_XINDEX, SHT_NOBITS};
use goblin::elf::{Header, ProgramHeader, SectionHeader};

use super::compression::{self, MAX_EXPANDED};
use super::window::{Window, until_nul};

const HEADER_SIZE: u64 = 64;

pub struct Elf {
    image: Window,
    /// Set if `image` is a process's memory, where the file's addresses are this much higher.
    bias: Option<u64>,
    pub context: Ctx,
    /// `e_machine`.
    pub machine: u16,
    pub segments: Vec<ProgramHeader>,
    pub sections: Vec<SectionHeader>,
    section_names: Vec<u8>,
}

/// Opens nothing but a regular file: opening a device or a FIFO can block, or have effects.
pub fn open_regular(path: &Path) -> Option<Window> {
    path.metadata().ok().filter(|metadata| metadata.is_file())?;
    let file = OpenOptions::new().read(true).custom_flags(nix::libc::O_NONBLOCK).open(path).ok()?;
    let len = file.metadata().ok()?.len();
    Some(Window::of_file(file, len))
}

fn header(image: &Window) -> Result<(Header, Ctx)> {
    let header = goblin::elf::Elf::parse_header(&image.at_most(0, HEADER_SIZE)?.read()?)?;
    ensure!(header.endianness()? == Endian::Little, "big-endian files are not supported");
    Ok((header, Ctx::new(header.container()?, Endian::Little)))
}

/// The program headers of the ELF image that `image` starts with.
pub fn segments(image: &Window) -> Result<(Vec<ProgramHeader>, Ctx)> {
    let (header, context) = header(image)?;
    let count = usize::from(header.e_phnum);
    let table = image.part(header.e_phoff, (count * ProgramHeader::size(context)) as u64)?;
    Ok((ProgramHeader::parse(&table.read()?, 0, count, context)?, context))
}

impl Elf {
    /// A file, so far without its sections.
    pub fn of_file(image: Window) -> Result<Elf> {
        let (segments, context) = segments(&image).context("bad ELF header")?;
        let machine = header(&image)?.0.e_machine;
        Ok(Elf {
            image,
            bias: None,
            context,
            machine,
            segments,
            sections: vec![],
            section_names: vec![],
        })
    }

    /// An image as it is loaded at `start` in `memory`. Section headers are not loaded.
    pub fn of_memory(memory: &Window, start: u64, bias: u64) -> Result<Elf> {
        let headers = Elf::of_file(memory.at_most(start, u64::MAX)?)?;
        Ok(Elf { image: memory.clone(), bias: Some(bias), ..headers })
    }

    pub fn with_sections(image: Window) -> Result<Elf> {
        let mut elf = Elf::of_file(image)?;
        elf.read_sections()?;
        Ok(elf)
    }

    pub fn read_sections(&mut self) -> Result<()> {
        let (header, context) = header(&self.image)?;
        if header.e_shoff == 0 {
            return Ok(());
        }
        let read = |count: u64| -> Result<Vec<SectionHeader>> {
            let size = count.saturating_mul(SectionHeader::size(context) as u64);
            let table = self.image.part(header.e_shoff, size)?.read()?;
            Ok(SectionHeader::parse_from(&table, 0, count as usize, context)?)
        };
        // Counts that do not fit in the file header are in the first section header.
        let first = read(1)?.pop().context("no first section")?;
        let count = if header.e_shnum == 0 { first.sh_size } else { header.e_shnum.into() };
        let names = Some(header.e_shstrndx.into()).filter(|&index| index != SHN_XINDEX);
        let sections = read(count)?;
        let names = sections.get(names.unwrap_or(first.sh_link) as usize);
        self.section_names = self.contents(names.context("no section names")?)?.read()?;
        self.sections = sections;
        Ok(())
    }

    pub fn is_in_memory(&self) -> bool {
        self.bias.is_some()
    }

    pub fn is_64_bit(&self) -> bool {
        self.context.container == Container::Big
    }

    pub fn word_size(&self) -> u8 {
        if self.is_64_bit() { 8 } else { 4 }
    }

    fn name_of(&self, section: &SectionHeader) -> &[u8] {
        until_nul(self.section_names.get(section.sh_name..).unwrap_or_default())
    }

    /// `.debug_x` is also found as `.zdebug_x`, where older tools, Go among them, compress it.
    pub fn section(&self, name: &str) -> Option<&SectionHeader> {
        self.sections.iter().find(|section| {
            let found = self.name_of(section);
            let is_named = found == name.as_bytes()
                || found.starts_with(b".zdebug") && name.as_bytes().get(1..) == found.get(2..);
            is_named && section.sh_type != SHT_NOBITS
        })
    }

    pub fn is_compressed(&self, section: &SectionHeader) -> bool {
        section.sh_flags & u64::from(SHF_COMPRESSED) != 0
            || self.name_of(section).starts_with(b".zdebug")
    }

    pub fn contents(&self, section: &SectionHeader) -> Result<Window> {
        let stored = self.image.part(section.sh_offset, section.sh_size)?;
        if !self.is_compressed(section) {
            return Ok(stored);
        }
        let expanded = compression::expand(&stored.read()?, self.context);
        expanded.map(Window::from).context("bad compressed section")
    }

    /// The named section, or nothing if there is none.
    pub fn contents_of(&self, name: &str) -> Result<Window> {
        self.section(name).map_or(Ok(Vec::new().into()), |section| self.contents(section))
    }

    pub fn segment(&self, kind: u32) -> Option<&ProgramHeader> {
        self.segments.iter().find(|segment| segment.p_type == kind)
    }

    /// From `address` to the end of the segment that holds it.
    pub fn at_address(&self, address: u64) -> Result<Window> {
        // glibc relocates the addresses in a dynamic section in place; musl does not.
        let unbiased = self.bias.map(|bias| address.wrapping_sub(bias));
        for address in [Some(address), unbiased].into_iter().flatten() {
            for segment in self.segments.iter().filter(|segment| segment.p_type == PT_LOAD) {
                let into = address.wrapping_sub(segment.p_vaddr);
                if into < segment.p_filesz {
                    let start =
                        self.bias.map_or(segment.p_offset, |b| b.wrapping_add(segment.p_vaddr));
                    return self.image.at_most(start.wrapping_add(into), segment.p_filesz - into);
                }
            }
        }
        Err(anyhow!("address {address:#x} is in no segment"))
    }

    pub fn build_id(&self) -> Option<Vec<u8>> {
        self.segments.iter().filter(|segment| segment.p_type == PT_NOTE).find_map(|segment| {
            let notes = self.at_address(segment.p_vaddr).ok()?.at_most(0, segment.p_filesz).ok()?;
            self.build_id_among(&notes.read().ok()?, segment.p_align)
        })
    }

    /// A separate debug file keeps the program headers of the original, whose offsets are stale.
    pub fn build_id_by_section(&self) -> Option<Vec<u8>> {
        self.build_id_among(&self.contents_of(".note.gnu.build-id").ok()?.read().ok()?, 4)
    }

    fn build_id_among(&self, data: &[u8], alignment: u64) -> Option<Vec<u8>> {
        let ctx = (alignment as usize, self.context);
        NoteDataIterator { data, size: data.len(), offset: 0, ctx }
            .map_while(Result::ok)
            .find(|note| note.n_type == NT_GNU_BUILD_ID && note.name == "GNU")
            .map(|note| note.desc.to_vec())
    }

    /// MiniDebugInfo: an xz-compressed ELF file with the symbols that `.dynsym` lacks.
    pub fn mini_debug_info(&self) -> Result<Option<Elf>> {
        let Some(section) = self.section(".gnu_debugdata") else { return Ok(None) };
        let compressed = std::io::Cursor::new(self.contents(section)?.read()?);
        let decoder = xz4rust::XzDecoder::in_heap_with_alloc_dict_size(
            xz4rust::DICT_SIZE_MIN,
            xz4rust::DICT_SIZE_PROFILE_9,
        );
        let buffer = std::num::NonZeroUsize::MIN.saturating_add(8191);
        let mut image = Vec::new();
        xz4rust::XzReader::new_with_buffer_size_and_decoder(compressed, buffer, decoder)
            .take(MAX_EXPANDED as u64)
            .read_to_end(&mut image)?;
        Elf::with_sections(image.into()).map(Some)
    }
}

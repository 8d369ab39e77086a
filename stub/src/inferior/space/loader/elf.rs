//! ELF structures as they lie in a running program, whose files may be gone or out of reach.

use goblin::container::{Container, Ctx, Endian};
use goblin::elf::dynamic::{DT_GNU_HASH, DT_NULL, DT_STRTAB, DT_SYMTAB};
use goblin::elf::program_header::{PT_LOAD, PT_NOTE, PT_PHDR, ProgramHeader};
use nix::libc;

use crate::inferior::Result;
use crate::inferior::space::{Image, Memory, pages};

/// Bounds on what a corrupt program can make the stub read.
const MAX_HEADERS: u64 = 256;
const MAX_ENTRIES: u64 = 4096;

/// A module's program headers, and the difference between its run-time and link-time addresses.
pub(super) struct Segments {
    pub(super) headers: Vec<ProgramHeader>,
    pub(super) bias: u64,
}

impl Segments {
    fn read(memory: &Memory, address: u64, count: u64) -> Result<Vec<ProgramHeader>> {
        let container = if memory.abi().is_32_bit() { Container::Little } else { Container::Big };
        let (context, count) =
            (Ctx::new(container, Endian::Little), count.min(MAX_HEADERS) as usize);
        let bytes = memory.read_exact(address, count * ProgramHeader::size(context))?;
        Ok(ProgramHeader::parse(&bytes, 0, count, context).unwrap_or_default())
    }

    /// Those of a library, whose ELF header lies at its load address.
    pub(super) fn of_library(memory: &Memory, bias: u64) -> Result<Self> {
        let (e_phoff, e_phnum) = if memory.abi().is_32_bit() { (28, 44) } else { (32, 56) };
        let table = memory.word(bias.wrapping_add(e_phoff))?;
        let count = u16::from_ne_bytes(memory.array(bias.wrapping_add(e_phnum))?);
        Ok(Self { headers: Self::read(memory, bias.wrapping_add(table), count.into())?, bias })
    }

    pub(super) fn find(&self, kind: u32) -> Option<&ProgramHeader> {
        self.headers.iter().find(|header| header.p_type == kind)
    }
}

impl Image<'_> {
    pub(super) fn executable_segments(&self) -> Result<Segments> {
        let table = self.auxv_value(libc::AT_PHDR);
        let headers = Segments::read(self.memory, table, self.auxv_value(libc::AT_PHNUM))?;
        let mut segments = Segments { headers, bias: 0 };
        segments.bias = match (segments.find(PT_PHDR), segments.find(PT_LOAD)) {
            (Some(own), _) => table.wrapping_sub(own.p_vaddr),
            // A static program has no PT_PHDR. Its headers lie in its first page.
            (None, Some(first)) => pages(&(table..table)).start.wrapping_sub(first.p_vaddr),
            (None, None) => 0,
        };
        Ok(segments)
    }

    /// Whether Go's linker made the executable.
    pub(crate) fn is_go_program(&self) -> bool {
        self.has_note(b"\x04\0\0\0Go\0\0")
    }

    /// Whether the executable has the ABI tag that glibc's start files add.
    pub(crate) fn is_glibc_program(&self) -> bool {
        self.has_note(b"\x01\0\0\0GNU\0")
    }

    /// `label` is the note's type and then its owner.
    fn has_note(&self, label: &[u8]) -> bool {
        let Ok(segments) = self.executable_segments() else { return false };
        segments.headers.iter().filter(|header| header.p_type == PT_NOTE).any(|note| {
            let bytes = self.memory.read_some(
                segments.bias.wrapping_add(note.p_vaddr),
                note.p_memsz.min(MAX_ENTRIES) as usize,
            );
            memchr::memmem::find(&bytes, label).is_some()
        })
    }
}

/// The value of one entry of the dynamic section at `dynamic`.
pub(super) fn dynamic_entry(memory: &Memory, dynamic: u64, tag: u64) -> Option<u64> {
    let entries = (0..MAX_ENTRIES).map(|index| memory.words_after(dynamic, 2 * index));
    let mut tagged = entries
        .map_while(|at| memory.word(at).ok().filter(|&tag| tag != DT_NULL).map(|tag| (at, tag)));
    memory.word_at(tagged.find(|&(_, found)| found == tag)?.0, 1).ok()
}

/// The address of a symbol that a module exports, by its GNU hash table.
pub(super) fn exported_symbol(memory: &Memory, bias: u64, dynamic: u64, name: &str) -> Option<u64> {
    // glibc relocates these entries in place, and other loaders do not.
    let table = |tag| {
        dynamic_entry(memory, dynamic, tag)
            .map(|at| if at < bias { at.wrapping_add(bias) } else { at })
    };
    let (hashes, symbols, strings) = (table(DT_GNU_HASH)?, table(DT_SYMTAB)?, table(DT_STRTAB)?);
    let number = |at: u64, index: u64| {
        memory.array(at.wrapping_add(4 * index)).ok().map(|b| u64::from(u32::from_ne_bytes(b)))
    };
    let (bucket_count, first_hashed, bloom_words) =
        (number(hashes, 0)?, number(hashes, 1)?, number(hashes, 2)?);
    let buckets = memory.words_after(hashes.wrapping_add(16), bloom_words);
    // In both classes, a symbol's value is its second word.
    let symbol_size = if memory.abi().is_32_bit() { 16 } else { 24 };
    let hash = u64::from(
        name.bytes().fold(5381_u32, |hash, byte| hash.wrapping_mul(33).wrapping_add(byte.into())),
    );
    let start = number(buckets, hash.checked_rem(bucket_count)?)?;
    for index in start..start + MAX_ENTRIES {
        let chained = number(buckets, bucket_count + index.checked_sub(first_hashed)?)?;
        let symbol = symbols.wrapping_add(index * symbol_size);
        if chained | 1 == hash | 1
            && memory.string(strings.wrapping_add(number(symbol, 0)?)).ok()? == name.as_bytes()
        {
            return Some(memory.word_at(symbol, 1).ok()?.wrapping_add(bias));
        }
        if chained & 1 == 1 {
            break;
        }
    }
    None
}

impl Memory {
    /// The address that lies `count` of the program's words on.
    pub(super) fn words_after(&self, address: u64, count: u64) -> u64 {
        address.wrapping_add(count.wrapping_mul(self.abi().word_size as u64))
    }

    /// One word of a structure or an array.
    pub(super) fn word_at(&self, address: u64, index: i64) -> Result<u64> {
        self.word(self.words_after(address, index as u64))
    }

    /// A C string of up to `PATH_MAX` bytes.
    pub(super) fn string(&self, address: u64) -> Result<Vec<u8>> {
        for length in [256, libc::PATH_MAX as usize] {
            let mut bytes = self.read_some(address, length);
            if let Some(end) = memchr::memchr(0, &bytes) {
                bytes.truncate(end);
                return Ok(bytes);
            }
        }
        Err(crate::inferior::Error::Memory(address))
    }
}

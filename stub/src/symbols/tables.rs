//! An image's symbol tables, as records whose names are still in the file.

use std::collections::HashMap;

use anyhow::{Context, Result};
use goblin::elf::dynamic::{DT_GNU_HASH, DT_HASH, DT_NULL, DT_STRSZ, DT_STRTAB, DT_SYMTAB};
use goblin::elf::dynamic::{DT_VERDEF, DT_VERSYM};
use goblin::elf::header::EM_ARM;
use goblin::elf::program_header::PT_DYNAMIC;
use goblin::elf::section_header::{SHN_ABS, SHN_UNDEF, SHT_DYNSYM, SHT_SYMTAB};
use goblin::elf::sym::{self, Sym, Symtab};

use super::elf::Elf;
use super::window::Window;

/// A string table up to this size is copied, so that a program with a thousand libraries does
/// not hold a thousand files open. A larger one stays in its file, to save memory.
const MAX_COPIED_STRINGS: u64 = 32 << 10;
const VERSION_HIDDEN: u16 = 0x8000;
/// The bits of a record's flags. Two booleans would make each record larger.
const LOCAL: u8 = 1;
const THUMB: u8 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Function,
    /// The address is that of the resolver, which chooses the function at load time.
    Indirect,
    /// An untyped symbol in code, as assembly sources make them.
    Label,
    Data,
    /// The address is an offset into the module's thread-local block.
    ThreadLocal,
    Absolute,
}

impl Kind {
    pub fn is_code(self) -> bool {
        matches!(self, Kind::Function | Kind::Indirect | Kind::Label)
    }

    /// Whether the value is an address, which moves with the module.
    pub fn is_address(self) -> bool {
        !matches!(self, Kind::ThreadLocal | Kind::Absolute)
    }

    pub fn name(self) -> &'static str {
        match self {
            Kind::Function => "function",
            Kind::Indirect => "indirect",
            Kind::Label => "label",
            Kind::Data => "data",
            Kind::ThreadLocal => "thread-local",
            Kind::Absolute => "absolute",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub value: u64,
    pub size: u32,
    /// The linkage name's offset in the string table.
    pub linkage: u32,
    /// The source file's number, for a local symbol.
    pub file: u16,
    version: u16,
    pub kind: Kind,
    flags: u8,
}

impl Record {
    #[cfg(any(test, fuzzing))]
    pub fn function(linkage: u32) -> Record {
        let (value, kind) = (linkage.into(), Kind::Function);
        Record { value, size: 1, linkage, file: 0, version: 0, kind, flags: 0 }
    }

    pub fn is_local(&self) -> bool {
        self.flags & LOCAL != 0
    }

    pub fn is_thumb(&self) -> bool {
        self.flags & THUMB != 0
    }

    pub fn version_number(&self) -> u16 {
        self.version & !VERSION_HIDDEN
    }

    /// Whether this is an older version, which only old programs bind to.
    pub fn is_hidden_version(&self) -> bool {
        self.version & VERSION_HIDDEN != 0
    }
}

pub struct Table {
    pub records: Vec<Record>,
    pub strings: Window,
}

/// The values in the dynamic section, by tag.
fn dynamic_tags(elf: &Elf) -> Result<HashMap<u64, u64>> {
    let Some(segment) = elf.segment(PT_DYNAMIC) else { return Ok(HashMap::new()) };
    let bytes = elf.at_address(segment.p_vaddr)?.at_most(0, segment.p_filesz)?.read()?;
    let width = usize::from(elf.word_size());
    let word = |bytes: &[u8]| bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
    let entries = bytes.chunks_exact(2 * width).map(|e| (word(&e[..width]), word(&e[width..])));
    Ok(entries.take_while(|&(tag, _)| tag != DT_NULL).collect())
}

/// The exported symbols. They are found as the dynamic loader finds them, since memory has no
/// section headers and some files have none either.
pub struct Dynamic<'a> {
    elf: &'a Elf,
    pub tags: HashMap<u64, u64>,
    pub symbols: Window,
    pub strings: Window,
}

impl Dynamic<'_> {
    pub fn of(elf: &Elf) -> Result<Option<Dynamic<'_>>> {
        let tags = dynamic_tags(elf)?;
        let [Some(&symbols), Some(&strings), Some(&size)] =
            [DT_SYMTAB, DT_STRTAB, DT_STRSZ].map(|tag| tags.get(&tag))
        else {
            return Ok(None);
        };
        let strings = retained(elf, elf.at_address(strings)?.part(0, size)?)?;
        Ok(Some(Dynamic { elf, symbols: elf.at_address(symbols)?, strings, tags }))
    }

    pub fn at_tag(&self, tag: u64) -> Result<Option<Window>> {
        self.tags.get(&tag).map(|&address| self.elf.at_address(address)).transpose()
    }

    fn count(&self) -> Result<u64> {
        if let Some(section) = self.elf.sections.iter().find(|s| s.sh_type == SHT_DYNSYM) {
            return Ok(section.sh_size / Sym::size(self.elf.context.container) as u64);
        }
        if let Some(hash) = self.at_tag(DT_HASH)? {
            return Ok(hash.u32(4)?.into());
        }
        // The GNU hash table holds no count: the last symbol ends the highest bucket's chain.
        let hash = self.at_tag(DT_GNU_HASH)?.context("no hash table")?;
        let word = |offset| hash.u32(offset).map(u64::from);
        let (bucket_bytes, first) = (4 * word(0)?, word(4)?);
        let buckets = 16 + word(8)? * u64::from(self.elf.word_size());
        let starts = hash.part(buckets, bucket_bytes)?.read()?;
        let highest = starts.as_chunks().0.iter().map(|&start| u32::from_le_bytes(start)).max();
        let Some(mut chain) = u64::from(highest.unwrap_or(0)).checked_sub(first) else {
            return Ok(first);
        };
        while word(buckets + bucket_bytes + 4 * chain)? & 1 == 0 {
            chain += 1;
        }
        Ok(first + chain + 1)
    }

    pub fn table(&self) -> Result<Table> {
        let count = self.count()?;
        let versions = self.at_tag(DT_VERSYM)?.map(|table| table.part(0, 2 * count)?.read());
        let versions = versions.transpose()?.unwrap_or_default();
        let mut versions = versions.as_chunks().0.iter().map(|&entry| u16::from_le_bytes(entry));
        let mut records = room_for(count);
        for_each_symbol(self.elf, &self.symbols, count, |symbol| {
            let version = versions.next().unwrap_or(0);
            records.extend(record(self.elf, &symbol).map(|record| Record { version, ..record }));
        })?;
        Ok(Table { records, strings: self.strings.clone() })
    }

    /// The names of the versions that the module defines, by number.
    pub fn versions(&self) -> Result<HashMap<u16, Vec<u8>>> {
        let mut names = HashMap::new();
        let Some(table) = self.at_tag(DT_VERDEF)? else { return Ok(names) };
        let mut at = 0;
        for _ in 0..VERSION_HIDDEN {
            let number = u16::from_le_bytes(table.array(at + 4)?);
            let name = table.u32(at + u64::from(table.u32(at + 12)?))?;
            // Number 1 is the library's own name, and stands for "no version".
            if number > 1 {
                names.insert(number, self.strings.string(name.into())?);
            }
            match table.u32(at + 16)? {
                0 => break,
                next => at += u64::from(next),
            }
        }
        Ok(names)
    }
}

/// `.symtab`, if there is one. Local symbols follow an entry that names their source file, which
/// `file_number` is asked to number.
pub fn full_table(elf: &Elf, mut file_number: impl FnMut(&[u8]) -> u16) -> Result<Option<Table>> {
    let Some(section) = elf.sections.iter().find(|section| section.sh_type == SHT_SYMTAB) else {
        return Ok(None);
    };
    let strings = elf.sections.get(section.sh_link as usize).context("no string table")?;
    let strings = retained(elf, elf.contents(strings)?)?;
    let symbols = elf.contents(section)?;
    let count = symbols.len() / Sym::size(elf.context.container) as u64;
    let (mut records, mut current_file) = (room_for(count), 0);
    for_each_symbol(elf, &symbols, count, |symbol| {
        if symbol.st_type() == sym::STT_FILE {
            current_file = file_number(&strings.string(symbol.st_name as u64).unwrap_or_default());
        }
        let file = if symbol.st_bind() == sym::STB_LOCAL { current_file } else { 0 };
        records.extend(record(elf, &symbol).map(|record| Record { file, ..record }));
    })?;
    Ok(Some(Table { records, strings }))
}

/// `count` is not trusted until the table has been read.
fn room_for(count: u64) -> Vec<Record> {
    Vec::with_capacity(count.min(1 << 20) as usize)
}

fn retained(elf: &Elf, strings: Window) -> Result<Window> {
    let copy = elf.is_in_memory() || strings.len() <= MAX_COPIED_STRINGS;
    Ok(if copy { strings.read()?.into() } else { strings })
}

fn for_each_symbol(elf: &Elf, table: &Window, count: u64, mut each: impl FnMut(Sym)) -> Result<()> {
    const BATCH: u64 = 4096;
    let size = Sym::size(elf.context.container) as u64;
    for first in (0..count).step_by(BATCH as usize) {
        let batch = BATCH.min(count - first);
        let bytes = table.part(first * size, batch * size)?.read()?;
        Symtab::parse(&bytes, 0, batch as usize, elf.context)?.iter().for_each(&mut each);
    }
    Ok(())
}

fn record(elf: &Elf, symbol: &Sym) -> Option<Record> {
    let in_code = || {
        elf.segments.iter().any(|segment| {
            segment.is_executable()
                && symbol.st_value.wrapping_sub(segment.p_vaddr) < segment.p_memsz
        })
    };
    let kind = match (symbol.st_shndx as u32, symbol.st_type()) {
        (SHN_UNDEF, _) | (_, sym::STT_FILE | sym::STT_SECTION) => return None,
        // Each version's name is also a symbol.
        (SHN_ABS, sym::STT_OBJECT) if symbol.st_value == 0 => return None,
        (SHN_ABS, _) => Kind::Absolute,
        (_, sym::STT_FUNC) => Kind::Function,
        (_, sym::STT_GNU_IFUNC) => Kind::Indirect,
        (_, sym::STT_TLS) => Kind::ThreadLocal,
        (_, sym::STT_NOTYPE) if in_code() => Kind::Label,
        _ => Kind::Data,
    };
    // ARM marks a Thumb function by the lowest bit of its address.
    let is_thumb = elf.machine == EM_ARM && kind.is_code() && symbol.st_value & 1 != 0;
    let is_local = symbol.st_bind() == sym::STB_LOCAL;
    Some(Record {
        value: symbol.st_value - u64::from(is_thumb),
        size: symbol.st_size.try_into().unwrap_or(u32::MAX),
        linkage: symbol.st_name.try_into().ok().filter(|&offset| offset != 0)?,
        file: 0,
        version: 0,
        kind,
        flags: (LOCAL * u8::from(is_local)) | (THUMB * u8::from(is_thumb)),
    })
}

//! An ELF file rebuilt from a library in memory, for one whose file is gone and out of reach.
//!
//! It has the exported symbols and the unwind tables. It has no build id, since gdb would place a
//! separate debug file by section addresses that can only be guessed here.

use goblin::container::Ctx;
use goblin::elf::dynamic::{DT_GNU_HASH, DT_HASH, DT_STRSZ, DT_STRTAB, DT_SYMTAB, DT_VERSYM};
use goblin::elf::program_header::{PT_DYNAMIC, PT_GNU_EH_FRAME, PT_LOAD, ProgramHeader};
use goblin::elf::section_header::{
    SHF_ALLOC, SHF_EXECINSTR, SHF_WRITE, SHN_ABS, SHT_DYNSYM, SHT_PROGBITS, SHT_STRTAB,
};
use goblin::elf::{Elf, program_header::PT_ARM_EXIDX};

const MAX_SIZE: u64 = 512 << 20;
const HEADERS_SIZE: usize = 4096;
const SHT_ARM_EXIDX: u32 = 0x7000_0001;
/// Our string table for symbols is always the section after their table, which is the first.
const STRINGS_INDEX: u64 = 2;

/// Fills a buffer from the program's memory, and says whether all of it could be read.
pub(crate) type ReadMemory<'a> = &'a dyn Fn(u64, &mut [u8]) -> bool;

struct Section {
    name: &'static str,
    kind: u32,
    flags: u32,
    address: u64,
    size: u64,
}

struct Image {
    bytes: Vec<u8>,
    segments: Vec<ProgramHeader>,
    word: usize,
    bias: u64,
}

/// `base` is the address of the library's ELF header.
pub(crate) fn rebuild(base: u64, read: ReadMemory) -> Option<Vec<u8>> {
    let mut image = Image::read(base, read)?;
    let mut sections = image.symbol_sections()?;
    sections.extend(image.loads().map(|load| {
        let (name, flags) = match (load.is_executable(), load.is_write()) {
            (true, _) => (".text", SHF_EXECINSTR),
            (false, true) => (".data", SHF_WRITE),
            (false, false) => (".rodata", 0),
        };
        Section { name, kind: SHT_PROGBITS, flags, address: load.p_vaddr, size: load.p_memsz }
    }));
    image.assign_symbols(&sections)?;
    sections.extend(image.unwind_section());
    image.append_sections(&sections)?;
    Some(image.bytes)
}

impl Image {
    fn read(base: u64, read: ReadMemory) -> Option<Self> {
        let mut start = [0; HEADERS_SIZE];
        let header = read(base, &mut start).then(|| Elf::parse_header(&start).ok())??;
        let context = Ctx::new(header.container().ok()?, header.endianness().ok()?);
        let (table, count) = (header.e_phoff as usize, header.e_phnum.into());
        let segments = ProgramHeader::parse(&start, table, count, context).ok()?;
        let bias = base.wrapping_sub(segments.iter().find(|it| it.p_type == PT_LOAD)?.p_vaddr);
        let mut image = Self { bytes: Vec::new(), segments, word: context.size(), bias };
        for load in image.loads().cloned().collect::<Vec<_>>() {
            let end = load.p_offset.checked_add(load.p_memsz).filter(|&end| end <= MAX_SIZE)?;
            image.bytes.resize(image.bytes.len().max(end as usize), 0);
            let place =
                image.bytes.get_mut(load.p_offset as usize..)?.get_mut(..load.p_filesz as usize)?;
            read(bias.wrapping_add(load.p_vaddr), place).then_some(())?;
        }
        Some(image)
    }

    fn loads(&self) -> impl Iterator<Item = &ProgramHeader> {
        self.segments.iter().filter(|segment| segment.p_type == PT_LOAD)
    }

    fn segment(&self, kind: u32) -> Option<&ProgramHeader> {
        self.segments.iter().find(|segment| segment.p_type == kind)
    }

    fn offset_of(&self, address: u64) -> Option<usize> {
        let load = self.loads().find(|load| address.wrapping_sub(load.p_vaddr) < load.p_memsz)?;
        Some((load.p_offset + address.wrapping_sub(load.p_vaddr)) as usize)
    }

    fn number(&self, address: u64, width: usize) -> Option<u64> {
        let mut value = [0; 8];
        value[..width].copy_from_slice(self.bytes.get(self.offset_of(address)?..)?.get(..width)?);
        Some(u64::from_le_bytes(value))
    }

    fn put(&mut self, offset: usize, width: usize, value: u64) -> Option<()> {
        self.bytes.get_mut(offset..offset + width)?.copy_from_slice(&value.to_le_bytes()[..width]);
        Some(())
    }

    fn dynamic_entry(&self, tag: u64) -> Option<u64> {
        let (dynamic, word) = (self.segment(PT_DYNAMIC)?, self.word as u64);
        let entries = (0..dynamic.p_filesz / (2 * word))
            .map(|index| dynamic.p_vaddr.wrapping_add(2 * word * index));
        let mut tagged = entries.map_while(|at| Some((at, self.number(at, self.word)?)));
        self.number(tagged.find(|&(_, found)| found == tag)?.0.wrapping_add(word), self.word)
    }

    /// glibc relocates these entries in place, and other loaders do not.
    fn table(&self, tag: u64) -> Option<u64> {
        self.dynamic_entry(tag).map(|at| at.checked_sub(self.bias).unwrap_or(at))
    }

    fn symbol_size(&self) -> usize {
        if self.word == 4 { 16 } else { 24 }
    }

    /// Nothing gives the size of the symbol table, so it ends where the next table starts.
    fn symbol_sections(&self) -> Option<Vec<Section>> {
        let (symbols, strings) = (self.table(DT_SYMTAB)?, self.table(DT_STRTAB)?);
        let others = [DT_STRTAB, DT_VERSYM, DT_HASH, DT_GNU_HASH].map(|tag| self.table(tag));
        let room = others.into_iter().flatten().filter(|&at| at > symbols).min()? - symbols;
        let section = |name, kind, address, size| Section { name, kind, flags: 0, address, size };
        Some(vec![
            section(".dynsym", SHT_DYNSYM, symbols, room - room % self.symbol_size() as u64),
            section(".dynstr", SHT_STRTAB, strings, self.dynamic_entry(DT_STRSZ)?),
        ])
    }

    /// Makes each symbol name the section that now holds it.
    fn assign_symbols(&mut self, sections: &[Section]) -> Option<()> {
        let (table, index_field) = (sections.first()?, if self.word == 4 { 14 } else { 6 });
        for at in
            (table.address..table.address.checked_add(table.size)?).step_by(self.symbol_size())
        {
            if self.number(at + index_field, 2)? != 0 {
                let value = self.number(at + self.word as u64, self.word)?;
                let holds = |it: &Section| {
                    it.kind == SHT_PROGBITS && value.wrapping_sub(it.address) < it.size
                };
                let index =
                    sections.iter().position(holds).map_or(SHN_ABS.into(), |it| it as u64 + 1);
                self.put(self.offset_of(at + index_field)?, 2, index)?;
            }
        }
        Some(())
    }

    fn unwind_section(&self) -> Option<Section> {
        const RELATIVE_32_BIT: u64 = 0x1b;
        if let Some(&ProgramHeader { p_vaddr: address, p_memsz: size, .. }) =
            self.segment(PT_ARM_EXIDX)
        {
            return Some(Section {
                name: ".ARM.exidx",
                kind: SHT_ARM_EXIDX,
                flags: 0,
                address,
                size,
            });
        }
        let header = self.segment(PT_GNU_EH_FRAME)?.p_vaddr;
        let pointer = header.checked_add(4)?;
        (self.number(header + 1, 1)? == RELATIVE_32_BIT).then_some(())?;
        let address = pointer.wrapping_add_signed((self.number(pointer, 4)? as i32).into());
        // Each entry starts with its length, and an empty one ends them.
        let next = |&at: &u64| at.checked_add(self.number(at, 4).filter(|&it| it != 0)? + 4);
        let size = std::iter::successors(Some(address), next).last()? - address;
        Some(Section { name: ".eh_frame", kind: SHT_PROGBITS, flags: 0, address, size })
    }

    /// Adds the table of sections, with the one for their names, and points the ELF header at it.
    fn append_sections(&mut self, sections: &[Section]) -> Option<()> {
        let word = self.word;
        let widths = [4, 4, word, word, word, word, 4, 4, word, word];
        let (mut names, mut rows) = (vec![0], vec![[0; 10]]);
        for &Section { name, kind, flags, address, size } in sections {
            let (link, info, entry_size) = if kind == SHT_DYNSYM {
                (STRINGS_INDEX, 1, self.symbol_size() as u64)
            } else {
                (0, 0, 0)
            };
            let (offset, flags) = (self.offset_of(address)? as u64, (flags | SHF_ALLOC).into());
            rows.push([
                names.len() as u64,
                kind.into(),
                flags,
                address,
                offset,
                size,
                link,
                info,
                1,
                entry_size,
            ]);
            names.extend(name.bytes().chain([0]));
        }
        let names_at = self.bytes.len() as u64;
        rows.push([0, SHT_STRTAB.into(), 0, 0, names_at, names.len() as u64, 0, 0, 1, 0]);
        self.bytes.extend(names);
        self.bytes.resize(self.bytes.len().next_multiple_of(word), 0);
        // e_shoff, and then e_shentsize, e_shnum and e_shstrndx.
        self.put(24 + 2 * word, word, self.bytes.len() as u64)?;
        for (index, value) in
            [widths.iter().sum(), rows.len(), rows.len() - 1].into_iter().enumerate()
        {
            self.put(34 + 3 * word + 2 * index, 2, value as u64)?;
        }
        for (value, width) in rows.iter().flat_map(|row| row.iter().zip(widths)) {
            self.bytes.extend(&value.to_le_bytes()[..width]);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The test's own vDSO, which every kernel links as a small library.
    fn vdso() -> Vec<u8> {
        use std::os::unix::fs::FileExt;
        let mappings = crate::host::maps::read_maps(std::process::id() as i32).unwrap();
        let range = &mappings.iter().find(|it| it.name() == b"[vdso]").unwrap().range;
        let mut bytes = vec![0; (range.end - range.start) as usize];
        std::fs::File::open("/proc/self/mem")
            .unwrap()
            .read_exact_at(&mut bytes, range.start)
            .unwrap();
        bytes
    }

    fn rebuilt(memory: &[u8]) -> Option<Vec<u8>> {
        rebuild(0, &|address, buffer| {
            let found = memory.get(address as usize..).and_then(|rest| rest.get(..buffer.len()));
            found.map(|bytes| buffer.copy_from_slice(bytes)).is_some()
        })
    }

    #[test]
    fn a_function_is_in_a_section_of_code() {
        let bytes = rebuilt(&vdso()).unwrap();
        let elf = Elf::parse(&bytes).unwrap();
        let symbol =
            elf.dynsyms.iter().find(|it| elf.dynstrtab[it.st_name].ends_with("clock_gettime"));
        assert_eq!(
            &elf.shdr_strtab[elf.section_headers[symbol.unwrap().st_shndx].sh_name],
            ".text"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn damaged_memory_causes_no_panic_and_no_huge_file(damage in prop::collection::vec((16..1500_usize, any::<u8>()), 1..12)) {
            let mut memory = vdso();
            damage.into_iter().for_each(|(at, byte)| memory[at] = byte);
            prop_assert!(rebuilt(&memory).is_none_or(|bytes| bytes.len() as u64 <= 2 * MAX_SIZE));
        }
    }
}

//! The entries of the procedure linkage table, so that a call through it can be named.

use anyhow::Result;
use goblin::elf::dynamic::{DT_JMPREL, DT_PLTRELSZ};

use super::elf::Elf;
use super::tables::Dynamic;

const RELOCATION_SIZE: usize = 24;
const SYMBOL_SIZE: u64 = 24;
/// On both CPUs.
const ENTRY_SIZE: u64 = 16;

pub struct Import {
    /// The file address of the entry in the procedure linkage table.
    pub entry: u64,
    /// The offset of the function's name in the dynamic string table.
    pub linkage: u32,
}

/// Linkers lay the entries out in the order of their relocations, after a header, and give them
/// no symbols. A table whose size does not fit that is left unnamed rather than misnamed.
pub fn imports(elf: &Elf, dynamic: &Dynamic) -> Result<Vec<Import>> {
    let header = if cfg!(target_arch = "aarch64") { 2 * ENTRY_SIZE } else { ENTRY_SIZE };
    let table = elf.section(".plt.sec").map(|section| (section, 0));
    let (Some((section, header)), Some(relocations), Some(&size), true) = (
        table.or(elf.section(".plt").map(|section| (section, header))),
        dynamic.at_tag(DT_JMPREL)?,
        dynamic.tags.get(&DT_PLTRELSZ),
        elf.is_64_bit(),
    ) else {
        return Ok(Vec::new());
    };
    let relocations = relocations.part(0, size)?.read()?;
    let word = |bytes: &[u8]| bytes.first_chunk().copied().map_or(0, u64::from_le_bytes);
    let mut slots: Vec<_> = relocations
        .chunks_exact(RELOCATION_SIZE)
        .map(|relocation| (word(relocation), word(&relocation[8..]) >> 32))
        .collect();
    if header + slots.len() as u64 * ENTRY_SIZE != section.sh_size {
        return Ok(Vec::new());
    }
    // Relocations of indirect functions are moved to the end, but their slots keep the order.
    slots.sort_unstable();
    let entries = (0..).map(|index| section.sh_addr.wrapping_add(header + index * ENTRY_SIZE));
    let named = entries.zip(slots).filter(|&(_, (_, symbol))| symbol != 0);
    named
        .map(|(entry, (_, symbol))| {
            Ok(Import { entry, linkage: dynamic.symbols.u32(symbol * SYMBOL_SIZE)? })
        })
        .collect()
}

/// The import whose entry holds the file address `address`.
pub fn import_at(imports: &[Import], address: u64) -> Option<&Import> {
    let import = imports[..imports.partition_point(|import| import.entry <= address)].last()?;
    (address - import.entry < ENTRY_SIZE).then_some(import)
}

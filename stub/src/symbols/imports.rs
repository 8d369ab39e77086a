//! The entries of the procedure linkage table, so that a call through it can be named.

use anyhow::Result;
use goblin::elf::dynamic::{DT_JMPREL, DT_PLTREL, DT_PLTRELSZ, DT_RELA};
use goblin::elf::header::{EM_AARCH64, EM_ARM};
use goblin::elf::{RelocSection, Sym};

use super::elf::Elf;
use super::tables::Dynamic;

pub struct Import {
    /// The file address of the entry in the procedure linkage table.
    pub entry: u64,
    size: u8,
    /// The offset of the function's name in the dynamic string table.
    pub linkage: u32,
}

/// Linkers lay the entries out in the order of their relocations, after a header, and give them
/// no symbols. A table whose size does not fit that is left unnamed rather than misnamed.
pub fn imports(elf: &Elf, dynamic: &Dynamic) -> Result<Vec<Import>> {
    let (header, entry_size) = match elf.machine {
        EM_AARCH64 => (32, 16),
        EM_ARM => (20, 12),
        _ => (16, 16),
    };
    let table = elf.section(".plt.sec").map(|section| (section, 0));
    let (Some((section, header)), Some(relocations), Some(&size)) = (
        table.or(elf.section(".plt").map(|section| (section, header))),
        dynamic.at_tag(DT_JMPREL)?,
        dynamic.tags.get(&DT_PLTRELSZ),
    ) else {
        return Ok(Vec::new());
    };
    let relocations = relocations.part(0, size)?.read()?;
    let has_addends = dynamic.tags.get(&DT_PLTREL) == Some(&DT_RELA);
    let relocations =
        RelocSection::parse(&relocations, 0, relocations.len(), has_addends, elf.context)?;
    let mut slots: Vec<_> =
        relocations.iter().map(|each| (each.r_offset, each.r_sym as u64)).collect();
    if header + slots.len() as u64 * entry_size != section.sh_size {
        return Ok(Vec::new());
    }
    // Relocations of indirect functions are moved to the end, but their slots keep the order.
    slots.sort_unstable();
    let entries = (0..).map(|index| section.sh_addr.wrapping_add(header + index * entry_size));
    let named = entries.zip(slots).filter(|&(_, (_, symbol))| symbol != 0);
    named
        .map(|(entry, (_, symbol))| {
            let linkage = dynamic.symbols.u32(symbol * Sym::size(elf.context.container) as u64)?;
            Ok(Import { entry, size: entry_size as u8, linkage })
        })
        .collect()
}

/// The import whose entry holds the file address `address`.
pub fn import_at(imports: &[Import], address: u64) -> Option<&Import> {
    let import = imports[..imports.partition_point(|import| import.entry <= address)].last()?;
    (address - import.entry < import.size.into()).then_some(import)
}

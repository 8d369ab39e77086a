//! The loader's list of libraries, in every namespace.

use goblin::elf::dynamic::DT_DEBUG;
use goblin::elf::program_header::PT_DYNAMIC;

use super::elf::dynamic_entry;
use crate::inferior::space::image::little_endian;
use crate::inferior::space::{Image, Memory};
use crate::inferior::{Error, Result};

const MAX_LIBRARIES: usize = 65_536;
const MAX_NAMESPACES: usize = 256;
const CORRUPT: Error = Error::Refused("the program's list of libraries is corrupt");

/// One `struct link_map`.
pub(crate) struct Library {
    pub(crate) name: Vec<u8>,
    pub(crate) link_map: u64,
    pub(crate) bias: u64,
    pub(crate) dynamic: u64,
    /// The address of its namespace's `r_debug`.
    pub(crate) namespace: u64,
}

impl Image<'_> {
    /// Every loaded module, the executable first. It is empty until the loader has run.
    pub(crate) fn libraries(&self) -> Result<Vec<Library>> {
        let segments = self.executable_segments()?;
        let memory = self.memory;
        let Some(dynamic) = segments.find(PT_DYNAMIC) else { return Ok(Vec::new()) };
        let namespace =
            dynamic_entry(memory, segments.bias.wrapping_add(dynamic.p_vaddr), DT_DEBUG);
        // That is so when the loader itself is run as the program. gdb then finds the list by symbol.
        let mut namespace =
            namespace.ok_or(Error::Refused("the executable has no DT_DEBUG entry"))?;
        let mut libraries = Vec::new();
        for _ in 0..MAX_NAMESPACES {
            if namespace == 0 {
                return Ok(libraries);
            }
            walk(memory, namespace, memory.word_at(namespace, 1)?, 0, &mut libraries)?;
            let version = u32::from_ne_bytes(memory.array(namespace)?);
            namespace = if version >= 2 { memory.word_at(namespace, 5)? } else { 0 };
        }
        Err(CORRUPT)
    }

    /// The modules from `start` on, whose predecessor is `previous`.
    pub(crate) fn libraries_from(
        &self,
        namespace: u64,
        start: u64,
        previous: u64,
    ) -> Result<Vec<Library>> {
        let mut libraries = Vec::new();
        walk(self.memory, namespace, start, previous, &mut libraries).map(|()| libraries)
    }
}

fn walk(
    memory: &Memory,
    namespace: u64,
    mut link_map: u64,
    mut previous: u64,
    out: &mut Vec<Library>,
) -> Result<()> {
    while link_map != 0 {
        let size = memory.abi().word_size;
        let bytes = memory.read_exact(link_map, 5 * size).map_err(|_| CORRUPT)?;
        let [bias, name, dynamic, next, back] =
            std::array::from_fn(|index| little_endian(&bytes[index * size..][..size]));
        // Checking each link backwards also catches every cycle.
        if back != previous || out.len() >= MAX_LIBRARIES {
            return Err(CORRUPT);
        }
        out.push(Library {
            name: memory.string(name).unwrap_or_default(),
            link_map,
            bias,
            dynamic,
            namespace,
        });
        (previous, link_map) = (link_map, next);
    }
    Ok(())
}

//! Thread-local variables, found from the C library's own tables with no libthread_db.

use std::collections::HashMap;

use goblin::elf::program_header::PT_TLS;

use super::elf::{Segments, exported_symbol};
use super::libraries::Library;
use crate::inferior::space::{Image, Memory};
use crate::inferior::{Error, Result};

/// glibc describes its private structures to debuggers with symbols like these.
const MODULE_ID: &str = "_thread_db_link_map_l_tls_modid";
const STATIC_OFFSET: &str = "_thread_db_link_map_l_tls_offset";
const SLOT_LIST: &str = "_thread_db_rtld_global__dl_tls_dtv_slotinfo_list";

const NO_STORAGE: Error = Error::Refused("that module has no thread-local storage");
const NOT_YET: Error = Error::Refused("the thread has not yet allocated storage for that module");

#[derive(Default)]
pub(crate) struct ThreadLocals {
    /// Addresses of glibc's descriptors that only the client's symbols could give.
    learned: HashMap<&'static str, u64>,
    /// The C library's own exports have been seen to suffice.
    self_describing: bool,
    /// The size of glibc's `struct pthread`, once it has been looked for with the C library loaded.
    thread_size: Option<Option<u64>>,
}

impl ThreadLocals {
    /// The address of the variable at `offset` in a module's storage, for the thread with this pointer.
    pub(crate) fn address(
        &self,
        image: Image,
        pointer: Option<u64>,
        link_map: u64,
        offset: u64,
    ) -> Result<u64> {
        let pointer = pointer.ok_or(NOT_YET)?;
        let libraries = image.libraries().unwrap_or_default();
        let block =
            if link_map == 0 || libraries.first().is_some_and(|main| main.link_map == link_map) {
                executable_block(image, pointer)?
            } else if is_musl(&libraries) {
                Self::musl_block(image, &libraries, link_map, pointer)?
            } else {
                self.glibc_block(image.memory, &libraries, link_map, pointer)?
            };
        Ok(block.wrapping_add(offset))
    }

    /// Bytecode that pushes such an address in any thread. `module` is 0, or any address in a library.
    pub(crate) fn bytecode(&self, image: Image, module: u64, offset: u64) -> Result<Vec<u8>> {
        const THREAD_POINTER: u8 = 0xf0;
        const CONST64: u8 = 0x25;
        const ADD: u8 = 0x02;
        let libraries = image.libraries().unwrap_or_default();
        let below = libraries.iter().skip(1).filter(|library| library.bias <= module);
        let link_map = match below.max_by_key(|library| library.bias) {
            _ if module == 0 => 0,
            library => library.ok_or(NO_STORAGE)?.link_map,
        };
        // A block at a fixed distance is found without reading the thread's own tables.
        let distance = self.address(image, Some(0), link_map, offset);
        let distance = distance.map_err(|_| {
            Error::Refused("each thread allocates that module's storage for itself")
        })?;
        Ok([&[THREAD_POINTER, CONST64][..], &distance.to_be_bytes(), &[ADD]].concat())
    }

    /// The `pthread_t` of the thread with this pointer: the address of its control block.
    pub(crate) fn handle(&mut self, image: Image, pointer: u64) -> Option<u64> {
        if !image.memory.abi().tls_above_thread_pointer {
            return Some(pointer);
        }
        if self.thread_size.is_none() {
            let libraries = image.libraries().unwrap_or_default();
            let size = self.glibc_symbol(image.memory, &libraries, "_thread_db_sizeof_pthread");
            let size = size.and_then(|at| image.memory.array(at).ok());
            self.thread_size = Some(size.map(|size| u32::from_ne_bytes(size).into()));
        }
        pointer.checked_sub(self.thread_size??)
    }

    /// musl never unloads, so its modules are numbered in list order.
    fn musl_block(image: Image, libraries: &[Library], link_map: u64, pointer: u64) -> Result<u64> {
        let memory = image.memory;
        let above = memory.abi().tls_above_thread_pointer;
        let mut module = u64::from(image.executable_segments()?.find(PT_TLS).is_some());
        for library in libraries.iter().skip(1) {
            let segments = Segments::of_library(memory, library.bias);
            let has_storage =
                segments.is_ok_and(|all| all.find(PT_TLS).is_some_and(|tls| tls.p_memsz > 0));
            module += u64::from(has_storage);
            if library.link_map == link_map && has_storage {
                let vector = memory.word_at(pointer, if above { -1 } else { 1 })?;
                return if module <= memory.word(vector)? {
                    memory.word_at(vector, module as i64)
                } else {
                    Err(NOT_YET)
                };
            }
        }
        Err(NO_STORAGE)
    }

    fn glibc_block(
        &self,
        memory: &Memory,
        libraries: &[Library],
        link_map: u64,
        pointer: u64,
    ) -> Result<u64> {
        let above = memory.abi().tls_above_thread_pointer;
        // A descriptor is three 32-bit words: size in bits, count and offset.
        let field =
            |base: u64, name| {
                let descriptor = self.glibc_symbol(memory, libraries, name).ok_or(
                    Error::Refused("the C library does not describe its thread-local tables"),
                )?;
                memory.word(base.wrapping_add(
                    u32::from_ne_bytes(memory.array(descriptor.wrapping_add(8))?).into(),
                ))
            };
        let module = Some(field(link_map, MODULE_ID)?).filter(|&id| id != 0).ok_or(NO_STORAGE)?;
        // Zero and small negative values mean that the block is allocated on first use.
        let positive = 1..1 << (8 * memory.abi().word_size - 1);
        if let Some(offset) = field(link_map, STATIC_OFFSET).ok().filter(|it| positive.contains(it))
        {
            return Ok(if above {
                pointer.wrapping_add(offset)
            } else {
                pointer.wrapping_sub(offset)
            });
        }
        let vector = memory.word_at(pointer, if above { 0 } else { 1 })?;
        // A thread's vector is brought up to date lazily, so its entry may be that of a closed library.
        let slots = self
            .glibc_symbol(memory, libraries, "_rtld_global")
            .and_then(|global| field(global, SLOT_LIST).ok());
        let loaded_at = slots.and_then(|list| generation(memory, list, module)).unwrap_or(0);
        if module > memory.word_at(vector, -2)? || loaded_at > memory.word(vector)? {
            return Err(NOT_YET);
        }
        Some(memory.word_at(vector, module.wrapping_mul(2) as i64)?)
            .filter(|&block| block != 0 && block & 1 == 0)
            .ok_or(NOT_YET)
    }

    fn glibc_symbol(&self, memory: &Memory, libraries: &[Library], name: &str) -> Option<u64> {
        let is_glibc = |library: &&Library| {
            ["libc", "libpthread", "ld-"]
                .iter()
                .any(|stem| file_name(library).starts_with(stem.as_bytes()))
        };
        let mut parts = libraries.iter().filter(is_glibc);
        let exported =
            parts.find_map(|library| exported_symbol(memory, library.bias, library.dynamic, name));
        exported.or_else(|| self.learned.get(name).copied())
    }

    /// The symbols to ask the client for. Before version 2.34, glibc kept its descriptors in
    /// libpthread's symbol table, which is not in memory and may be stripped from the file.
    pub(crate) fn missing_symbols(&mut self, image: Image) -> Vec<&'static str> {
        // The client offers after each library that it loads, so the answer is remembered.
        if self.self_describing {
            return Vec::new();
        }
        let libraries = image.libraries().unwrap_or_default();
        self.self_describing =
            is_musl(&libraries) || self.glibc_symbol(image.memory, &libraries, SLOT_LIST).is_some();
        if !libraries.iter().any(|library| file_name(library).starts_with(b"libpthread")) {
            return Vec::new();
        }
        [MODULE_ID, STATIC_OFFSET]
            .into_iter()
            .filter(|name| self.glibc_symbol(image.memory, &libraries, name).is_none())
            .collect()
    }

    pub(crate) fn learn_symbol(&mut self, name: &'static str, address: u64) {
        self.learned.insert(name, address);
    }
}

fn is_musl(libraries: &[Library]) -> bool {
    libraries.iter().any(|library| file_name(library).starts_with(b"ld-musl"))
}

fn file_name(library: &Library) -> &[u8] {
    library.name.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// The ABI fixes the executable's block beside the thread pointer, whatever the C library.
fn executable_block(image: Image, pointer: u64) -> Result<u64> {
    let control_block = 2 * image.abi().word_size as u64;
    let (segments, above) =
        (image.executable_segments()?, image.memory.abi().tls_above_thread_pointer);
    let tls = segments.find(PT_TLS).ok_or(NO_STORAGE)?;
    let mask = tls.p_align.max(1) - 1;
    Ok(if above {
        pointer
            .wrapping_add(control_block)
            .wrapping_add(tls.p_vaddr.wrapping_sub(control_block) & mask)
    } else {
        pointer
            .wrapping_sub(tls.p_memsz)
            .wrapping_sub(tls.p_vaddr.wrapping_add(tls.p_memsz).wrapping_neg() & mask)
    })
}

/// The generation in which a module was loaded, from a chain of `{length, next, [{generation, map}]}`.
fn generation(memory: &Memory, mut list: u64, mut module: u64) -> Option<u64> {
    const MAX_LISTS: usize = 1024;
    for _ in 0..MAX_LISTS {
        let length = memory.word(list).ok()?;
        if module < length {
            return memory.word_at(memory.words_after(list, 2), module.wrapping_mul(2) as i64).ok();
        }
        (list, module) = (memory.word_at(list, 1).ok()?, module - length);
    }
    None
}

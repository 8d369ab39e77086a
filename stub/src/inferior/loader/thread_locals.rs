//! Thread-local variables, found from the C library's own tables with no libthread_db.

use std::collections::HashMap;

use ferrule_arch::native::TLS_ABOVE_THREAD_POINTER as ABOVE;
use ferrule_arch::native::registers::thread_pointer;
use goblin::elf::program_header::PT_TLS;

use super::elf::{Segments, exported_symbol};
use super::libraries::Library;
use crate::inferior::memory::Memory;
use crate::inferior::registers::fetcher;
use crate::inferior::{Engine, Error, Pid, Result, Tid};

/// glibc describes its private structures to debuggers with symbols like these.
const MODULE_ID: &str = "_thread_db_link_map_l_tls_modid";
const STATIC_OFFSET: &str = "_thread_db_link_map_l_tls_offset";
const SLOT_LIST: &str = "_thread_db_rtld_global__dl_tls_dtv_slotinfo_list";

const NO_STORAGE: Error = Error::Refused("that module has no thread-local storage");
const NOT_YET: Error = Error::Refused("the thread has not yet allocated storage for that module");

#[derive(Default)]
pub(in crate::inferior) struct ThreadLocals {
    /// Addresses of glibc's descriptors that only the client's symbols could give.
    learned: HashMap<&'static str, u64>,
    /// The C library's own exports have been seen to suffice.
    self_describing: bool,
    /// The size of glibc's `struct pthread`, once it has been looked for with the C library loaded.
    thread_size: Option<Option<u64>>,
}

impl Engine {
    /// The address of a thread's copy of the variable at `offset` in a module's storage.
    pub(crate) fn thread_local(&mut self, tid: Tid, link_map: u64, offset: u64) -> Result<u64> {
        let pid = self.thread(tid)?.pid;
        self.general(tid)?;
        let pointer =
            thread_pointer(&mut fetcher(tid)).filter(|&pointer| pointer != 0).ok_or(NOT_YET)?;
        let libraries = self.libraries(pid).unwrap_or_default();
        let block =
            if link_map == 0 || libraries.first().is_some_and(|main| main.link_map == link_map) {
                executable_block(&self.executable_segments(pid)?, pointer)?
            } else if is_musl(&libraries) {
                self.musl_block(pid, &libraries, link_map, pointer)?
            } else {
                self.glibc_block(pid, &libraries, link_map, pointer)?
            };
        Ok(block.wrapping_add(offset))
    }

    /// A stopped thread's `pthread_t`: the address of its control block.
    pub(in crate::inferior) fn thread_handle(&mut self, tid: Tid) -> Option<u64> {
        let pointer = thread_pointer(&mut fetcher(tid)).filter(|&pointer| pointer != 0)?;
        if !ABOVE {
            return Some(pointer);
        }
        let pid = self.thread(tid).ok()?.pid;
        if self.space(pid).ok()?.thread_locals.thread_size.is_none() {
            let libraries = self.libraries(pid).unwrap_or_default();
            let size = self.glibc_symbol(pid, &libraries, "_thread_db_sizeof_pthread");
            let space = self.space_mut(pid).ok()?;
            let size = size
                .and_then(|at| space.memory.array(at).ok())
                .map(|size| u32::from_ne_bytes(size).into());
            space.thread_locals.thread_size = Some(size);
        }
        pointer.checked_sub(self.space(pid).ok()?.thread_locals.thread_size??)
    }

    /// musl never unloads, so its modules are numbered in list order.
    fn musl_block(
        &self,
        pid: Pid,
        libraries: &[Library],
        link_map: u64,
        pointer: u64,
    ) -> Result<u64> {
        let memory = &self.space(pid)?.memory;
        let mut module = u64::from(self.executable_segments(pid)?.find(PT_TLS).is_some());
        for library in libraries.iter().skip(1) {
            let segments = Segments::of_library(memory, library.bias);
            let has_storage =
                segments.is_ok_and(|all| all.find(PT_TLS).is_some_and(|tls| tls.p_memsz > 0));
            module += u64::from(has_storage);
            if library.link_map == link_map && has_storage {
                let vector = memory.word(if ABOVE {
                    pointer.wrapping_sub(8)
                } else {
                    pointer.wrapping_add(8)
                })?;
                return if module <= memory.word(vector)? {
                    memory.word(vector.wrapping_add(8 * module))
                } else {
                    Err(NOT_YET)
                };
            }
        }
        Err(NO_STORAGE)
    }

    fn glibc_block(
        &self,
        pid: Pid,
        libraries: &[Library],
        link_map: u64,
        pointer: u64,
    ) -> Result<u64> {
        let memory = &self.space(pid)?.memory;
        // A descriptor is three 32-bit words: size in bits, count and offset.
        let field =
            |base: u64, name| {
                let descriptor = self.glibc_symbol(pid, libraries, name).ok_or(Error::Refused(
                    "the C library does not describe its thread-local tables",
                ))?;
                memory.word(base.wrapping_add(
                    u32::from_ne_bytes(memory.array(descriptor.wrapping_add(8))?).into(),
                ))
            };
        let module = Some(field(link_map, MODULE_ID)?).filter(|&id| id != 0).ok_or(NO_STORAGE)?;
        // Zero and small negative values mean that the block is allocated on first use.
        if let Some(offset) =
            field(link_map, STATIC_OFFSET).ok().filter(|&offset| offset as i64 > 0)
        {
            return Ok(if ABOVE {
                pointer.wrapping_add(offset)
            } else {
                pointer.wrapping_sub(offset)
            });
        }
        let vector = memory.word(pointer.wrapping_add(if ABOVE { 0 } else { 8 }))?;
        // A thread's vector is brought up to date lazily, so its entry may be that of a closed library.
        let slots = self
            .glibc_symbol(pid, libraries, "_rtld_global")
            .and_then(|global| field(global, SLOT_LIST).ok());
        let loaded_at = slots.and_then(|list| generation(memory, list, module)).unwrap_or(0);
        if module > memory.word(vector.wrapping_sub(16))? || loaded_at > memory.word(vector)? {
            return Err(NOT_YET);
        }
        Some(memory.word(vector.wrapping_add(module.wrapping_mul(16)))?)
            .filter(|&block| block != 0 && block & 1 == 0)
            .ok_or(NOT_YET)
    }

    fn glibc_symbol(&self, pid: Pid, libraries: &[Library], name: &str) -> Option<u64> {
        let space = self.space(pid).ok()?;
        let is_glibc = |library: &&Library| {
            ["libc", "libpthread", "ld-"]
                .iter()
                .any(|stem| file_name(library).starts_with(stem.as_bytes()))
        };
        let mut parts = libraries.iter().filter(is_glibc);
        let exported = parts.find_map(|library| {
            exported_symbol(&space.memory, library.bias, library.dynamic, name)
        });
        exported.or_else(|| space.thread_locals.learned.get(name).copied())
    }

    /// The symbols to ask the client for. Before version 2.34, glibc kept its descriptors in
    /// libpthread's symbol table, which is not in memory and may be stripped from the file.
    pub(crate) fn missing_symbols(&mut self, pid: Pid) -> Vec<&'static str> {
        // The client offers after each library that it loads, so the answer is remembered.
        if self.space(pid).is_ok_and(|space| space.thread_locals.self_describing) {
            return Vec::new();
        }
        let libraries = self.libraries(pid).unwrap_or_default();
        let described =
            is_musl(&libraries) || self.glibc_symbol(pid, &libraries, SLOT_LIST).is_some();
        let _ = self.space_mut(pid).map(|space| space.thread_locals.self_describing = described);
        if !libraries.iter().any(|library| file_name(library).starts_with(b"libpthread")) {
            return Vec::new();
        }
        [MODULE_ID, STATIC_OFFSET]
            .into_iter()
            .filter(|name| self.glibc_symbol(pid, &libraries, name).is_none())
            .collect()
    }

    pub(crate) fn learn_symbol(
        &mut self,
        pid: Pid,
        name: &'static str,
        address: u64,
    ) -> Result<()> {
        self.space_mut(pid).map(|space| _ = space.thread_locals.learned.insert(name, address))
    }
}

fn is_musl(libraries: &[Library]) -> bool {
    libraries.iter().any(|library| file_name(library).starts_with(b"ld-musl"))
}

fn file_name(library: &Library) -> &[u8] {
    library.name.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// The ABI fixes the executable's block beside the thread pointer, whatever the C library.
fn executable_block(segments: &Segments, pointer: u64) -> Result<u64> {
    const CONTROL_BLOCK: u64 = 16;
    let tls = segments.find(PT_TLS).ok_or(NO_STORAGE)?;
    let mask = tls.p_align.max(1) - 1;
    Ok(if ABOVE {
        pointer
            .wrapping_add(CONTROL_BLOCK)
            .wrapping_add(tls.p_vaddr.wrapping_sub(CONTROL_BLOCK) & mask)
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
            return memory.word(list.wrapping_add(16).wrapping_add(module.wrapping_mul(16))).ok();
        }
        (list, module) = (memory.word(list.wrapping_add(8)).ok()?, module - length);
    }
    None
}

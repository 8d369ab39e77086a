//! The program that is loaded in an address space, as /proc describes it.

use std::os::unix::ffi::OsStringExt;

use ferrule_arch::{Abi, native};
use nix::libc::c_ulong;

use super::Memory;
use crate::host::maps::{Mapping, read_maps};
use crate::inferior::{Result, Tid};

/// A view for reading a loaded program.
#[derive(Clone, Copy)]
pub(crate) struct Image<'a> {
    pub(super) memory: &'a Memory,
    /// A live thread: a dead leader's files in /proc are empty.
    tid: Tid,
}

impl<'a> Image<'a> {
    pub(crate) fn new(memory: &'a Memory, tid: Tid) -> Self {
        Self { memory, tid }
    }

    pub(crate) fn mappings(&self) -> Result<Vec<Mapping>> {
        Ok(read_maps(self.tid.0)?)
    }

    /// Whether the address lies in code that the program cannot rewrite.
    pub(crate) fn is_fixed_code(&self, address: u64) -> Result<bool> {
        Ok(self.mappings()?.iter().any(|map| map.is_fixed_code() && map.range.contains(&address)))
    }

    pub(crate) fn auxv_value(&self, key: c_ulong) -> u64 {
        auxv_value(&auxv(self.tid).unwrap_or_default(), self.memory.abi(), key)
    }
}

pub(crate) fn auxv(tid: Tid) -> Result<Vec<u8>> {
    Ok(std::fs::read(tid.proc("auxv"))?)
}

/// One entry of an auxiliary vector, or 0.
pub(crate) fn auxv_value(auxv: &[u8], abi: &Abi, key: c_ulong) -> u64 {
    let word = |bytes: &[u8]| bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
    let mut entries = auxv.chunks_exact(2 * abi.word_size).map(|pair| pair.split_at(abi.word_size));
    entries.find(|(found, _)| word(found) == key).map_or(0, |(_, value)| word(value))
}

/// One entry of the stub's own auxiliary vector, or 0.
pub(crate) fn own_auxv_value(key: c_ulong) -> u64 {
    auxv_value(&std::fs::read("/proc/self/auxv").unwrap_or_default(), &native::ABI, key)
}

/// The path of any thread's executable, traced or not.
pub(crate) fn executable(tid: Tid) -> Result<Vec<u8>> {
    let link = tid.proc("exe");
    let path = std::fs::read_link(&link)?.into_os_string().into_vec();
    // Once the file is deleted or replaced, the link is the only way left to open it.
    Ok(if path.ends_with(b" (deleted)") { link.into_os_string().into_vec() } else { path })
}

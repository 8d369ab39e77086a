//! The program that is loaded in an address space, as /proc describes it.

use ferrule_arch::{Abi, native};
use nix::libc::c_ulong;

use super::Memory;
use crate::host::maps::Mapping;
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

    pub(crate) fn abi(&self) -> &'static Abi {
        self.memory.abi()
    }

    pub(crate) fn mappings(&self) -> Result<Vec<Mapping>> {
        self.memory.identity().mappings(self.tid)
    }

    /// Whether the address lies in code that the program cannot rewrite.
    pub(crate) fn is_fixed_code(&self, address: u64) -> Result<bool> {
        Ok(self.mappings()?.iter().any(|map| map.is_fixed_code() && map.range.contains(&address)))
    }

    pub(crate) fn auxv_value(&self, key: c_ulong) -> u64 {
        auxv_value(self.memory.identity().auxv(), self.memory.abi(), key)
    }
}

pub(crate) fn auxv(tid: Tid) -> Result<Vec<u8>> {
    Ok(std::fs::read(tid.proc("auxv"))?)
}

pub(super) fn little_endian(word: &[u8]) -> u64 {
    word.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// One entry of an auxiliary vector, or 0.
pub(crate) fn auxv_value(auxv: &[u8], abi: &Abi, key: c_ulong) -> u64 {
    let mut entries = auxv.chunks_exact(2 * abi.word_size).map(|pair| pair.split_at(abi.word_size));
    entries
        .find(|(found, _)| little_endian(found) == key)
        .map_or(0, |(_, value)| little_endian(value))
}

/// One entry of the stub's own auxiliary vector, or 0.
pub(crate) fn own_auxv_value(key: c_ulong) -> u64 {
    auxv_value(&std::fs::read("/proc/self/auxv").unwrap_or_default(), &native::ABI, key)
}

//! What is learnt of a program as it is first seen. One that later turns dumps off closes most of
//! /proc to an unprivileged stub, but not what the stub has already read or opened.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::Path;

use ferrule_arch::{Abi, native};
use goblin::elf::header::{EI_CLASS, ELFCLASS32, ELFMAG, EM_X86_64};

use crate::host::maps::{Mapping, parse_maps, read_maps};
use crate::host::path_of_executable;
use crate::inferior::{Error, Result, Tid};

pub(crate) struct Identity {
    pub(super) abi: &'static Abi,
    auxv: Vec<u8>,
    executable: Option<Vec<u8>>,
    maps: File,
}

impl Identity {
    pub(super) fn of(tid: Tid) -> Result<Self> {
        let auxv = std::fs::read(tid.proc("auxv"))?;
        // Keys are small numbers. Read as 64-bit words, a 32-bit vector's have a value on top.
        let mut keys = auxv.as_chunks::<8>().0.iter().step_by(2);
        let is_32_bit = keys.any(|&key| u64::from_le_bytes(key) > u32::MAX.into());
        if is_32_bit {
            refuse_x32(&tid.proc("exe"))?;
        }
        let abi = if is_32_bit { native::ABI_32 } else { &native::ABI };
        let executable = path_of_executable(tid.0).ok();
        Ok(Self { abi, auxv, executable, maps: File::open(tid.proc("maps"))? })
    }

    pub(crate) fn auxv(&self) -> &[u8] {
        &self.auxv
    }

    pub(crate) fn executable(&self) -> Option<&[u8]> {
        self.executable.as_deref()
    }

    /// `tid` is a live thread. The file that is held reads as empty once its own has exited.
    pub(crate) fn mappings(&self, tid: Tid) -> Result<Vec<Mapping>> {
        read_maps(tid.0).or_else(|error| {
            let (mut file, mut text) = (&self.maps, Vec::new());
            file.rewind().and_then(|()| file.read_to_end(&mut text))?;
            if text.is_empty() { Err(error.into()) } else { Ok(parse_maps(&text)) }
        })
    }
}

/// An x32 program has 64-bit registers and 32-bit pointers, and system calls of its own.
pub(crate) fn refuse_x32(executable: &Path) -> Result<()> {
    let mut header = [0; 20];
    // Opening a FIFO would block.
    let is_read = executable.is_file()
        && File::open(executable).and_then(|file| file.read_exact_at(&mut header, 0)).is_ok();
    let is_x32 = header.starts_with(ELFMAG)
        && header[EI_CLASS] == ELFCLASS32
        && header.ends_with(&EM_X86_64.to_le_bytes());
    if is_read && is_x32 { Err(Error::X32) } else { Ok(()) }
}

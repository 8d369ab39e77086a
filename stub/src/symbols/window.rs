//! A range of bytes in a file or in memory.
//!
//! Files are read, not mapped: a library that is truncated while it is mapped, as `cp` does to
//! it, would kill the stub with SIGBUS.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};

#[derive(Debug)]
enum Source {
    File(File),
    Bytes(Vec<u8>),
}

#[derive(Debug, Clone)]
pub struct Window {
    source: Arc<Source>,
    start: u64,
    len: u64,
}

impl From<Vec<u8>> for Window {
    fn from(bytes: Vec<u8>) -> Window {
        Window { start: 0, len: bytes.len() as u64, source: Arc::new(Source::Bytes(bytes)) }
    }
}

impl Window {
    pub fn of_file(file: File, len: u64) -> Window {
        Window { source: Arc::new(Source::File(file)), start: 0, len }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn part(&self, offset: u64, len: u64) -> Result<Window> {
        let fits = offset.checked_add(len).is_some_and(|end| end <= self.len);
        fits.then(|| Window { source: self.source.clone(), start: self.start + offset, len })
            .ok_or_else(|| anyhow!("{len} bytes at offset {offset:#x} lie past the end"))
    }

    /// Up to `len` bytes from `offset` on.
    pub fn at_most(&self, offset: u64, len: u64) -> Result<Window> {
        self.part(offset, len.min(self.len.saturating_sub(offset)))
    }

    pub fn read(&self) -> Result<Vec<u8>> {
        /// Far above any real table, and a bound on what a damaged header can make us allocate.
        const MAX_READ: u64 = 1 << 30;
        let mut bytes = Vec::new();
        (self.len <= MAX_READ && bytes.try_reserve_exact(self.len as usize).is_ok())
            .then_some(())
            .with_context(|| format!("a table of {} bytes is too large", self.len))?;
        match &*self.source {
            Source::File(file) => {
                bytes.resize(self.len as usize, 0);
                file.read_exact_at(&mut bytes, self.start)?;
            }
            Source::Bytes(all) => {
                bytes.extend_from_slice(&all[self.start as usize..][..self.len as usize]);
            }
        }
        Ok(bytes)
    }

    pub fn array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        self.part(offset, N as u64)?.read()?.try_into().map_err(|_| anyhow!("short read"))
    }

    pub fn u32(&self, offset: u64) -> Result<u32> {
        self.array(offset).map(u32::from_le_bytes)
    }

    /// The NUL-terminated string at `offset`.
    pub fn string(&self, offset: u64) -> Result<Vec<u8>> {
        let mut bytes = self.at_most(offset, 512)?.read()?;
        if !bytes.contains(&0) {
            bytes = self.at_most(offset, super::demangle::MAX_NAME as u64)?.read()?;
        }
        bytes.truncate(until_nul(&bytes).len());
        Ok(bytes)
    }
}

pub fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

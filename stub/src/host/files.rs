//! The files that one client has open.

use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;

use nix::errno::Errno;
use nix::fcntl::{OFlag, readlinkat};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::Mode;
use nix::sys::uio;
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::root::Root;

/// gdb keeps each of a program's libraries open, so this is well above a thousand.
const MAX_OPEN_FILES: usize = 4096;
/// radare2 takes 0 for a failure.
const FIRST_HANDLE: u32 = 1;
/// Descriptors that a client must leave for the stub's own work.
const RESERVED_DESCRIPTORS: u64 = 64;

/// A client knows its files by handles of ours, so it cannot touch the stub's other descriptors.
#[derive(Default)]
pub(crate) struct Files {
    root: Root,
    open: Vec<Option<File>>,
}

impl Files {
    /// Resolves later paths as process `pid` would, or as the stub does.
    pub(crate) fn set_filesystem(&mut self, pid: Option<i32>) -> Result<(), Errno> {
        self.root = pid.map_or(Ok(Root::Own), Root::of)?;
        Ok(())
    }

    pub(crate) fn open(&mut self, path: &[u8], flags: OFlag, mode: u32) -> Result<u32, Errno> {
        self.free_slot()?;
        let flags = flags | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        self.keep(self.root.open(path, true, flags, Mode::from_bits_truncate(mode))?)
    }

    /// Gives the client a handle for a file.
    pub(crate) fn keep(&mut self, file: File) -> Result<u32, Errno> {
        let slot = self.free_slot()?;
        keep_reserve_beyond(&file)?;
        match self.open.get_mut(slot) {
            Some(place) => *place = Some(file),
            None => self.open.push(Some(file)),
        }
        Ok(slot as u32 + FIRST_HANDLE)
    }

    fn free_slot(&self) -> Result<usize, Errno> {
        let slot = self.open.iter().position(Option::is_none).unwrap_or(self.open.len());
        if slot < MAX_OPEN_FILES { Ok(slot) } else { Err(Errno::EMFILE) }
    }

    pub(crate) fn close(&mut self, handle: u32) -> Result<(), Errno> {
        let file = self.open.get_mut(slot_of(handle)?).and_then(Option::take);
        nix::unistd::close(file.ok_or(Errno::EBADF)?)
    }

    pub(crate) fn pread(&self, handle: u32, data: &mut [u8], offset: u64) -> Result<usize, Errno> {
        uio::pread(self.file(handle)?, data, offset.cast_signed())
    }

    pub(crate) fn pwrite(&self, handle: u32, data: &[u8], offset: u64) -> Result<usize, Errno> {
        uio::pwrite(self.file(handle)?, data, offset.cast_signed())
    }

    pub(crate) fn fstat(&self, handle: u32) -> Result<Metadata, Errno> {
        metadata(self.file(handle)?)
    }

    pub(crate) fn stat(&self, path: &[u8], follow: bool) -> Result<Metadata, Errno> {
        metadata(&self.root.open(path, follow, OFlag::O_PATH, Mode::empty())?)
    }

    pub(crate) fn unlink(&self, path: &[u8]) -> Result<(), Errno> {
        self.root.at(path, false, |at| unlinkat(at.directory, at.name, UnlinkatFlags::NoRemoveDir))
    }

    pub(crate) fn readlink(&self, path: &[u8]) -> Result<Vec<u8>, Errno> {
        self.root.at(path, false, |at| Ok(readlinkat(at.directory, at.name)?.into_vec()))
    }

    fn file(&self, handle: u32) -> Result<&File, Errno> {
        self.open.get(slot_of(handle)?).and_then(Option::as_ref).ok_or(Errno::EBADF)
    }
}

fn slot_of(handle: u32) -> Result<usize, Errno> {
    Ok(handle.checked_sub(FIRST_HANDLE).ok_or(Errno::EBADF)? as usize)
}

pub(crate) fn metadata(file: &File) -> Result<Metadata, Errno> {
    file.metadata().map_err(|error| Errno::try_from(error).unwrap_or(Errno::EIO))
}

/// Raises the soft limit when it is nearly reached.
fn keep_reserve_beyond(file: &File) -> Result<(), Errno> {
    let needed = file.as_raw_fd() as u64 + RESERVED_DESCRIPTORS;
    match getrlimit(Resource::RLIMIT_NOFILE)? {
        (soft, _) if needed <= soft => Ok(()),
        (_, hard) if needed <= hard => setrlimit(Resource::RLIMIT_NOFILE, needed, hard),
        _ => Err(Errno::EMFILE),
    }
}

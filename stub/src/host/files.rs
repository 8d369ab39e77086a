//! The files that one client has open.

use std::fs::{File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::Mode;
use nix::sys::uio;
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::root::Root;

/// gdb keeps each of a program's libraries open, so this is well above a thousand.
const MAX_OPEN_FILES: usize = 4096;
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
        let handle = self.open.iter().position(Option::is_none).unwrap_or(self.open.len());
        if handle == MAX_OPEN_FILES {
            return Err(Errno::EMFILE);
        }
        let flags = flags | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let file = self.open_path(path, true, flags, Mode::from_bits_truncate(mode))?;
        keep_reserve_beyond(&file)?;
        match self.open.get_mut(handle) {
            Some(slot) => *slot = Some(file),
            None => self.open.push(Some(file)),
        }
        Ok(handle as u32)
    }

    pub(crate) fn close(&mut self, handle: u32) -> Result<(), Errno> {
        let file = self.open.get_mut(handle as usize).and_then(Option::take);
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
        metadata(&self.open_path(path, follow, OFlag::O_PATH, Mode::empty())?)
    }

    pub(crate) fn unlink(&self, path: &[u8]) -> Result<(), Errno> {
        self.root.at(path, false, |at| unlinkat(at.directory, at.name, UnlinkatFlags::NoRemoveDir))
    }

    pub(crate) fn readlink(&self, path: &[u8]) -> Result<Vec<u8>, Errno> {
        self.root.at(path, false, |at| Ok(readlinkat(at.directory, at.name)?.into_vec()))
    }

    fn file(&self, handle: u32) -> Result<&File, Errno> {
        self.open.get(handle as usize).and_then(Option::as_ref).ok_or(Errno::EBADF)
    }

    fn open_path(&self, path: &[u8], follow: bool, flags: OFlag, mode: Mode) -> nix::Result<File> {
        self.root.at(path, follow, |at| {
            let links = if at.follow { OFlag::empty() } else { OFlag::O_NOFOLLOW };
            openat(at.directory, at.name, flags | links | OFlag::O_CLOEXEC, mode).map(File::from)
        })
    }
}

fn metadata(file: &File) -> Result<Metadata, Errno> {
    file.metadata().map_err(|error| Errno::try_from(error).unwrap_or(Errno::EIO))
}

/// The soft limit is raised only when it is nearly reached, because launched programs inherit it.
fn keep_reserve_beyond(file: &File) -> Result<(), Errno> {
    let needed = file.as_raw_fd() as u64 + RESERVED_DESCRIPTORS;
    match getrlimit(Resource::RLIMIT_NOFILE)? {
        (soft, _) if needed <= soft => Ok(()),
        (_, hard) if needed <= hard => setrlimit(Resource::RLIMIT_NOFILE, needed, hard),
        _ => Err(Errno::EMFILE),
    }
}

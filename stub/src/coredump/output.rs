//! Where a core goes. A file has its name, and its ELF magic, only once it is whole.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use goblin::elf::header::ELFMAG;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::{AccessFlags, access};

use super::Tick;

const PIECE: usize = 64 << 10;

pub(crate) struct Output {
    file: File,
    name: PathBuf,
    /// The file's name so far. A stream has none, and cannot have holes.
    partial: Option<PathBuf>,
    /// How much of a stream has been written.
    position: u64,
}

fn failure(name: &Path, error: io::Error) -> anyhow::Error {
    let cause =
        error.raw_os_error().map_or(error.to_string(), |code| Errno::from_raw(code).desc().into());
    anyhow!("Cannot write {}: {cause}", name.display())
}

impl Output {
    pub(crate) fn standard() -> Result<Output> {
        ensure!(
            !io::stdout().is_terminal(),
            "A core is not for a terminal: redirect standard output."
        );
        let file =
            io::stdout().as_fd().try_clone_to_owned().context("Standard output is closed")?;
        Ok(Output { file: file.into(), name: "standard output".into(), partial: None, position: 0 })
    }

    pub(crate) fn create(path: &Path) -> Result<Output> {
        Output::open(path).map_err(|error| failure(path, error))
    }

    fn open(path: &Path) -> io::Result<Output> {
        let existing = fs::metadata(path).ok();
        // Names such as /dev/stdout stand for a descriptor, even if that leads to a regular file.
        let is_descriptor =
            ["/dev/fd", "/dev/stdout", "/proc"].iter().any(|at| path.starts_with(at));
        let mut options = File::options();
        options.write(true);
        if existing.as_ref().is_some_and(|existing| !existing.is_file() || is_descriptor) {
            // Opening a FIFO that has no reader would wait for ever.
            let file = options.custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
            fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
            return Ok(Output { file, name: path.into(), partial: None, position: 0 });
        }
        if existing.is_some() {
            access(path, AccessFlags::W_OK)?;
        }
        if path.as_os_str().as_encoded_bytes().last().is_none_or(|&last| last == b'/') {
            return Err(Errno::ENOENT.into());
        }
        let partial = path.with_file_name(format!("ferrule-{}.partial", std::process::id()));
        let file = options.create_new(true).mode(0o600).open(&partial)?;
        Ok(Output { file, name: path.into(), partial: Some(partial), position: 0 })
    }

    pub(crate) fn name(&self) -> &Path {
        &self.name
    }

    pub(super) fn start(&mut self, head: &[u8], tick: Tick) -> Result<()> {
        // Past `ulimit -f`, a write is to fail rather than kill the stub.
        SigSet::from(Signal::SIGXFSZ).thread_block()?;
        let withheld = if self.partial.is_some() { ELFMAG.len() } else { 0 };
        self.write_at(withheld as u64, &head[withheld..], tick)
    }

    /// Offsets must rise. What they skip is zeros.
    pub(super) fn write_at(&mut self, offset: u64, bytes: &[u8], tick: Tick) -> Result<()> {
        if self.partial.is_some() {
            return self
                .file
                .write_all_at(bytes, offset)
                .map_err(|error| failure(&self.name, error));
        }
        while self.position < offset {
            let count = (offset - self.position).min(PIECE as u64) as usize;
            self.send(&[0; PIECE][..count], tick)?;
        }
        bytes.chunks(PIECE).try_for_each(|piece| self.send(piece, tick))
    }

    /// A reader that has stalled must not keep the stub from being ended.
    fn send(&mut self, bytes: &[u8], tick: Tick) -> Result<()> {
        const PATIENCE_MS: u8 = 100;
        tick()?;
        // A pipe that is ready has room for this much, and a longer write might wait.
        let may_wait = self.file.stream_position().is_err();
        for piece in bytes.chunks(if may_wait { PIPE_BUF } else { PIECE }) {
            let is_full = |file: &File| {
                poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PATIENCE_MS) == Ok(0)
            };
            while is_full(&self.file) {
                tick()?;
            }
            self.file.write_all(piece).map_err(|error| failure(&self.name, error))?;
        }
        self.position += bytes.len() as u64;
        Ok(())
    }

    pub(super) fn finish(&mut self, size: u64, tick: Tick) -> Result<()> {
        let Some(partial) = &self.partial else { return self.write_at(size, &[], tick) };
        let seal = || {
            self.file.set_len(size)?;
            self.file.write_all_at(ELFMAG, 0)?;
            // A network file system reports a full disk only when the file is closed.
            nix::unistd::close(self.file.as_fd().try_clone_to_owned()?)?;
            fs::rename(partial, &self.name)
        };
        seal().map_err(|error| failure(&self.name, error))?;
        self.partial = None;
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some(partial) = &self.partial {
            // If it stays, it has no magic.
            let _ = fs::remove_file(partial);
        }
    }
}

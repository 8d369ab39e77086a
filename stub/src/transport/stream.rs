//! A byte stream as bare descriptors, for a thread that has no reactor. No call blocks.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};

pub(crate) struct Stream {
    input: OwnedFd,
    /// If it is another.
    output: Option<OwnedFd>,
}

impl Stream {
    /// Of a descriptor that is this process's alone.
    pub(crate) fn of(both: OwnedFd) -> io::Result<Self> {
        fcntl(&both, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self { input: both, output: None })
    }

    /// Of descriptors that are non-blocking already.
    pub(super) fn copy(input: BorrowedFd, output: BorrowedFd) -> io::Result<Self> {
        Ok(Self { input: input.try_clone_to_owned()?, output: Some(output.try_clone_to_owned()?) })
    }

    pub(crate) fn input(&self) -> BorrowedFd<'_> {
        self.input.as_fd()
    }

    pub(crate) fn output(&self) -> BorrowedFd<'_> {
        self.output.as_ref().unwrap_or(&self.input).as_fd()
    }

    /// Zero is the end.
    pub(crate) fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match nix::unistd::read(self.input(), buffer) {
            // This is how a terminal says that it was hung up.
            Err(Errno::EIO) => Ok(0),
            result => Ok(result?),
        }
    }

    pub(crate) fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        Ok(nix::unistd::write(self.output(), bytes)?)
    }
}

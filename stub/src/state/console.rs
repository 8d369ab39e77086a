//! The pty that a program gets when its output is to appear in the client's console.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::sys::termios::{OutputFlags, SetArg, tcgetattr, tcsetattr};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::sys::reactor;

/// How much output is kept while no client can take it. Beyond that the oldest is dropped.
const MAX_BACKLOG: usize = 1 << 20;
/// More than a pty holds.
const PTY_CAPACITY: usize = 1 << 16;

struct Pty {
    master: AsyncFd<OwnedFd>,
    /// Kept open, so that the master never sees a hang-up between programs.
    slave: OwnedFd,
}

/// By default there is no pty, and never any output.
#[derive(Default)]
pub(crate) struct Console {
    pty: Option<Pty>,
    backlog: VecDeque<u8>,
}

impl Console {
    pub(super) fn open() -> io::Result<Self> {
        let nix::pty::OpenptyResult { master, slave } = nix::pty::openpty(None, None)?;
        for end in [&master, &slave] {
            fcntl(end, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        }
        fcntl(&master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // The client's own terminal adds the carriage returns.
        let mut settings = tcgetattr(&slave)?;
        settings.output_flags.remove(OutputFlags::OPOST);
        tcsetattr(&slave, SetArg::TCSANOW, &settings)?;
        let pty = Pty { master: reactor::watch(master, Interest::READABLE)?, slave };
        Ok(Self { pty: Some(pty), backlog: VecDeque::new() })
    }

    pub(super) fn terminal(&self) -> Option<BorrowedFd<'_>> {
        self.pty.as_ref().map(|pty| pty.slave.as_fd())
    }

    /// Waits until `collect` may find something.
    pub(crate) async fn readable(&self) {
        match &self.pty {
            Some(pty) => _ = pty.master.readable().await,
            None => std::future::pending().await,
        }
    }

    /// Moves what the program has written so far into the backlog.
    pub(crate) fn collect(&mut self) {
        let Some(Pty { master, .. }) = &self.pty else { return };
        let (mut text, mut piece) = (Vec::new(), [0; 4096]);
        while text.len() < PTY_CAPACITY {
            let Ok(count @ 1..) = nix::unistd::read(master.get_ref(), &mut piece) else {
                let _ = master
                    .try_io(Interest::READABLE, |_| Err::<(), _>(io::ErrorKind::WouldBlock.into()));
                break;
            };
            text.extend_from_slice(&piece[..count]);
        }
        self.append(&text);
    }

    pub(super) fn append(&mut self, text: &[u8]) {
        self.backlog.extend(text);
        self.backlog.drain(..self.backlog.len().saturating_sub(MAX_BACKLOG));
    }

    pub(crate) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// The oldest output, up to `limit` bytes.
    pub(crate) fn take(&mut self, limit: usize) -> Vec<u8> {
        self.backlog.drain(..limit.min(self.backlog.len())).collect()
    }

    /// Writes the output to the stub's own stderr, now that no client will come for it.
    pub(crate) fn spill(&mut self) {
        self.collect();
        let _ = io::stderr().write_all(&self.take(usize::MAX));
    }
}

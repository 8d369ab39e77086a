//! Sharing the stub's terminal with the program that it launched.

use std::os::fd::{AsFd, OwnedFd};

use nix::fcntl::OFlag;
use nix::sys::stat::Mode;
use nix::unistd::{self, getpgrp, tcgetpgrp, tcsetpgrp};

use crate::inferior::Pid;

/// The program has the terminal only while a client is connected, so that before and after that
/// Ctrl-C ends the stub.
#[derive(Default)]
pub(super) struct Foreground {
    /// The leader of the process group to lend it to.
    pub(super) program: Option<Pid>,
    lent: Option<OwnedFd>,
}

impl Foreground {
    pub(super) fn lend(&mut self) {
        let Some(program) = self.program else { return };
        let in_foreground = |terminal: &OwnedFd| tcgetpgrp(terminal) == Ok(getpgrp());
        if let Some(terminal) = self.lent.take().or_else(|| terminal().filter(in_foreground)) {
            // If the program has gone, reclaiming the terminal later does no harm.
            let _ = tcsetpgrp(&terminal, unistd::Pid::from_raw(program.0));
            self.lent = Some(terminal);
        }
    }

    pub(super) fn reclaim(&mut self) {
        if let Some(terminal) = self.lent.take() {
            // A terminal that has hung up has no foreground.
            let _ = tcsetpgrp(terminal, getpgrp());
        }
    }
}

/// The controlling terminal, wherever the standard streams lead. An empty root has no /dev/tty.
fn terminal() -> Option<OwnedFd> {
    let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let opened = nix::fcntl::open("/dev/tty", flags, Mode::empty());
    opened.ok().or_else(|| std::io::stdin().as_fd().try_clone_to_owned().ok())
}

impl Drop for Foreground {
    fn drop(&mut self) {
        self.reclaim();
    }
}

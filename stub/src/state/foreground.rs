//! Sharing the stub's terminal with the program that it launched.

use nix::unistd::{self, getpgrp, tcgetpgrp, tcsetpgrp};

use crate::inferior::Pid;

/// The program has the terminal only while a client is connected, so that before and after that
/// Ctrl-C ends the stub.
#[derive(Default)]
pub(super) struct Foreground {
    /// The leader of the process group to lend it to.
    pub(super) program: Option<Pid>,
    lent: bool,
}

impl Foreground {
    pub(super) fn lend(&mut self) {
        let ours = self.lent || tcgetpgrp(std::io::stdin()) == Ok(getpgrp());
        if let Some(program) = self.program.filter(|_| ours) {
            self.lent |= tcsetpgrp(std::io::stdin(), unistd::Pid::from_raw(program.0)).is_ok();
        }
    }

    pub(super) fn reclaim(&mut self) {
        if std::mem::take(&mut self.lent) {
            let _ = tcsetpgrp(std::io::stdin(), getpgrp());
        }
    }
}

impl Drop for Foreground {
    fn drop(&mut self) {
        self.reclaim();
    }
}

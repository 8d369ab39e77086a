//! Telling the user things, wherever the user is looking.
//!
//! Behind `target remote |`, gdb makes a system call on the command's standard error for each byte
//! that it reads, until that is closed. So the bridge closes it, and writes where gdb's own goes.

use std::fs::{File, OpenOptions};
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use nix::libc::{O_NOCTTY, STDERR_FILENO};
use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt};

use crate::host::process;

/// How much waits for the client to take console output. Beyond that, the newest is dropped.
const MAX_QUEUED: usize = 1 << 20;

#[derive(Clone, Default)]
pub(super) struct Notices(Arc<Mutex<Inner>>);

#[derive(Default)]
struct Inner {
    way: Way,
    /// A line of progress is on the terminal, to be written over.
    shows_progress: bool,
}

#[derive(Default)]
enum Way {
    #[default]
    StandardError,
    /// gdb's own terminal or pipe.
    Beside(File),
    /// Console packets, which gdb takes only while the program runs. gdb writes to a file, where it
    /// would write over ours, so that only what is left at the end is appended to it.
    Packets { queued: Vec<u8>, file: Option<File> },
}

impl Notices {
    fn lock(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Closes standard error, if the client holds it.
    pub(super) fn leave_standard_error(&self) {
        let holder =
            |peer: nix::Result<nix::sys::socket::UnixCredentials>| peer.ok().map(|peer| peer.pid());
        let client = holder(getsockopt(&io::stdin(), sockopt::PeerCredentials));
        let Some(pid) = holder(getsockopt(&io::stderr(), sockopt::PeerCredentials))
            .filter(|&pid| Some(pid) == client)
        else {
            return;
        };
        let mut inner = self.lock();
        if is_awaited_by_shell_of(pid) {
            // The shell holds it too. If this fails, the client is only slower.
            let _ = shutdown(STDERR_FILENO, Shutdown::Write);
        }
        if OpenOptions::new()
            .write(true)
            .open("/dev/null")
            .is_ok_and(|null| nix::unistd::dup2_stderr(null).is_ok())
        {
            // Without this, opening a pipe that nobody reads any more would wait for ever.
            let flags = O_NOCTTY | nix::libc::O_NONBLOCK;
            let theirs = OpenOptions::new()
                .append(true)
                .custom_flags(flags)
                .open(format!("/proc/{pid}/fd/2"))
                .ok();
            let is_stream = |file: &File| {
                file.is_terminal() || file.metadata().is_ok_and(|file| file.file_type().is_fifo())
            };
            inner.way = match theirs {
                Some(file) if is_stream(&file) => {
                    // It stays non-blocking if this fails, and then loses text only when it is full.
                    let _ = nix::fcntl::fcntl(
                        &file,
                        nix::fcntl::FcntlArg::F_SETFL(nix::fcntl::OFlag::O_APPEND),
                    );
                    Way::Beside(file)
                }
                file => Way::Packets { queued: Vec::new(), file },
            };
        }
    }

    /// One line. Some of it may come from the stub, which must not drive the user's terminal.
    pub(super) fn say(&self, text: impl std::fmt::Display) {
        self.pass_on(format!("{}\n", harmless(&text.to_string())).as_bytes());
    }

    /// What the link's own command wrote, as gdb would have shown it.
    pub(super) fn pass_on(&self, text: &[u8]) {
        let mut inner = self.lock();
        inner.clear_progress();
        inner.write(text);
    }

    pub(super) fn is_terminal(&self) -> bool {
        match &self.lock().way {
            Way::StandardError => io::stderr().is_terminal(),
            Way::Beside(file) => file.is_terminal(),
            Way::Packets { .. } => false,
        }
    }

    /// On a terminal, it takes the place of the last.
    pub(super) fn show_progress(&self, text: &str) {
        if !self.is_terminal() {
            return self.say(text);
        }
        let mut inner = self.lock();
        inner.clear_progress();
        // Without wrapping, so that a long line can still be written over.
        inner.write(format!("\x1b[?7l{}\x1b[?7h\r", harmless(text)).as_bytes());
        inner.shows_progress = true;
    }

    pub(super) fn end_progress(&self) {
        self.lock().clear_progress();
    }

    /// What has to go in console packets.
    pub(super) fn take_queued(&self) -> Vec<u8> {
        match &mut self.lock().way {
            Way::Packets { queued, .. } => std::mem::take(queued),
            _ => Vec::new(),
        }
    }

    pub(super) fn finish(&self) {
        let mut inner = self.lock();
        inner.clear_progress();
        if let Way::Packets { queued, file: Some(file) } = &mut inner.way {
            // There is nowhere to report this.
            let _ = file.write_all(&std::mem::take(queued));
        }
    }
}

impl Inner {
    fn clear_progress(&mut self) {
        if std::mem::take(&mut self.shows_progress) {
            self.write(b"\x1b[K");
        }
    }

    fn write(&mut self, text: &[u8]) {
        // There is nowhere to report a failure.
        let _ = match &mut self.way {
            Way::StandardError => io::stderr().write_all(text),
            Way::Beside(file) => file.write_all(text),
            Way::Packets { queued, .. } if queued.len() < MAX_QUEUED => queued.write_all(text),
            Way::Packets { .. } => Ok(()),
        };
    }
}

/// Whether the client's shell waits for the bridge, as dash does, instead of becoming it. Any other
/// program in between, such as a tracer, may have more to say.
fn is_awaited_by_shell_of(client: i32) -> bool {
    let parent = nix::unistd::getppid().as_raw();
    process::Status::of(parent).number("PPid") == Some(client.cast_unsigned())
        && matches!(&process::arguments(parent)[..], [_, option, _] if option == b"-c")
}

pub(super) fn harmless(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && letter != '\t', "?")
}

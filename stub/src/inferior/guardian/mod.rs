//! The guardian: a second process that undoes the stub's changes to attached programs if the stub
//! is killed with no chance to do so itself.

mod held;
mod journal;
mod rescue;

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

pub(super) use journal::{Change, Journal, Scribe};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use nix::sys::memfd::{MFdFlags, memfd_create};
pub(crate) use rescue::run;

use super::Engine;
use crate::sys::lifeline;

/// Its `argv[0]` and process name, which `pkill -9 ferrule` does not match.
pub(crate) const NAME: &str = "frl-guardian";

pub(super) struct Guardian {
    journal: Journal,
    /// Closing an inotify watch makes the kernel wait for a grace period. A dying process closes its
    /// files before it lets go of its tracees, so this keeps stopped threads stopped while the
    /// guardian works.
    _delay: Option<Inotify>,
}

impl Engine {
    /// Where to record changes to an attached process, if a guardian can be had.
    pub(super) fn journal(&mut self) -> Option<Journal> {
        if self.guardian.is_none() && !self.unguarded {
            let started = Guardian::start();
            self.guardian = started
                .inspect_err(|error| tracing::warn!("cannot start the guardian: {error}"))
                .ok();
        }
        self.guardian.as_ref().map(|guardian| guardian.journal.clone())
    }
}

impl Guardian {
    fn start() -> io::Result<Self> {
        let file = File::from(memfd_create(c"ferrule-journal", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(lifeline::SIZE as u64)?;
        lifeline::hold(&file)?;
        // The engine reaps it, along with every other child.
        Command::new("/proc/self/exe")
            .arg0(NAME)
            .process_group(0)
            .current_dir("/")
            .stdin(file.try_clone()?)
            // Inherited streams could be the link, which must close when the stub goes.
            .stdout(Stdio::from(file.try_clone()?))
            .stderr(Stdio::from(file.try_clone()?))
            .spawn()?;
        let delay = Inotify::init(InitFlags::IN_CLOEXEC).ok();
        let delay =
            delay.filter(|inotify| inotify.add_watch("/", AddWatchFlags::IN_DELETE_SELF).is_ok());
        Ok(Self { journal: Journal::new(file), _delay: delay })
    }
}

//! The signals that wake the stub, read from a descriptor so that no handler interrupts it.

use std::io;
use std::mem::offset_of;
use std::os::fd::OwnedFd;

use nix::libc::signalfd_siginfo;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::timeout_at;

use super::Terminated;
use crate::inferior::Tid;
use crate::sys::{reactor, spawn};

pub(super) enum Wakeup {
    /// A child may have a status. This is the one that sent the first SIGCHLD.
    Child(Option<Tid>),
    Terminate(Signal),
}

pub(super) struct Wakeups(AsyncFd<OwnedFd>);

impl Wakeups {
    pub(super) fn new() -> io::Result<Self> {
        use Signal::*;
        spawn::restore_child_signal()?;
        let mut signals = SigSet::from_iter([SIGCHLD, SIGTERM, SIGINT, SIGQUIT]);
        // Under nohup, a hang-up is not meant to end the stub.
        if !spawn::is_ignored(SIGHUP) {
            signals.add(SIGHUP);
        }
        // The stub writes to its terminal while the program is in the foreground there.
        (signals | SIGTTOU).thread_block()?;
        let descriptor =
            SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        Ok(Self(reactor::watch(descriptor.into(), Interest::READABLE)?))
    }

    /// The next signal, or at `sweep_due` a wakeup as if for a SIGCHLD.
    pub(super) async fn next(&self, sweep_due: Option<std::time::Instant>) -> Wakeup {
        match sweep_due {
            Some(due) => timeout_at(due.into(), self.signal()).await.unwrap_or(Wakeup::Child(None)),
            None => self.signal().await,
        }
    }

    async fn signal(&self) -> Wakeup {
        const RECORD: usize = size_of::<signalfd_siginfo>();
        // There is room for one of each signal, so a single read drains the descriptor.
        let mut records = [0; 8 * RECORD];
        loop {
            let Ok(mut ready) = self.0.readable().await else {
                return Wakeup::Terminate(Signal::SIGTERM);
            };
            ready.clear_ready();
            let count = nix::unistd::read(self.0.get_ref(), &mut records).unwrap_or(0);
            let mut wakeup = None;
            for record in records[..count].as_chunks::<RECORD>().0 {
                let field = |offset: usize| i32::from_ne_bytes(record.as_chunks().0[offset / 4]);
                match Signal::try_from(field(offset_of!(signalfd_siginfo, ssi_signo))) {
                    Ok(Signal::SIGCHLD) | Err(_) => {
                        wakeup = Some(Tid(field(offset_of!(signalfd_siginfo, ssi_pid))))
                    }
                    Ok(signal) => return Wakeup::Terminate(signal),
                }
            }
            if wakeup.is_some() {
                return Wakeup::Child(wakeup);
            }
        }
    }

    /// Waits for a signal to end, while the stub has no children to look after.
    pub(super) async fn termination(&self) -> Terminated {
        loop {
            if let Wakeup::Terminate(signal) = self.signal().await {
                return Terminated(signal);
            }
        }
    }
}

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
use crate::sys::{doorbell, reactor, spawn};

pub(super) enum Wakeup {
    /// A child may have a status. This is the one that sent the first SIGCHLD.
    Child(Option<Tid>),
    Terminate(Signal),
}

pub(super) struct Wakeups {
    signals: AsyncFd<OwnedFd>,
    doorbell: AsyncFd<OwnedFd>,
}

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
        Ok(Self {
            signals: reactor::watch(descriptor.into(), Interest::READABLE)?,
            doorbell: reactor::watch(
                doorbell::descriptor()?.try_clone_to_owned()?,
                Interest::READABLE,
            )?,
        })
    }

    /// The next signal, or a wakeup as if for a SIGCHLD at `sweep_due` and for the engine's own descriptors.
    pub(super) async fn next(&self, sweep_due: Option<std::time::Instant>) -> Wakeup {
        let event = async {
            tokio::select! {
                wakeup = self.signal() => wakeup,
                Ok(mut ring) = self.doorbell.readable() => {
                    ring.clear_ready();
                    Wakeup::Child(None)
                }
            }
        };
        match sweep_due {
            Some(due) => timeout_at(due.into(), event).await.unwrap_or(Wakeup::Child(None)),
            None => event.await,
        }
    }

    async fn signal(&self) -> Wakeup {
        const RECORD: usize = size_of::<signalfd_siginfo>();
        // There is room for one of each signal, so a single read drains the descriptor.
        let mut records = [0; 8 * RECORD];
        loop {
            let Ok(mut ready) = self.signals.readable().await else {
                return Wakeup::Terminate(Signal::SIGTERM);
            };
            ready.clear_ready();
            let count = nix::unistd::read(self.signals.get_ref(), &mut records).unwrap_or(0);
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

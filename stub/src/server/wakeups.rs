//! The signals that wake the stub, read from a descriptor so that no handler interrupts it.

use std::io;
use std::os::fd::OwnedFd;

use nix::libc::signalfd_siginfo;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Terminated;
use crate::sys::{reactor, spawn};

pub(super) enum Wakeup {
    Child,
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

    pub(super) async fn next(&self) -> Wakeup {
        // There is room for one of each signal, so a single read drains the descriptor.
        let mut records = [0; 8 * size_of::<signalfd_siginfo>()];
        loop {
            let Ok(mut ready) = self.0.readable().await else {
                return Wakeup::Terminate(Signal::SIGTERM);
            };
            ready.clear_ready();
            let count = nix::unistd::read(self.0.get_ref(), &mut records).unwrap_or(0);
            let numbers = records[..count]
                .chunks(size_of::<signalfd_siginfo>())
                .filter_map(|record| record.first_chunk());
            let mut signals =
                numbers.filter_map(|&number| Signal::try_from(i32::from_ne_bytes(number)).ok());
            match signals.find(|&signal| signal != Signal::SIGCHLD) {
                Some(signal) => return Wakeup::Terminate(signal),
                None if count > 0 => return Wakeup::Child,
                None => {}
            }
        }
    }

    /// Waits for a signal to end, while the stub has no children to look after.
    pub(super) async fn termination(&self) -> Terminated {
        loop {
            if let Wakeup::Terminate(signal) = self.next().await {
                return Terminated(signal);
            }
        }
    }
}

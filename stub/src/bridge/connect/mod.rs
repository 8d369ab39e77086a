//! `ferrule connect`, the workstation's half of the bridge. It knows no ptrace.

mod call;
mod client;
mod console;
mod conversation;
#[cfg(any(test, fuzzing))]
pub(super) mod fuzz;
mod notices;
mod passthrough;
mod progress;
mod proxy;
mod store;

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::task::{JoinSet, LocalSet};
use tokio::time::timeout;

use super::key::Key;
use crate::sys::{reactor, spawn};
use crate::transport::{Access, Connection, Endpoint, Listener};
use crate::{busy, logging};
pub(crate) use call::Address;
use notices::Notices;
pub(crate) use store::Settings as StoreSettings;

/// How long a client that comes straight back waits for its last conversation to end.
const OVERLAP: Duration = Duration::from_millis(1500);

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) address: Address,
    pub(crate) key: Option<PathBuf>,
    /// Where clients connect, if not on standard input and output.
    pub(crate) listen: Option<Endpoint>,
    pub(crate) access: Access,
    pub(crate) once: bool,
    pub(crate) debug_file: Option<PathBuf>,
    pub(crate) store: StoreSettings,
}

pub(crate) fn run(config: Config) -> Result<ExitCode> {
    let key = config.key.as_deref().map(Key::load).transpose()?;
    if let file @ Some(_) = config.debug_file.clone() {
        logging::init(&logging::Options {
            debug: false,
            remote_debug: true,
            timestamps: true,
            file,
        })?;
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _context = runtime.enter();
    let termination = termination().context("Cannot wait for signals")?;
    let listener =
        Listener::open(config.listen.as_ref().unwrap_or(&Endpoint::Stdio), &config.access)?;
    let mut bridge = Bridge {
        config: Arc::new(config),
        key,
        listener,
        termination,
        notices: Notices::default(),
    };
    let outcome = LocalSet::new().block_on(&runtime, bridge.serve());
    bridge.notices.finish();
    outcome
}

struct Bridge {
    config: Arc<Config>,
    key: Option<Key>,
    listener: Listener,
    /// Readable once the bridge has been told to end.
    termination: AsyncFd<std::os::fd::OwnedFd>,
    notices: Notices,
}

impl Bridge {
    async fn serve(&mut self) -> Result<ExitCode> {
        let is_single = self.config.once
            || !self.listener.can_reconnect()
            || self.config.address == Address::Endpoint(Endpoint::Stdio);
        let mut next = None;
        loop {
            let connection = match next.take() {
                Some(connection) => connection,
                None => {
                    if self.config.listen.is_some() {
                        self.listener.announce(false);
                    }
                    tokio::select! {
                        biased;
                        _ = self.termination.readable() => return Ok(ExitCode::SUCCESS),
                        connection = self.listener.accept() => connection?,
                    }
                }
            };
            let outcome = self.converse(connection, &mut next).await;
            outcome.as_ref().inspect_err(|error| self.notices.say(error)).ok();
            if is_single {
                return Ok(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE });
            }
        }
    }

    /// `next` gets a client that came just as this one left.
    async fn converse(
        &mut self,
        connection: Connection,
        next: &mut Option<Connection>,
    ) -> Result<()> {
        let (peer, (stream, _lent)) = (connection.peer(), connection.lend()?);
        let ((stopper, stop), (sender, mut outcome)) = (UnixStream::pair()?, oneshot::channel());
        let (config, key, notices) =
            (Arc::clone(&self.config), self.key.clone(), self.notices.clone());
        std::thread::Builder::new().spawn(move || {
            sender.send(conversation::run(&config, key, stream, stop.as_fd(), &notices))
        })?;
        let (mut stopper, mut refusals) = (Some(stopper), JoinSet::new());
        let outcome = loop {
            tokio::select! {
                outcome = &mut outcome => break outcome,
                _ = self.termination.readable(), if stopper.is_some() => stopper = None,
                Ok(other) = self.listener.accept() => match timeout(OVERLAP, &mut outcome).await {
                    Ok(outcome) => {
                        *next = Some(other);
                        break outcome;
                    }
                    Err(_) => busy::turn_away(&mut refusals, other, peer.clone()),
                }
            }
        };
        outcome.map_err(|_| anyhow!("Ferrule met an internal error."))?
    }
}

/// The stub must hear a goodbye, and a serial line get its settings back.
fn termination() -> std::io::Result<AsyncFd<std::os::fd::OwnedFd>> {
    let ending = [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP];
    let signals: SigSet = ending.into_iter().filter(|&signal| !spawn::is_ignored(signal)).collect();
    signals.thread_block()?;
    let descriptor =
        SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    reactor::watch(descriptor.into(), Interest::READABLE)
}

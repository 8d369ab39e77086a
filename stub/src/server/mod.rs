//! The stub's life: start the program, serve one client after another, and leave cleanly.

mod conversation;
mod pace;
mod reception;
mod wakeups;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;

use anyhow::{Context, anyhow};
use nix::sys::signal::Signal;
use tokio::time::{Instant, sleep_until};

use crate::bridge::channel::handshake::Welcome;
use crate::bridge::key::Key;
use crate::bridge::relay::Relay;
use crate::cli::{AttachTarget, Config, Start};
use crate::host;
use crate::logging::{self, say};
use crate::session::Ending;
use crate::state::Stub;
use crate::transport::{Connection, Listener};
use reception::{Arrival, Reception};
use wakeups::{Wakeup, Wakeups};

/// The signal that told the stub to end.
#[derive(Debug, thiserror::Error)]
#[error("ended by {0}")]
struct Terminated(Signal);

pub(crate) fn run(config: Config) -> anyhow::Result<ExitCode> {
    host::require_own_proc()?;
    logging::init(&config.log)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _context = runtime.enter();
    let wakeups = Wakeups::new().context("Cannot wait for signals")?;
    let key = config.key.as_deref().map(Key::load).transpose()?;
    let listener = Listener::open(&config.endpoint, &config.access)?;
    let welcome = Welcome { patience: listener.can_reconnect().then_some(config.reconnect_time) };
    let stub = Stub::new(config, &listener)?;
    let reception = Reception::new(listener, key, welcome);
    let mut server = Server { stub, relay: None, reception, wakeups, next_client: None };
    let tasks = tokio::task::LocalSet::new();
    let outcome = catch_unwind(AssertUnwindSafe(|| tasks.block_on(&runtime, server.serve())));
    // Every way out comes through here, a panic too.
    server.stub.engine.shut_down();
    match outcome {
        Ok(Ok(())) => {
            Ok(server.stub.supervisor.and_then(|it| it.exit_status()).unwrap_or(0).into())
        }
        Ok(Err(error)) => {
            error.downcast().map(|Terminated(signal)| ExitCode::from(128 + signal as u8))
        }
        Err(_) => {
            Err(anyhow!("Ferrule met an internal error, and has let go of what it had attached to"))
        }
    }
}

struct Server {
    stub: Stub,
    /// Of the bridge that the session is serving, if it is one.
    relay: Option<Relay>,
    reception: Reception,
    wakeups: Wakeups,
    /// A client that arrived just as the last one was leaving.
    next_client: Option<Arrival>,
}

impl Server {
    async fn serve(&mut self) -> anyhow::Result<()> {
        self.start().await?;
        if self.stub.run_init_file()?.is_break() {
            return Ok(());
        }
        self.reception.listener.announce(self.stub.extended);
        if self.reception.listener.is_own_terminal() {
            logging::silence_terminal();
        }
        self.stub.supervise();
        let mut alone_since = Instant::now();
        while let Some(connection) = self.await_client(alone_since).await? {
            let ending = self.converse(connection).await?;
            self.stub.client_left();
            let lost_at = self.relay.take().and_then(|relay| relay.lost_at());
            alone_since = lost_at.map_or_else(Instant::now, Instant::from_std);
            if ending == Ending::Superseded {
                continue;
            }
            if ending == Ending::Exit {
                return Ok(());
            }
            if self.stub.config.once
                || !self.reception.listener.can_reconnect()
                || self.stub.is_done()
            {
                break;
            }
            say!("The client has gone. Waiting for the next one.");
            self.reception.listener.announce(self.stub.extended);
        }
        self.reception.close();
        match &mut self.stub.supervisor {
            Some(supervisor) => supervisor.stop_holding(&mut self.stub.engine),
            None => self.stub.engine.shut_down(),
        }
        self.outlive_children().await
    }

    /// Launches or attaches to what the command line names.
    async fn start(&mut self) -> anyhow::Result<()> {
        let pid = match &self.stub.config.start {
            Start::Nothing => return Ok(()),
            Start::Launch { .. } => return Ok(self.stub.launch().map(drop)?),
            Start::Attach(AttachTarget::Pid(pid)) => *pid,
            Start::Attach(AttachTarget::Name { name, wait: false })
                if self.stub.config.snapshot =>
            {
                host::find_process_now(name)?
            }
            Start::Attach(AttachTarget::Name { name, wait }) => tokio::select! {
                found = host::find_process(name, *wait) => found?,
                signal = self.wakeups.termination() => return Err(signal.into()),
            },
        };
        match self.stub.config.snapshot {
            true => self.stub.take_snapshot(pid),
            false => Ok(self.stub.attach(pid).map(drop)?),
        }
    }

    /// Keeps running programs going until a client comes. `None` means that there is no more to do.
    async fn await_client(&mut self, since: Instant) -> anyhow::Result<Option<Connection>> {
        if let Some(arrival) = self.next_client.take()
            && let Some(connection) = self.receive(arrival)?
        {
            return Ok(Some(connection));
        }
        let mut delay = self.stub.config.detach_after;
        let mut deadline = delay.and_then(|delay| since.checked_add(delay));
        loop {
            self.stub.work_unattended();
            if self.stub.is_done() {
                return Ok(None);
            }
            deadline = deadline.or_else(|| Instant::now().checked_add(delay?));
            deadline.take_if(|_| !self.stub.is_holding());
            tokio::select! {
                arrival = self.reception.next() => {
                    if let Some(connection) = self.receive(arrival?)? {
                        return Ok(Some(connection));
                    }
                }
                wakeup = self.wakeups.next(self.stub.engine.sweep_due()) => wakeup.apply(&mut self.stub)?,
                () = self.stub.console.readable() => self.stub.console.collect(),
                () = tokio::task::yield_now(), if self.stub.engine.is_busy() => {}
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                    // Only a program under --run can come to be held again.
                    (delay, deadline) = (delay.filter(|_| self.stub.config.run), None);
                    self.stub.release_all();
                }
            }
        }
    }

    /// A launched program that was let go still uses the stub's terminal, so the shell must not
    /// get its prompt back yet.
    async fn outlive_children(&mut self) -> anyhow::Result<()> {
        self.stub.lend_terminal();
        loop {
            self.stub.work_unattended();
            self.stub.console.spill();
            let is_running = self.stub.supervisor.is_some() && self.stub.engine.has_processes();
            if !is_running && !self.stub.engine.has_released_children() {
                return Ok(());
            }
            tokio::select! {
                wakeup = self.wakeups.next(self.stub.engine.sweep_due()) => wakeup.apply(&mut self.stub)?,
                () = self.stub.console.readable() => {}
                () = tokio::task::yield_now(), if self.stub.engine.is_busy() => {}
            }
        }
    }
}

impl Wakeup {
    fn apply(self, stub: &mut Stub) -> Result<(), Terminated> {
        match self {
            Self::Child(sender) => stub.engine.child_signalled(sender),
            Self::Terminate(signal) => {
                let Stub { supervisor, engine, .. } = stub;
                if !supervisor.as_mut().is_some_and(|it| it.forward(engine, signal)) {
                    return Err(Terminated(signal));
                }
            }
        }
        Ok(())
    }
}

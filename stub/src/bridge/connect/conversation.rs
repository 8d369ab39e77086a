//! One client's time with the stub: the loop that joins the client, the proxy and the link.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use ferrule_protocol::reply::Reply;
use tracing::debug;

use super::call::{Call, Reached, Route};
use super::client::{Client, Heard};
use super::console::Console;
use super::notices::Notices;
use super::progress::Progress;
use super::proxy::{Proxy, ToClient};
use super::store::{self, Store};
use super::{Config, passthrough};
use crate::bridge::carrier::{Carrier, Interest, wait};
use crate::bridge::channel::handshake::Hello;
use crate::bridge::channel::{Channel, SILENCE};
use crate::bridge::key::{Key, random};
use crate::bridge::messages::{Down, Up};
use crate::transport::Stream;

/// How long the stub gets to answer a goodbye. gdb gives the bridge five seconds to end.
const FAREWELL: Duration = Duration::from_millis(2500);
/// How much may wait to cross before the client is made to.
const MAX_BACKLOG: usize = 2 << 20;

/// How much of a packet or a message goes in the log.
const LOGGED: usize = 200;

/// Serves the client until it or the stub leaves, or `stop` is readable.
pub(super) fn run(
    config: &Config,
    key: Option<Key>,
    client: Stream,
    stop: BorrowedFd,
    notices: &Notices,
) -> Result<()> {
    let (mut client, hello) =
        (Client::new(client), Hello { token: random()?, is_returning: false });
    let call = Call::place(Route::new(config.address.clone(), key, notices.clone()), hello, None)?;
    // The client's first packet stays unread, since the stub may want it as it is.
    loop {
        let due = client.keep_alive(Instant::now());
        match wait(
            &[Some(call.done()), Some(Interest::Read(stop)), Some(client.departure())],
            Some(due),
        )[..]
        {
            [true, ..] => break,
            [_, false, false] => {}
            _ => return Ok(()),
        }
    }
    let (route, reached) = call.finish();
    let refuse = |client: &mut Client, error: anyhow::Error| {
        if config.listen.is_some() {
            client.refuse(&error.to_string());
        }
        Err(error)
    };
    match reached {
        Err(error) => refuse(&mut client, error.into()),
        Ok(Reached::Plain(stub)) => {
            notices.say(
                "Ferrule: this stub does not know the bridge, so packets pass through as they are.",
            );
            notices.leave_standard_error();
            passthrough::run(&client.into_stream(), &stub, stop);
            Ok(())
        }
        Ok(Reached::Bridge { stream, framer, welcome, gauge }) => {
            let mut carrier = Carrier::new(Channel::new(gauge, Instant::now())?);
            carrier.attach(stream, framer)?;
            let mut conversation = Conversation {
                client,
                proxy: Proxy::new(
                    Store::open(store::home(), config.store.clone()),
                    gauge,
                    Instant::now(),
                ),
                carrier,
                patience: welcome.patience.filter(|_| route.can_return()),
                way: Some(Way::Open(route)),
                hello: Hello { is_returning: true, ..hello },
                notices,
                console: Console::default(),
                progress: Progress::default(),
                state: State::New,
            };
            match conversation.run(stop) {
                Err(error) if conversation.state == State::New => {
                    refuse(&mut conversation.client, error)
                }
                outcome => outcome,
            }
        }
    }
}

struct Conversation<'a> {
    client: Client,
    proxy: Proxy,
    carrier: Carrier,
    /// It outlives the carrier's connection, whose end is what ends a command.
    way: Option<Way>,
    hello: Hello,
    /// How long the stub waits for a bridge that it has lost.
    patience: Option<Duration>,
    notices: &'a Notices,
    console: Console,
    progress: Progress,
    state: State,
}

enum Way {
    Open(Route),
    Calling(Call),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The stub may still refuse.
    New,
    Talking,
    /// A call has been answered, but the stub has not yet taken the bridge back.
    Returning {
        since: Instant,
    },
    /// The client has gone, and the stub has been told.
    Leaving {
        until: Instant,
    },
    Over,
}

impl Conversation<'_> {
    fn run(&mut self, stop: BorrowedFd) -> Result<()> {
        let mut is_stopping = false;
        loop {
            let now = Instant::now();
            self.exchange(now)?;
            if (is_stopping || self.client.has_left())
                && !matches!(self.state, State::Leaving { .. } | State::Over)
            {
                self.carrier.channel.send(&Up::Goodbye)?;
                self.state = State::Leaving { until: now + FAREWELL };
            }
            let leaving = match self.state {
                State::Over => return self.finish(),
                State::Leaving { until } if now >= until || !self.carrier.is_attached() => {
                    return Ok(());
                }
                State::Leaving { until } => Some(until),
                _ => None,
            };
            let deadlines = [leaving, self.watch_link(now)?, self.attend_client(now)];
            let call = match &self.way {
                Some(Way::Calling(call)) => Some(call.done()),
                _ => None,
            };
            let [input, output] = self.client.interests();
            let others = [input, output, call, Some(Interest::Read(stop)).filter(|_| !is_stopping)];
            let [has_input, _, is_answered, is_stopped] =
                self.carrier.wait(others, deadlines.into_iter().flatten().min())?;
            is_stopping |= is_stopped;
            if has_input {
                self.client.read();
            }
            if is_answered {
                self.take_answer()?;
            }
        }
    }

    /// Moves all that can be moved between the three.
    fn exchange(&mut self, now: Instant) -> Result<()> {
        self.proxy.set_round_trip(self.carrier.channel.gauge().round_trip);
        let stray = std::mem::take(&mut self.carrier.channel.stray);
        self.console.lines(&stray).into_iter().for_each(|line| self.notices.say(line));
        loop {
            let has_room = !self.client.is_backed_up();
            let takes_packet = has_room
                && self.carrier.channel.backlog() < MAX_BACKLOG
                && self.proxy.takes_packet();
            if has_room && let Some(message) = self.carrier.channel.receive()? {
                self.hear_stub(message, now)?;
            } else if let Some(heard) = self.client.next(takes_packet) {
                self.client.note_request(now);
                match heard {
                    Heard::Packet(body) => {
                        debug!(target: "remote", "client: {:.LOGGED$}", body.escape_ascii().to_string());
                        self.proxy.take_packet(body, now)
                    }
                    Heard::Interrupt => self.proxy.outbox.to_stub.push(Up::Interrupt),
                }
            } else {
                self.client.flush();
                return Ok(());
            }
            self.empty_outbox()?;
        }
    }

    fn hear_stub(&mut self, message: Down, now: Instant) -> Result<()> {
        debug!(target: "remote", "received, {} bytes in all: {:.LOGGED$}", self.carrier.traffic, format!("{message:?}"));
        if self.state == State::New {
            self.notices.leave_standard_error();
            self.state = State::Talking;
        }
        if message == Down::Goodbye {
            self.state = State::Over;
        }
        let was_running = self.proxy.is_running();
        self.proxy.take_message(message, now)?;
        self.tell_user();
        if was_running {
            self.send_queued_notices();
        }
        Ok(())
    }

    fn tell_user(&mut self) {
        self.proxy
            .outbox
            .to_user
            .drain(..)
            .for_each(|line| self.notices.say(format_args!("Ferrule: {line}")));
    }

    fn empty_outbox(&mut self) -> Result<()> {
        self.tell_user();
        let outbox = std::mem::take(&mut self.proxy.outbox);
        for packet in outbox.to_client {
            match packet {
                ToClient::Reply(body) => self.client.send(&body),
                ToClient::Notification(body) => self.client.notify(&body),
            }
        }
        for message in outbox.to_stub {
            debug!(target: "remote", "sent: {:.LOGGED$}", format!("{message:?}"));
            self.carrier.channel.send(&message)?;
        }
        Ok(())
    }

    /// The client takes these only while it waits for a stop.
    fn send_queued_notices(&mut self) {
        self.notices
            .take_queued()
            .chunks(4096)
            .for_each(|text| self.client.send(&Reply::output(text).0));
    }

    /// Sees to what is a matter of time, and says when there will be more.
    fn attend_client(&mut self, now: Instant) -> Option<Instant> {
        if self.proxy.is_running() {
            self.send_queued_notices();
            self.client.flush();
        }
        let is_waiting = self.proxy.owes_reply() && !self.client.is_closed();
        let activity = is_waiting.then_some(|| self.proxy.activity());
        let progress = self.progress.update(activity, self.carrier.traffic, self.notices, now);
        progress.into_iter().chain(is_waiting.then(|| self.client.keep_alive(now))).min()
    }

    /// Calls again if the connection has ended or fallen silent, and otherwise lets the proxy use
    /// it. Says when to look again.
    fn watch_link(&mut self, now: Instant) -> Result<Option<Instant>> {
        if matches!(self.way, Some(Way::Calling(_))) || matches!(self.state, State::Leaving { .. })
        {
            return Ok(None);
        }
        let last_heard = self.carrier.channel.last_heard();
        if matches!(self.state, State::Returning { since } if last_heard > since) {
            self.notices.say("Ferrule: the link is back.");
            self.state = State::Talking;
        }
        let silent_at = self.patience.map(|_| self.carrier.channel.silent_at());
        if self.carrier.is_attached() && silent_at.is_none_or(|time| now < time) {
            let spare = self.proxy.use_spare_time(now);
            self.empty_outbox()?;
            return Ok(silent_at.into_iter().chain(spare).min());
        }
        self.carrier.detach();
        let (Some(patience), Some(Way::Open(route))) =
            (self.patience, self.way.take_if(|_| self.patience.is_some()))
        else {
            bail!("The link to the stub is lost.");
        };
        if !matches!(self.state, State::Returning { .. }) {
            self.notices.say(format_args!(
                "Ferrule: the link to the stub is lost. Trying for {patience:?} to get it back."
            ));
        }
        // The stub may notice the loss later than the bridge did.
        self.way =
            Some(Way::Calling(Call::place(route, self.hello, Some(now + patience + SILENCE))?));
        Ok(None)
    }

    fn take_answer(&mut self) -> Result<()> {
        let Some(Way::Calling(call)) = self.way.take() else { return Ok(()) };
        let (route, reached) = call.finish();
        self.way = Some(Way::Open(route));
        match reached.map_err(|error| anyhow!("The link did not come back. {error}"))? {
            Reached::Bridge { stream, framer, .. } => self.carrier.attach(stream, framer)?,
            Reached::Plain(_) => {
                bail!("Another stub has taken the place of the one that was there.")
            }
        }
        self.state = State::Returning { since: Instant::now() };
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.carrier.linger(Duration::ZERO)?;
        self.client.linger();
        Ok(())
    }
}

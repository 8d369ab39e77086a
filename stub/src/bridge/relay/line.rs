//! The relay's way to the bridge: taking each new connection, and waiting for one that was lost.

use std::io::Read;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use crate::bridge::carrier::{Carrier, Interest};
use crate::bridge::channel::handshake::ANNOUNCEMENT;
use crate::bridge::channel::{self, Channel, Framer, Gauge};
use crate::bridge::messages::{Down, Up};
use crate::bridge::packets;
use crate::logging::say;
use crate::transport::Stream;

/// How long the last replies may make no headway before the stub leaves without them.
const LINGER: Duration = Duration::from_secs(2);
/// More than a client's first packet.
const MAX_STRAY: usize = 2048;
/// The first packets of gdb and lldb.
const OPENINGS: [&[u8]; 2] = [b"qSupported", b"QStartNoAckMode"];

pub(super) struct Attachment {
    pub(super) stream: Stream,
    pub(super) framer: Framer,
    pub(super) announcement: Vec<u8>,
    pub(super) is_serial: bool,
    /// Dropped when the connection is.
    pub(super) held: oneshot::Sender<()>,
}

/// Why the relay stops.
#[derive(Debug, thiserror::Error)]
pub(super) enum End {
    #[error("the session has ended")]
    Session,
    #[error("the link was lost")]
    Lost,
    #[error("the bridge did not return in time")]
    Overdue,
    #[error(transparent)]
    Channel(#[from] channel::Error),
}

enum State {
    Connected { announcement: Vec<u8>, is_serial: bool, _held: oneshot::Sender<()> },
    Waiting { until: Option<Instant> },
}

pub(super) struct Line {
    carrier: Carrier,
    state: State,
    ear: Option<UnixStream>,
    arrivals: mpsc::Receiver<Attachment>,
    patience: Option<Duration>,
    /// The rate that the bridge was last told.
    told_rate: u64,
}

impl Line {
    pub(super) fn new(
        gauge: Gauge,
        ear: UnixStream,
        arrivals: mpsc::Receiver<Attachment>,
        patience: Option<Duration>,
    ) -> Result<Self, channel::Error> {
        let carrier = Carrier::new(Channel::new(gauge, Instant::now())?);
        let state = State::Waiting { until: None };
        Ok(Self { carrier, state, ear: Some(ear), arrivals, patience, told_rate: 0 })
    }

    pub(super) fn send(&mut self, message: &Down) -> Result<(), End> {
        let rate = self.gauge().rate;
        if rate.abs_diff(self.told_rate) > self.told_rate / 4 {
            self.told_rate = rate;
            self.carrier.channel.send(&Down::Rate(rate))?;
        }
        Ok(self.carrier.channel.send(message)?)
    }

    pub(super) fn receive(&mut self) -> Result<Option<Up>, End> {
        Ok(self.carrier.channel.receive()?)
    }

    pub(super) fn gauge(&self) -> Gauge {
        self.carrier.channel.gauge()
    }

    /// Whether so much waits to cross that no more should be made. Ctrl-C's stop comes after it.
    pub(super) fn is_backed_up(&self) -> bool {
        let gauge = self.gauge();
        let room = gauge.bytes_in(2 * gauge.round_trip + Duration::from_millis(200));
        // A session that has ended makes no more, and its end must be noticed.
        self.ear.is_some() && self.carrier.channel.backlog() as u64 > room.clamp(512, 1 << 20)
    }

    /// Whether the bridge has asked for more than the stub will keep for it.
    pub(super) fn is_flooded(&self) -> bool {
        self.carrier.channel.backlog() > 1 << 20
    }

    /// Keeps the link going until something happens on it, or one of `others` is ready.
    pub(super) fn wait(&mut self, others: [Option<Interest>; 2]) -> Result<[bool; 2], End> {
        let deadline = match self.state {
            State::Waiting { until } => until,
            State::Connected { .. } => self.silent_at(),
        };
        let ear = self.ear.as_ref().map(|ear| Interest::Read(ear.as_fd()));
        let [rang, first, second] = self.carrier.wait([ear, others[0], others[1]], deadline)?;
        if rang {
            self.answer_bell()?;
        }
        match self.state {
            State::Connected { .. } => self.watch_connection()?,
            State::Waiting { .. } if self.ear.is_none() => return Err(End::Session),
            State::Waiting { until: Some(until) } if Instant::now() >= until => {
                return Err(End::Overdue);
            }
            State::Waiting { .. } => {}
        }
        Ok([first, second])
    }

    fn answer_bell(&mut self) -> Result<(), End> {
        self.ear.take_if(|ear| !matches!(ear.read(&mut [0; 16]), Ok(1..)));
        while let Ok(Attachment { stream, framer, announcement, is_serial, held }) =
            self.arrivals.try_recv()
        {
            self.state = State::Connected { announcement, is_serial, _held: held };
            self.carrier.attach(stream, framer)?;
        }
        Ok(())
    }

    /// Silence is no reason to give up a connection that cannot be made again.
    fn silent_at(&self) -> Option<Instant> {
        self.patience.map(|_| self.carrier.channel.silent_at())
    }

    fn watch_connection(&mut self) -> Result<(), End> {
        let has_caller = self.hears_caller();
        let is_silent = self.silent_at().is_some_and(|time| Instant::now() >= time);
        if self.carrier.is_attached() && !has_caller && !is_silent {
            return Ok(());
        }
        if let Some(stream) = self.carrier.detach().filter(|_| has_caller) {
            // The caller then repeats itself at once, and otherwise after a while.
            let _ = stream.write(b"-");
        }
        let patience = self.patience.ok_or(End::Lost)?;
        say!("The link to the bridge is lost. Waiting {patience:?} for it to return.");
        self.state = State::Waiting { until: Some(Instant::now() + patience) };
        Ok(())
    }

    /// A serial line has no end-of-file, so a client that starts afresh is the sign of a new one.
    fn hears_caller(&mut self) -> bool {
        let stray = &mut self.carrier.channel.stray;
        let State::Connected { announcement, is_serial: true, .. } = &self.state else {
            stray.clear();
            return false;
        };
        let (mut rest, mut found) = (&stray[..], false);
        while let Some(packet) = packets::take(&mut rest, false, &mut Vec::new()) {
            let opens =
                OPENINGS.iter().chain([&ANNOUNCEMENT]).any(|name| packet.body.starts_with(name));
            found |= opens && packet.is_intact && packet.body != *announcement;
        }
        stray.drain(..stray.len() - rest.len().min(MAX_STRAY));
        found
    }

    pub(super) fn say_goodbye(mut self) -> Result<(), End> {
        self.send(&Down::Goodbye)?;
        Ok(self.carrier.linger(LINGER)?)
    }
}

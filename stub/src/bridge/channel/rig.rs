//! Both ends of a link in memory, for property tests and fuzzers.

use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;

use super::handshake::{ANNOUNCEMENT, Answer, Caller, Hello, Welcome};
use super::{Channel, Error, Framer, Gauge};
use crate::bridge::key::Key;
use crate::bridge::messages::Up;

pub(in crate::bridge) const HELLO: Hello = Hello { token: [7; 16], is_returning: false };
pub(in crate::bridge) const WELCOME: Welcome = Welcome { patience: None };

/// The bridge's and the stub's.
pub(in crate::bridge) fn framers(key: Option<&Key>) -> (Framer, Framer) {
    let mut caller = Caller::new(HELLO, key).unwrap();
    let answer = Answer::new(&caller.announcement, key, WELCOME).unwrap();
    (caller.open(&answer.reply).unwrap().1, answer.framer)
}

/// An end under attack, and another that has finished the handshake with it and obeys nothing.
pub(in crate::bridge) struct Duel {
    victim: Channel,
    attacker: Channel,
    now: Instant,
}

impl Duel {
    pub(in crate::bridge) fn new(victim: Framer, attacker: Framer) -> Self {
        let now = Instant::now();
        let end = |framer| {
            let mut channel = Channel::new(Gauge::first_guess(Duration::ZERO, None), now).unwrap();
            channel.attach(framer, now).unwrap();
            channel
        };
        Self { victim: end(victim), attacker: end(attacker), now }
    }

    /// Hands the victim `bytes` at the layer that `kind` picks, and returns the messages that come of it.
    pub(in crate::bridge) fn strike<T: DeserializeOwned>(
        &mut self,
        kind: u8,
        bytes: &[u8],
    ) -> Result<Vec<T>, Error> {
        let (bytes, mut line) = (&bytes[..bytes.len().min(1 << 14)], Vec::new());
        self.now += Duration::from_millis(u64::from(kind) * 10);
        match kind % 5 {
            0 => line.extend(bytes),
            1 => _ = self.attacker.framer.as_mut().map(|framer| framer.push(bytes, &mut line)),
            2 => self.attacker.outbound.push(bytes),
            3 => self.attacker.packer.push(bytes, u64::MAX)?,
            _ => self.victim.send(&bytes)?,
        }
        line.extend(self.attacker.output(self.now)?);
        self.attacker.output.clear();
        self.victim.feed(&line, self.now)?;
        let count = self.victim.output(self.now)?.len();
        self.victim.advance(count);
        std::iter::from_fn(|| self.victim.receive().transpose()).collect()
    }
}

/// Nothing that a caller sends may panic.
pub fn fuzz_stubs_end(steps: &[(u8, &[u8])]) {
    let key = steps.first().filter(|(kind, _)| kind % 16 == 0).map(|_| Key([1; 32]));
    let (bridge, stub) = framers(key.as_ref());
    let mut duel = Duel::new(stub, bridge);
    for &(kind, bytes) in steps {
        let announcement = [ANNOUNCEMENT, bytes].concat();
        assert!(key.is_none() || Answer::new(&announcement, key.as_ref(), WELCOME).is_err());
        crate::bridge::packets::take(&mut &*bytes, kind % 2 == 0, &mut Vec::new());
        if duel.strike::<Up>(kind, bytes).is_err() {
            return;
        }
    }
}

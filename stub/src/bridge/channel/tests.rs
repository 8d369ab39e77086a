use proptest::prelude::*;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::handshake::{self, Answer, Caller};
use super::rig::{HELLO, WELCOME, framers, fuzz_stubs_end};
use super::*;
use crate::bridge::key::Key;
use crate::bridge::seeded;

const TEXT: &[u8] = b"[ 1.5] eth0: link up\r\n";

/// The bridge's end and the stub's.
struct Link {
    ends: [Channel; 2],
    key: Option<Key>,
    now: Instant,
}

impl Link {
    fn new(key: Option<Key>) -> Self {
        let (now, gauge) =
            (Instant::now(), Gauge::first_guess(Duration::from_millis(10), Some(1_000_000)));
        let mut link = Self { ends: [(); 2].map(|()| Channel::new(gauge, now).unwrap()), key, now };
        link.connect();
        link
    }

    fn connect(&mut self) {
        let (bridge, stub) = framers(self.key.as_ref());
        self.ends[0].attach(bridge, self.now).unwrap();
        self.ends[1].attach(stub, self.now).unwrap();
    }

    fn take_output(&mut self, from: usize) -> Vec<u8> {
        self.now += Duration::from_millis(5);
        let bytes = self.ends[from].output(self.now).unwrap().to_vec();
        self.ends[from].advance(bytes.len());
        bytes
    }

    fn deliver(&mut self, to: usize, bytes: &[u8]) -> Vec<Vec<u8>> {
        self.ends[to].feed(bytes, self.now).unwrap();
        std::iter::from_fn(|| self.ends[to].receive().unwrap()).collect()
    }
}

/// Damages about one byte in `odds`.
fn garble(bytes: &[u8], odds: u32, dice: &mut TestRng) -> Vec<u8> {
    let mut garbled = Vec::new();
    for &byte in bytes {
        match dice.next_u32() % (4 * odds) {
            0 => garbled.push(byte ^ 1 << (dice.next_u32() % 8)),
            1 => {}
            2 => garbled.extend([byte, byte]),
            3 => garbled.extend([TEXT, &[byte]].concat()),
            _ => garbled.push(byte),
        }
    }
    garbled
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn each_message_arrives_once_and_in_order_whatever_the_line_does(
        messages in prop::array::uniform2(prop::collection::vec(prop::collection::vec(any::<u8>(), 0..1500), 1..12)),
        is_keyed: bool,
        odds in 60..3000_u32,
        cuts in prop::collection::vec(0..40_usize, 0..3),
        seed: [u8; 32],
    ) {
        let mut link = Link::new(is_keyed.then_some(Key([3; 32])));
        let (mut dice, mut heard) = (TestRng::from_seed(RngAlgorithm::ChaCha, &seed), [Vec::new(), Vec::new()]);
        for turn in 0..50_000 {
            let from = turn % 2;
            if let Some(message) = messages[from].get(turn / 2) {
                link.ends[from].send(message).unwrap();
            }
            let bytes = link.take_output(from);
            if cuts.contains(&turn) {
                link.connect();
            }
            // Now and then all of it comes twice. After a cut, it is from the last connection.
            let copies = if dice.next_u32() % 8 == 0 { 2 } else { 1 };
            for piece in garble(&bytes.repeat(copies), odds, &mut dice).chunks(97) {
                heard[from].extend(link.deliver(1 - from, piece));
            }
            if turn > 40 && link.ends.iter().all(|end| end.backlog() == 0) {
                break;
            }
        }
        prop_assert_eq!(heard, messages);
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn the_stubs_end_bears_any_bytes(steps in prop::collection::vec((any::<u8>(), prop::collection::vec(0..6_u8, 0..24)), 0..12)) {
        fuzz_stubs_end(&steps.iter().map(|(kind, bytes)| (*kind, &bytes[..])).collect::<Vec<_>>());
    }
}

#[test]
fn text_between_frames_is_set_aside() {
    let mut link = Link::new(None);
    link.ends[1].send(&b"hello".to_vec()).unwrap();
    let line = [TEXT, &link.take_output(1), TEXT].concat();
    assert_eq!(link.deliver(0, &line), [b"hello"]);
    assert_eq!(link.ends[0].stray, TEXT.repeat(2));
}

#[test]
fn a_frame_that_is_still_arriving_is_no_silence() {
    let mut link = Link::new(None);
    link.ends[1].send(&(0..=255).collect::<Vec<u8>>()).unwrap();
    let mut heard = Vec::new();
    for piece in link.take_output(1).chunks(20) {
        link.now += Duration::from_secs(1);
        heard.extend(link.deliver(0, piece));
        assert!(link.ends[0].silent_at() > link.now);
    }
    assert_eq!(heard.len(), 1);
}

#[test]
fn an_end_that_does_not_read_holds_the_other_back() {
    let (mut link, mut dice) =
        (Link::new(None), TestRng::from_seed(RngAlgorithm::ChaCha, &[1; 32]));
    let mut message = serde_bytes::ByteBuf::from(vec![0; 1 << 20]);
    for _ in 0..3 {
        dice.fill_bytes(&mut message);
        link.ends[0].send(&message).unwrap();
    }
    for turn in 0..400 {
        let bytes = link.take_output(turn % 2);
        link.ends[1 - turn % 2].feed(&bytes, link.now).unwrap();
    }
    assert!((1 << 19..1 << 21).contains(&link.ends[1].unpacker.held()));
}

#[test]
fn only_the_same_key_at_both_ends_gets_in() {
    let (one, other) = (Key([1; 32]), Key([2; 32]));
    for (bridge, stub, error) in [
        (Some(&one), Some(&other), handshake::Error::KeyWrong),
        (None, Some(&one), handshake::Error::KeyMissing),
        (Some(&one), None, handshake::Error::KeyUnexpected),
    ] {
        let announcement = Caller::new(HELLO, bridge).unwrap().announcement;
        assert_eq!(Answer::new(&announcement, stub, WELCOME).err(), Some(error));
    }
}

#[test]
fn a_bridge_with_a_key_takes_no_welcome_that_was_not_made_for_it() {
    let key = Key([1; 32]);
    for theirs in [None, Some(&key)] {
        let other_call = Caller::new(HELLO, theirs).unwrap().announcement;
        let welcome = Answer::new(&other_call, theirs, WELCOME).unwrap().reply;
        assert!(Caller::new(HELLO, Some(&key)).unwrap().open(&welcome).is_err());
    }
}

#[test]
fn a_recorded_call_cannot_be_played_again() {
    let key = Key([1; 32]);
    let mut caller = Caller::new(HELLO, Some(&key)).unwrap();
    let [mut first, mut second] =
        [(); 2].map(|()| Answer::new(&caller.announcement, Some(&key), WELCOME).unwrap());
    let mut recorded = Vec::new();
    caller.open(&first.reply).unwrap().1.push(b"frame", &mut recorded);
    first.framer.feed(&recorded, &mut Vec::new());
    second.framer.feed(&recorded, &mut Vec::new());
    assert!(first.framer.has_heard() && !second.framer.has_heard());
}

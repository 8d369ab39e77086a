//! The workstation's half under attack from a stub, for the fuzzer and a property test.

use std::time::{Duration, Instant};

use super::console::Console;
use super::proxy::Proxy;
use super::store::{Settings, Store};
use crate::bridge::channel::Gauge;
use crate::bridge::channel::handshake::Caller;
use crate::bridge::channel::rig::{Duel, HELLO, framers};
use crate::bridge::messages::Down;

/// What a client asks in between, so that the stub's messages are answers to something.
const REQUESTS: [&str; 12] = [
    "?",
    "vCont;c",
    "m1000,10",
    "g",
    "qXfer:threads:read::0,100",
    "qTfV",
    "Z0,1000,1",
    "vFile:open:2f61,0,0",
    "vFile:pread:0,100,0",
    "vFile:pread:1,8000,20",
    "vFile:pwrite:1,0,abc",
    "vFile:close:0",
];

/// Nothing that a stub sends may panic.
pub fn fuzz_bridges_end(steps: &[(u8, &[u8])]) {
    let ((bridge, stub), now) = (framers(None), Instant::now());
    let (mut duel, mut console) = (Duel::new(bridge, stub), Console::default());
    let gauge = Gauge::first_guess(Duration::from_millis(50), None);
    let mut proxy = Proxy::new(Store::open(None, Settings::default()), gauge, now);
    for &(kind, bytes) in steps {
        console.lines(bytes);
        if kind % 16 == 0 {
            let _ = Caller::new(HELLO, None).unwrap().open(&[b"ferrule.Welcome:", bytes].concat());
        }
        if proxy.takes_packet() {
            let request =
                REQUESTS.get(usize::from(kind / 16)).map_or(bytes, |request| request.as_bytes());
            proxy.take_packet(request.to_vec(), now);
        }
        proxy.use_spare_time(now);
        proxy.activity();
        let Ok(messages) = duel.strike::<Down>(kind, bytes) else { return };
        if messages.into_iter().any(|message| proxy.take_message(message, now).is_err()) {
            return;
        }
    }
}

#[cfg(test)]
proptest::proptest! {
    #![proptest_config(crate::bridge::seeded(64))]

    #[test]
    fn the_bridges_end_bears_any_bytes(
        steps in proptest::collection::vec((0..51_u8, proptest::collection::vec(0..7_u8, 0..24)), 0..12),
    ) {
        // These kinds are all whole messages, which get furthest.
        fuzz_bridges_end(&steps.iter().map(|(kind, bytes)| (kind * 5 + 3, &bytes[..])).collect::<Vec<_>>());
    }
}

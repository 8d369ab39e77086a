//! Any bytes, in any pieces, with replies sent in between: a good packet still gets through afterwards.
#![no_main]

use ferrule_protocol::link::{Incoming, Link};

const LIMIT: usize = 64;

libfuzzer_sys::fuzz_target!(|input: (bool, bool, Vec<&[u8]>)| {
    let (noisy, acking, pieces) = input;
    let mut link = Link::new(LIMIT, noisy);
    if !acking {
        link.stop_acking();
    }
    for piece in pieces {
        link.feed(piece);
        while let Some(incoming) = link.receive() {
            if let Incoming::Packet(body) = incoming {
                assert!(body.len() <= LIMIT);
                link.send(&body);
            }
        }
        link.ack_timed_out();
        link.advance(link.output().len());
    }
    // A noisy line may take the first for a repeat.
    link.feed(b"+$g#67+$?#3f");
    let last = std::iter::from_fn(|| link.receive()).last();
    assert_eq!(last, Some(Incoming::Packet(b"?".into())));
});

//! What a stub can send the bridge, between its client's packets: welcomes, frames and messages.
#![no_main]

libfuzzer_sys::fuzz_target!(|steps: Vec<(u8, &[u8])>| ferrule::fuzz_bridges_end(&steps));

//! What a bridge or a stranger can send the stub: announcements, frames and messages.
#![no_main]

libfuzzer_sys::fuzz_target!(|steps: Vec<(u8, &[u8])>| ferrule::fuzz_stubs_end(&steps));

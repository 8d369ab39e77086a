//! Any packet body is read or refused.
#![no_main]

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let _ = ferrule_protocol::request::Request::parse(body);
});

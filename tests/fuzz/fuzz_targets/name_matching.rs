//! Any linkage name is demangled, indexed and matched against any query.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut lines = input.splitn(2, |&byte| byte == b'\n');
    let linkage = lines.next().unwrap_or_default();
    ferrule::fuzz_name_matching(linkage, lines.next().unwrap_or(linkage));
});

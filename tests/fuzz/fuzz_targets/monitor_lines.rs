//! Any lines are completed and run, with no program, no shell and no files.
#![no_main]

libfuzzer_sys::fuzz_target!(|lines: &[u8]| ferrule::fuzz_monitor_lines(lines));

//! Tests of both CPUs that run on any host.

mod codegen;
mod debug_registers;
mod instructions;
mod registers;
mod routes;
mod syscalls;
mod thirty_two_bit;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// AArch64 code.
fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

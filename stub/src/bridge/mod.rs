//! The bridge: `ferrule connect` answers a debugger on the workstation, and speaks to the stub in a
//! protocol of few round trips. docs/bridge.md describes it.
//!
//! `connect` is the workstation's half and `relay` the stub's. The rest is what they share.

mod carrier;
pub(crate) mod channel;
pub(crate) mod connect;
pub(crate) mod key;
mod messages;
mod mirror;
pub(crate) mod packets;
pub(crate) mod relay;

#[cfg(fuzzing)]
pub use {channel::rig::fuzz_stubs_end, connect::fuzz::fuzz_bridges_end};

/// Property tests draw the same cases on every run.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

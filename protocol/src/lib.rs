//! GDB's remote serial protocol as typed values. Internal to Ferrule: this API is not stable.

pub mod agent;
mod cursor;
pub mod encoding;
pub mod link;
pub mod reply;
pub mod request;
mod signal;
pub mod stop;
mod thread_id;

pub use cursor::Malformed;
pub use signal::WireSignal;
pub use thread_id::{ThreadId, ThreadPattern};

/// Property tests draw the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

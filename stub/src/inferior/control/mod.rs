//! The loop: absorb, proceed, report. It alone sees all the parts, and decides their order.
//!
//! - `absorb` only records what the kernel reported, so it is safe inside any wait.
//! - `proceed` alone sets a thread going, and is called only from `advance`.

mod absorb;
mod agenda;
mod birth;
mod client;
mod exit;
mod freeze;
mod interest;
mod judge;
mod park;
mod proceed;
mod release;
mod replay;
mod report;
mod rescue;
mod scene;
mod step;
mod wait;

use std::time::Duration;

use agenda::Agenda;
pub(crate) use interest::{Handling, Interest};
use replay::Replay;
pub(crate) use rescue::rescue;

use super::fast::Tuning;
use super::life::Strangers;
use super::life::attach::RunTimes;
use super::life::guardian::Guardianship;
use super::points::trace::Tracer;
use super::snapshot::Snapshot;
use super::spaces::Spaces;
use super::tracee::Tracees;

#[derive(Default)]
pub(crate) struct Engine {
    pub(crate) tuning: Tuning,
    pub(crate) interest: Interest,
    /// What breakpoint commands have printed, for the session to take.
    pub(crate) printed: Vec<u8>,
    pub(crate) tracer: Tracer,

    // What a request may touch.
    pub(super) tracees: Tracees,
    pub(super) spaces: Spaces,
    pub(super) replay: Replay,
    /// The one that stands in the tables for its process.
    pub(super) snapshot: Option<Snapshot>,

    agenda: Agenda,
    strangers: Strangers,
    guardianship: Guardianship,
    /// While a program's pause is to be short: how long a halt waits for uninterruptible sleep.
    sleeper_patience: Option<Duration>,
    /// Those of the last program whose pause was to be short.
    run_times: RunTimes,
}

//! What the client asked for: breakpoints, debug registers, catchpoints and tracepoints.

mod catchpoints;
mod evaluate;
mod ground;
mod hardware;
mod mechanism;
mod sites;
pub(crate) mod trace;

pub(crate) use catchpoints::SyscallFilter;
pub(crate) use evaluate::{Evaluation, MAX_READS, Subject};
pub(crate) use ground::{Ground, Survey};
pub(crate) use hardware::{Hardware, breakpoint};
pub(crate) use mechanism::Mechanism;
pub(crate) use sites::{Jump, Site, Sites, Trigger};

/// The memory that an expression takes in the stub.
fn footprint(program: &ferrule_protocol::agent::Program) -> usize {
    const ALLOCATION: usize = 32;
    size_of_val(program) + program.code().len() + size_of_val(program.steps()) + 2 * ALLOCATION
}

//! What the client asked for: breakpoints, debug registers, catchpoints and tracepoints.

mod catchpoints;
mod evaluate;
mod hardware;
mod mechanism;
mod sites;
pub(crate) mod trace;

pub(crate) use catchpoints::SyscallFilter;
pub(crate) use evaluate::{Evaluation, Subject};
pub(crate) use hardware::{Hardware, breakpoint};
pub(crate) use mechanism::Mechanism;
pub(crate) use sites::{Site, Sites, Trigger};

//! The ptrace engine. It is non-stop and knows no packets.
//!
//! A client gives each thread an [`Order`]; the thread follows it until it has an [`Event`], which
//! the client takes as a [`Report`]. Each folder is a part that keeps its own state, and imports
//! point only to the right:
//! `requests -> control -> spaces, snapshot -> life -> fast -> points -> tracee -> space`.

mod control;
mod error;
mod event;
mod fast;
mod ids;
mod life;
mod points;
mod requests;
mod snapshot;
mod space;
mod spaces;
mod tracee;

pub(crate) use control::{Engine, Handling, Interest};
pub(crate) use error::{Error, Result};
pub(crate) use event::{Event, Exit, Order, Report, ThreadOptions};
pub(crate) use fast::{Allowance, Filter, Trial};
pub(crate) use ids::{Pid, Signal, SignalSet, Tid};
pub(crate) use life::{Arguments, Launch, LaunchError, parse_wrapper};
pub(crate) use points::{SyscallFilter, Trigger, trace};
pub(crate) use requests::FilterSet;
pub(crate) use snapshot::{Portrait, Snapshot, SnapshotError, ThreadState};
pub(crate) use space::{Library, own_auxv_value};

/// The process that outlives a SIGKILL of the stub.
pub(crate) mod guardian {
    pub(crate) use super::control::rescue as run;
    pub(crate) use super::life::guardian::NAME;
}

//! How processes come under the stub's control and leave it.

pub(crate) mod attach;
pub(crate) mod guardian;
mod launch;
mod shell;
mod strangers;
mod wrapper;

pub(crate) use launch::{Arguments, Launch, LaunchError};
pub(crate) use strangers::Strangers;
pub(crate) use wrapper::parse_wrapper;

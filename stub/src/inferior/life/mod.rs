//! How processes come under the stub's control and leave it.

pub(crate) mod attach;
pub(crate) mod guardian;
mod launch;
mod shell;
mod strangers;

pub(crate) use launch::{Arguments, Launch, LaunchError};
pub(crate) use strangers::Strangers;

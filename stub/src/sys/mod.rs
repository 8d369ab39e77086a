//! The gateway to the system: all of the stub's `unsafe`, one file for each subject.
#![allow(unsafe_code)]

pub(crate) mod calendar;
pub(crate) mod child;
pub(crate) mod doorbell;
pub(crate) mod heap;
mod inherited;
pub(crate) mod lifeline;
pub(crate) mod pending;
pub(crate) mod ptrace;
pub(crate) mod reactor;
pub(crate) mod signal_text;
pub(crate) mod spawn;
pub(crate) mod tty;
pub(crate) mod userfault;

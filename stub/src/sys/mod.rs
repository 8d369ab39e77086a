//! The gateway to the system: all of the stub's `unsafe`, one file for each subject.
#![allow(unsafe_code)]

pub(crate) mod calendar;
pub(crate) mod reactor;
pub(crate) mod tty;

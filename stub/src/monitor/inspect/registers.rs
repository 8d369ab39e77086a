//! The registers of the selected frame.

use anyhow::{Context as _, Result};

use crate::monitor::context::Context;
use crate::symbols::Frame;

/// The selected frame's registers, each as a little-endian number.
pub fn values(context: &mut Context, all: bool) -> Result<Vec<(String, Vec<u8>)>> {
    match context.frame.as_ref().filter(|frame| !frame.is_innermost) {
        Some(Frame { registers, .. }) => Ok(registers
            .known()
            .map(|(name, value)| (name.into(), value.to_le_bytes()[..registers.word_size()].into()))
            .collect()),
        None => context.target.registers(context.stopped_thread()?, all),
    }
}

/// A register of the selected frame. `pc` and `sp` work on every CPU.
pub fn register(context: &mut Context, name: &str) -> Result<Vec<u8>> {
    let is_named = |each: &str| {
        each == name
            || [("pc", "rip"), ("sp", "rsp"), ("pc", "eip"), ("sp", "esp")].contains(&(name, each))
    };
    let found = values(context, true)?.into_iter().find(|(each, _)| is_named(each));
    let problem = || format!("There is no register \"{name}\" in this frame.");
    found.map(|(_, value)| value).with_context(problem)
}

//! A row in a table of settings, and the words for a switch.

use anyhow::Result;

use super::arguments::choose;
use super::completion::Completer;
use crate::monitor::context::Context;

pub const ON_OFF: &[&str] = &["on", "off"];

pub struct Setting {
    pub name: &'static str,
    /// Follows "Set" and "Show" in the help.
    pub subject: &'static str,
    /// The values, as the usage line has them; then more lines of help.
    pub usage: &'static str,
    pub example: &'static str,
    pub completer: Completer,
    /// In a form that `set` takes back.
    pub get: fn(&Context) -> String,
    pub set: fn(&mut Context, &str) -> Result<()>,
}

pub fn on_off(on: bool) -> String {
    ON_OFF[usize::from(!on)].into()
}

/// No value means on, as in gdb.
pub fn switch(text: &str) -> Result<bool> {
    let words = ["on", "1", "yes", "enable", "off", "0", "no", "disable"];
    Ok(text.is_empty() || words[..4].contains(&choose("value", text, &words)?))
}

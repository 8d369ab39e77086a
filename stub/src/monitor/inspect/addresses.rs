//! Addresses, as the user types them and as they are shown.

use anyhow::{Context as _, Result};

use super::registers::register;
use crate::monitor::context::Context;
use crate::monitor::language::numbers::value;
use crate::monitor::language::text::{decode, printable};
use crate::symbols::Program;

/// `name+offset` for `shown`, by the symbol that holds `inside`.
pub fn describe_code(
    context: &mut Context,
    program: &Program,
    inside: u64,
    shown: u64,
) -> Option<String> {
    let place = program.place(inside, &mut context.progress())?;
    let name = printable(&decode(&place.name));
    Some(if shown == place.start {
        name
    } else {
        format!("{name}+{}", shown.wrapping_sub(place.start))
    })
}

/// A number, a variable, or failing that a register.
pub fn parse_address(context: &mut Context, text: &str) -> Result<u64> {
    let text = text.strip_prefix('*').unwrap_or(text);
    match (value(text, &context.monitor.variables), text.strip_prefix('$')) {
        (Err(_), Some(name)) => {
            let bytes =
                register(context, name).with_context(|| format!("${name} is no variable"))?;
            Ok(bytes.iter().take(8).rfold(0, |value, &byte| value << 8 | u64::from(byte)))
        }
        (number, _) => Ok(number? as u64),
    }
}

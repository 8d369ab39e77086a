//! Addresses, as the user types them and as they are shown.

use anyhow::{Context as _, Result, bail};

use super::locations;
use super::registers::{register, values};
use crate::monitor::context::Context;
use crate::monitor::language::completion::Tracker;
use crate::monitor::language::numbers::{is_number, value};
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

/// Each address that `text` can mean: what [`parse_address`] or `sym` takes, and perhaps an offset.
pub fn locate_all(context: &mut Context, text: &str) -> Result<Vec<u64>> {
    let offset = text.rfind(['+', '-']).filter(|&at| at > 0).and_then(|at| {
        let size = value(text[at + 1..].trim_ascii(), &context.monitor.variables).ok()?;
        Some((
            text[..at].trim_ascii(),
            if text[at..].starts_with('-') { size.wrapping_neg() } else { size },
        ))
    });
    let (base, offset) = offset.unwrap_or((text, 0));
    let mut addresses = if is_number(base.trim_start_matches('*')) {
        vec![parse_address(context, base)?]
    } else {
        let mut symbols = locations::find(context, base.trim_start_matches('&'), false)?.symbols;
        let kind = symbols.first().map_or("", |symbol| symbol.kind.name());
        symbols.retain(|symbol| symbol.kind.is_address());
        if symbols.is_empty() {
            bail!("\"{base}\" is {kind}, so it has no one address. Try \"sym\".");
        }
        symbols.iter().map(|symbol| symbol.address).collect()
    };
    addresses.sort_unstable();
    addresses.dedup();
    Ok(addresses.into_iter().map(|address| address.wrapping_add_signed(offset)).collect())
}

/// Like [`locate_all`], for a command that needs one address.
pub fn locate(context: &mut Context, text: &str) -> Result<u64> {
    match locate_all(context, text)?[..] {
        [address] => Ok(address),
        ref several => {
            bail!("\"{text}\" has {} addresses. Choose one from what \"sym\" lists.", several.len())
        }
    }
}

pub fn complete_address(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    if !text.starts_with('$') {
        return locations::complete(context, tracker, text, false);
    }
    let registers = values(context, false).unwrap_or_default().into_iter().map(|(name, _)| name);
    let names = registers.chain(["pc", "sp"].map(String::from));
    let names = names.chain(context.monitor.variables.keys().cloned());
    tracker.offer(text, names.map(|name| format!("${name}")));
    Ok(())
}

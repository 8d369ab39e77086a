//! `disassemble`.

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::monitor::context::Context;
use crate::monitor::inspect::addresses::parse_address;
use crate::monitor::inspect::instructions::Listing;
use crate::monitor::inspect::locations::{self, full_name};
use crate::monitor::language::completion::Completer;
use crate::monitor::language::numbers::is_number;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::text::{decode, printable};

const MAX_BYTES: u64 = 1 << 20;
const MAX_FUNCTIONS: usize = 16;
/// How much to show of code whose end no symbol gives.
const UNSIZED_BYTES: u64 = 64;

pub fn commands() -> Vec<Builtin> {
    vec![Builtin {
        name: "disassemble",
        class: Some(Class::Data),
        run: disassemble,
        completer: Completer::Callback(|context, tracker, text| {
            locations::complete(context, tracker, text, true)
        }),
        doc: "Disassemble a function or a range, as the program has it without breakpoints.
Usage: disassemble [LOCATION | ADDRESS | START,END | START,+LENGTH]
LOCATION is what \"sym\" takes. An ADDRESS stands for the function around it, and is $pc by default.
Examples:
  disassemble main
  disassemble $pc,+16",
    }]
}

fn disassemble(context: &mut Context, text: &str) -> Result<()> {
    if text.is_empty() {
        let inside = match &context.frame {
            Some(frame) => frame.instruction(),
            None => parse_address(context, "$pc")?,
        };
        return around(context, inside);
    }
    let (start, end) = text.split_once(',').map_or((text, None), |(start, end)| (start, Some(end)));
    let is_address = is_number(start.trim_start_matches('*'));
    match (is_address.then(|| parse_address(context, start.trim_ascii())).transpose()?, end) {
        (None, _) => functions(context, text),
        (Some(start), None) => around(context, start),
        (Some(start), Some(end)) => {
            let end = match end.trim_ascii().strip_prefix('+') {
                Some(length) => start.saturating_add(parse_address(context, length)?),
                None => parse_address(context, end.trim_ascii())?,
            };
            ensure!(start < end, "The range ends before it starts.");
            list(context, start..end)
        }
    }
}

fn extent(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(if size == 0 { UNSIZED_BYTES } else { size })
}

fn around(context: &mut Context, inside: u64) -> Result<()> {
    let program = context.program()?;
    let symbol = program.symbol_at(inside, &mut context.progress());
    let Some(symbol) = symbol.filter(|symbol| symbol.kind().is_code() && symbol.size() > 0) else {
        return list(context, extent(inside, 0));
    };
    context.say(printable(&format!(
        "{} in {}:",
        decode(symbol.name()),
        decode(symbol.module.path())
    )))?;
    list(context, extent(symbol.address(), symbol.size()))
}

fn functions(context: &mut Context, text: &str) -> Result<()> {
    let mut symbols = locations::find(context, text, true)?.symbols;
    // A constructor is usually two symbols for the same code.
    symbols.dedup_by_key(|symbol| symbol.address);
    ensure!(
        symbols.len() <= MAX_FUNCTIONS,
        "Over {MAX_FUNCTIONS} functions match \"{text}\". Choose one from what \"sym\" lists."
    );
    symbols.iter().try_for_each(|symbol| {
        context.say(printable(&format!("{} in {}:", full_name(symbol), decode(&symbol.module))))?;
        list(context, extent(symbol.address, symbol.size))
    })
}

fn list(context: &mut Context, range: Range<u64>) -> Result<()> {
    let length = range.end - range.start;
    ensure!(length <= MAX_BYTES, "That is {length} bytes of code: the limit is {MAX_BYTES}.");
    let mut listing = Listing::at(context, range.start)?;
    while listing.next < range.end {
        listing.show_next(context)?;
    }
    Ok(())
}

//! `x`.

use anyhow::{Context as _, Result, bail, ensure};

use crate::monitor::context::Context;
use crate::monitor::inspect::addresses::{complete_address, describe_code, locate};
use crate::monitor::inspect::instructions::Listing;
use crate::monitor::language::arguments::first_word;
use crate::monitor::language::completion::Completer;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::table::address;

const MAX_COUNT: u64 = 1 << 16;
const MAX_STRING: usize = 1024;

pub fn commands() -> Vec<Builtin> {
    vec![Builtin {
        name: "x",
        class: Some(Class::Data),
        run: examine,
        completer: Completer::Callback(|context, tracker, text| match first_word(text) {
            (format, _) if format == text && format.starts_with('/') => Ok(()),
            (format, rest) if format.starts_with('/') => complete_address(context, tracker, rest),
            _ => complete_address(context, tracker, text),
        }),
        doc: "Examine memory, as the program has it without breakpoints.
Usage: x[/[COUNT][FORMAT][SIZE]] ADDRESS
ADDRESS is what \"addr\" takes. FORMAT is x (hex, the default), d (decimal), u (unsigned),
o (octal), t (binary), f (float), c (character), a (address), s (string) or i (instruction).
SIZE is b, h, w or g, for 1, 2, 4 or 8 bytes.
Examples:
  x/4gx $sp
  x/2a $sp+16
  x/3i main",
    }]
}

#[derive(Debug, PartialEq)]
struct Format {
    count: u64,
    letter: char,
    size: Option<usize>,
}

fn parse_format(text: &str) -> Result<Format> {
    let letters = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let count = match &text[..text.len() - letters.len()] {
        "" => 1,
        digits => digits.parse().unwrap_or(u64::MAX),
    };
    ensure!((1..=MAX_COUNT).contains(&count), "COUNT must be from 1 to {MAX_COUNT}.");
    let mut format = Format { count, letter: 'x', size: None };
    for letter in letters.chars() {
        match "bhwg".find(letter) {
            Some(power) => format.size = Some(1 << power),
            None if "xduotfcasi".contains(letter) => format.letter = letter,
            None => bail!("\"{letter}\" is no format or size. Try \"monitor help x\"."),
        }
    }
    let is_odd_float = format.letter == 'f' && matches!(format.size, Some(1 | 2));
    ensure!(!is_odd_float, "A float has the size w or g.");
    Ok(format)
}

fn examine(context: &mut Context, text: &str) -> Result<()> {
    let (format, place) = text.strip_prefix('/').map_or(("", text), first_word);
    let format = parse_format(format)?;
    ensure!(!place.is_empty(), "Usage: x[/[COUNT][FORMAT][SIZE]] ADDRESS");
    let mut at = locate(context, place)?;
    match format.letter {
        'i' => {
            let mut listing = Listing::at(context, at)?;
            (0..format.count).try_for_each(|_| listing.show_next(context))
        }
        's' => (0..format.count).try_for_each(|_| string(context, at).map(|next| at = next)),
        _ => numbers(context, at, &format),
    }
}

/// ` <name+offset>`, or nothing.
fn label(context: &mut Context, at: u64) -> Result<String> {
    let program = context.program()?;
    Ok(describe_code(context, &program, at, at)
        .map(|name| format!(" <{name}>"))
        .unwrap_or_default())
}

/// Shows one string, and returns where the next starts.
fn string(context: &mut Context, at: u64) -> Result<u64> {
    let bytes = context.target.read_memory(context.thread()?, at, MAX_STRING);
    ensure!(!bytes.is_empty(), "Cannot read memory at {at:#x}.");
    let (text, ending, length) = match memchr::memchr(0, &bytes) {
        Some(end) => (&bytes[..end], "", end + 1),
        None => (&bytes[..], "...", bytes.len()),
    };
    let label = label(context, at)?;
    context.say(format!("{}{label}:  \"{}\"{ending}", address(at), text.escape_ascii()))?;
    Ok(at.wrapping_add(length as u64))
}

fn numbers(context: &mut Context, start: u64, format: &Format) -> Result<()> {
    let size = match (format.letter, format.size) {
        ('a', _) => context.program()?.word_size(),
        (_, Some(size)) => size,
        ('c', None) => 1,
        ('f', None) => 8,
        (_, None) => 4,
    };
    let length = format.count as usize * size;
    let bytes = context.target.read_memory(context.thread()?, start, length);
    let row_size = if format.letter == 'a' { size } else { (8 * size).min(16) };
    let rows = bytes[..bytes.len() / size * size].chunks(row_size);
    for (row, offset) in rows.zip((0..).step_by(row_size)) {
        let at = start.wrapping_add(offset);
        let mut line = format!("{}{}:", address(at), label(context, at)?);
        for cell in row.chunks(size) {
            let value = cell.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte));
            line += &format!("  {}", number(value, size, format.letter));
            if format.letter == 'a' {
                line += &label(context, value)?;
            }
        }
        context.say(line)?;
    }
    let end = start.wrapping_add(bytes.len() as u64);
    (bytes.len() == length)
        .then_some(())
        .with_context(|| format!("Cannot read memory at {end:#x}."))
}

fn number(value: u64, size: usize, letter: char) -> String {
    let unused = 64 - 8 * size;
    let signed = (value << unused) as i64 >> unused;
    match letter {
        'd' => signed.to_string(),
        'u' => value.to_string(),
        'o' => format!("0{value:o}"),
        't' => format!("{value:00$b}", 8 * size),
        'c' => format!("{signed} '{}'", (value as u8).escape_ascii()),
        'f' if size == 4 => format!("{:?}", f32::from_bits(value as u32)),
        'f' => format!("{:?}", f64::from_bits(value)),
        _ => format!("0x{value:00$x}", 2 * size),
    }
}

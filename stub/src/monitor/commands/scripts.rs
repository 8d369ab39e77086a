//! `echo`, `source` and `exit`.

use std::io::Read;
use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};

use crate::monitor::context::Context;
use crate::monitor::language::arguments::{expect_none, split};
use crate::monitor::language::completion::Completer;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::text::{decode, from_os, to_os};

const MAX_FILE: u64 = 4 << 20;

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "echo",
            class: Some(Class::Support),
            run: |context, text| context.say(text),
            completer: Completer::None,
            doc: "Print a line of text.
Usage: echo [TEXT]
Examples:
  echo Hello",
        },
        Builtin {
            name: "source",
            class: Some(Class::Files),
            run: source,
            completer: Completer::File,
            doc: "Run the monitor commands in files on the target.
Usage: source FILE...
Each line is a command, a comment that starts with #, or blank. The first error ends the run.
Examples:
  source /dev/null",
        },
        Builtin {
            name: "exit",
            class: Some(Class::Support),
            run: |context, text| expect_none("exit", text).map(|()| context.target.exit()),
            completer: Completer::None,
            doc: "End the stub.
Usage: exit
Programs that it started are killed, and those that it attached to are let go.
Examples:
  exit",
        },
    ]
}

fn source(context: &mut Context, text: &str) -> Result<()> {
    let paths = split(text)?;
    ensure!(!paths.is_empty(), "Usage: source FILE...");
    paths.iter().try_for_each(|path| run_file(context, Path::new(&to_os(path))))
}

pub fn run_file(context: &mut Context, path: &Path) -> Result<()> {
    ensure!(!context.monitor.is_confined, "Files are turned off.");
    let name = from_os(path);
    let text = read(path)
        .and_then(|bytes| to_text(&bytes))
        .with_context(|| format!("Cannot read {name}"))?;
    // Lines pasted from a web page have no-break spaces.
    let text = text.replace("\r\n", "\n").replace('\u{a0}', " ");
    for (number, line) in (1..).zip(text.split(['\n', '\r'])) {
        // Joining files leaves byte order marks inside, and old editors end a file with Ctrl-Z.
        let line =
            line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a'));
        context.execute(line).with_context(|| format!("{name}, line {number}"))?;
    }
    Ok(())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    // A terminal or a pipe could block the stub for ever, or be the link itself.
    ensure!(path.metadata()?.is_file() || path == "/dev/null", "it is not a regular file");
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "it is larger than {} MiB", MAX_FILE >> 20);
    Ok(bytes)
}

/// A script starts with an ASCII character or a byte order mark, which gives its encoding away.
fn to_text(bytes: &[u8]) -> Result<String> {
    let unit = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            bail!("save it as UTF-8 or UTF-16")
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, ..] => u16::from_be_bytes,
        _ => return Ok(decode(bytes)),
    };
    let (units, odd_byte) = bytes.as_chunks();
    let text = char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.ok().filter(|_| odd_byte.is_empty()).context("it starts as UTF-16, but is not")
}

//! `snapshot` and `core`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use crate::monitor::context::Context;
use crate::monitor::language::arguments::{expect_none, split};
use crate::monitor::language::completion::Completer;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::text::to_os;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "snapshot",
            class: Some(Class::Running),
            run: snapshot,
            completer: Completer::None,
            doc: "Look at a fresh, frozen copy of the attached program, while the program runs on.
It takes the place of the last snapshot, or of the program, which is then let go.
Examples:
  snapshot",
        },
        Builtin {
            name: "core",
            class: Some(Class::Files),
            run: core,
            completer: Completer::File,
            doc: "Write an ELF core of the program or its snapshot to a file on the target.
Usage: core FILE
A program that is running stands still only while it is copied.
Examples:
  core /dev/null",
        },
    ]
}

fn snapshot(context: &mut Context, text: &str) -> Result<()> {
    expect_none("snapshot", text)?;
    let thread = context.thread()?;
    context.program = None;
    context.target.renew_snapshot(thread)?.iter().try_for_each(|line| context.say(line))?;
    context.say(
        "If gdb shows old values: maintenance flush register-cache, and maintenance flush dcache.",
    )
}

fn core(context: &mut Context, text: &str) -> Result<()> {
    ensure!(!context.monitor.is_confined, "Files are turned off.");
    let path = match &split(text)?[..] {
        [path] if path == "-" => {
            bail!("The stub's standard output is no place for a core: name a file.")
        }
        [path] => to_os(path),
        _ => bail!("Usage: core FILE"),
    };
    let (thread, mut shown) = (context.thread()?, Instant::now());
    let (target, console) = context.target_and_console();
    let lines = target.write_core(thread, Path::new(&path), &mut |progress| {
        if shown.elapsed() >= PROGRESS_INTERVAL {
            shown = Instant::now();
            console.write(format!("{progress}\n").as_bytes())?;
        }
        console.tick()
    })?;
    lines.iter().try_for_each(|line| context.say(line))
}

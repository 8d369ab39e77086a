//! The monitor: a small command language, and the commands that look at the program.
//!
//! `language` is the machinery and knows no command by name; `commands` holds the tables that
//! use it, and `inspect` what they share. The program is reached through [`Target`] and the user
//! through [`Console`], so nothing here knows a packet or calls ptrace.

mod commands;
mod context;
mod inspect;
mod language;
mod target;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;

use crate::symbols::Symbols;
use commands::settings::Settings;
use context::Context;
pub use context::{Console, Interrupted};
pub use inspect::locations::{Found, Lookup};
pub use language::completion::Completions;
use language::registry::Registry;
use language::text::{decode, encode, printable};
pub use target::{Breakpoint, Handling, Knob, Progress, Target, Thread};

pub use crate::gdb_script::GDB_SCRIPT;

/// What the monitor remembers. It outlives connections.
pub struct Monitor {
    registry: Registry,
    settings: Settings,
    variables: BTreeMap<String, i64>,
    /// The line that `pipe` and `with` run when they are given none.
    previous: Option<String>,
    symbols: Symbols,
    allows_shell: bool,
    /// For random input: no command touches a file or ends the process.
    is_confined: bool,
}

impl Monitor {
    pub fn new(allows_shell: bool) -> Monitor {
        Monitor {
            registry: commands::registry(),
            settings: Settings::default(),
            variables: BTreeMap::new(),
            previous: None,
            symbols: Symbols::default(),
            allows_shell,
            is_confined: false,
        }
    }

    /// The indexes, whether to show lines, and the most frames, for stacks that no command asked for.
    pub fn unwinding(&mut self) -> (&mut Symbols, bool, usize) {
        let frames = self.settings.max_frames.min(inspect::frames::MAX_FRAMES);
        (&mut self.symbols, self.settings.shows_lines, frames)
    }

    /// Runs one line. The error, as [`explain`] words it, is for the caller to show.
    pub fn run(
        &mut self,
        line: &[u8],
        target: &mut dyn Target,
        console: &mut dyn Console,
    ) -> Result<()> {
        let line = decode(line);
        let mut context = Context::new(self, target, console);
        if line.trim_ascii().is_empty() {
            return commands::help::no_command(&mut context);
        }
        let result = context.execute(&line);
        let is_comment = line.trim_ascii_start().starts_with('#');
        if let Some(line) = context.repeatable.take().or((!is_comment).then_some(Some(line))) {
            self.previous = line;
        }
        result
    }

    /// Runs the commands in a file, up to the first that fails.
    pub fn source(
        &mut self,
        path: &Path,
        target: &mut dyn Target,
        console: &mut dyn Console,
    ) -> Result<()> {
        commands::scripts::run_file(&mut Context::new(self, target, console), path)
    }

    pub fn complete(
        &mut self,
        line: &[u8],
        target: &mut dyn Target,
        console: &mut dyn Console,
    ) -> Completions {
        Context::new(self, target, console).complete(&decode(line))
    }

    /// What `sym` would list for these arguments.
    pub fn look_up(
        &mut self,
        arguments: &[u8],
        target: &mut dyn Target,
        console: &mut dyn Console,
    ) -> Result<Lookup> {
        inspect::locations::look_up(
            &mut Context::new(self, target, console),
            &decode(arguments),
            false,
        )
    }
}

/// Bytes that the program chose, as text that cannot start a line or steer a terminal.
pub fn harmless(bytes: &[u8]) -> String {
    printable(&String::from_utf8_lossy(bytes))
}

/// An error and its causes, as one line for the user.
pub fn explain(error: &anyhow::Error) -> Vec<u8> {
    encode(&format!("{error:#}")).into_owned()
}

/// Completes and runs each line of `input`, with no program, no shell and no files.
#[cfg(fuzzing)]
pub fn fuzz_monitor_lines(input: &[u8]) {
    let mut monitor = Monitor { is_confined: true, ..Monitor::new(false) };
    let mut target = target::idle::Idle::default();
    for line in input.split(|&byte| byte == b'\n') {
        monitor.complete(line, &mut target, &mut Vec::new());
        let _ = monitor.run(line, &mut target, &mut Vec::new());
    }
}

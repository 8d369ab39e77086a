//! Runs a line: through aliases, definitions and overrides, down to a built-in command.

use anyhow::{Context as _, Result, ensure};

use super::registry::{Handler, join_arguments};
use crate::monitor::context::{Context, Interrupted};

pub const MAX_LINE: usize = 256 << 10;
const MAX_DEPTH: usize = 64;
/// Definitions that each call the next one twice stay shallow, yet would never end.
const MAX_COMMANDS: usize = 250_000;

#[derive(Default)]
pub struct Calls {
    depth: usize,
    commands: usize,
    /// The definitions that are running, outermost first: the command, and which of its handlers.
    definitions: Vec<(String, usize)>,
}

impl Context<'_> {
    /// Takes one step deeper into `line`, within the limits.
    pub fn nested<T>(
        &mut self,
        line: &str,
        step: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.calls.commands += 1;
        let refusal = if line.len() > MAX_LINE {
            format!("The line is too long: the limit is {MAX_LINE} bytes.")
        } else if self.calls.depth >= MAX_DEPTH {
            format!("Commands are nested too deeply: the limit is {MAX_DEPTH} levels.")
        } else if self.calls.commands > MAX_COMMANDS {
            format!("Too many commands in one request: the limit is {MAX_COMMANDS}.")
        } else {
            self.tick()?;
            self.calls.depth += 1;
            let result = step(self);
            self.calls.depth -= 1;
            return result;
        };
        Err(Interrupted(refusal).into())
    }

    pub fn execute(&mut self, line: &str) -> Result<()> {
        let line = line.trim_ascii_start();
        if line.is_empty() || line.starts_with('#') {
            return Ok(());
        }
        self.nested(line, |context| {
            let found = context.monitor.registry.resolve(line)?;
            context.call(&found.name, context.newest(&found.name), &found.arguments())
        })
    }

    /// Runs `line` with the handler that is `steps` older than the one that is running.
    pub fn execute_older(&mut self, line: &str, steps: usize) -> Result<()> {
        ensure!(!self.calls.definitions.is_empty(), "\"uplevel\" works only inside a definition.");
        let found = self.monitor.registry.resolve(line)?;
        let name = &found.name;
        let running = self.calls.definitions.iter().rfind(|(running, _)| running == name);
        let level = running.map_or(self.newest(name), |&(_, level)| level);
        let older = level.checked_sub(steps).with_context(|| match level {
            0 => format!("\"{name}\" overrides nothing."),
            _ => format!("\"{name}\" overrides nothing that is {steps} steps older."),
        })?;
        self.call(name, older, &found.arguments())
    }

    fn newest(&self, name: &str) -> usize {
        self.monitor.registry.get(name).map_or(0, |command| command.handlers.len() - 1)
    }

    fn call(&mut self, name: &str, level: usize, arguments: &str) -> Result<()> {
        let command = self.monitor.registry.get(name).context("The command has gone.")?;
        let arguments = if command.keeps_blanks { arguments } else { arguments.trim_ascii() };
        match command.handlers[level].clone() {
            Handler::Builtin(run) => run(self, arguments),
            // Only an overridden alias gets here. Its target may have subcommands.
            Handler::Alias(alias) => {
                let line = format!("{} {arguments}", alias.target);
                let names_subcommand = self.monitor.registry.resolve(&line)?.name != alias.target;
                let defaults = if names_subcommand { "" } else { &alias.arguments };
                self.execute(&format!("{} {}", alias.target, join_arguments(defaults, arguments)))
            }
            Handler::Definition(body) => {
                self.calls.definitions.push((name.into(), level));
                let result =
                    body.iter().try_for_each(|line| self.execute(&substitute(line, arguments)?));
                self.calls.definitions.pop();
                result
            }
        }
    }
}

fn substitute(line: &str, arguments: &str) -> Result<String> {
    let added = line.matches("$@").count().saturating_mul(arguments.len());
    ensure!(
        added <= MAX_LINE,
        "The line is too long with $@ filled in: the limit is {MAX_LINE} bytes."
    );
    Ok(line.replace("$@", arguments))
}

//! The commands that make commands: `alias`, `define`, `uplevel` and `document`.

use anyhow::{Context as _, Result, ensure};

use crate::monitor::context::Context;
use crate::monitor::language::arguments::{first_word, quoted, take_option, unescape};
use crate::monitor::language::completion::{Completer, Tracker, complete_option};
use crate::monitor::language::numbers::{is_number, value};
use crate::monitor::language::registry::{
    Alias, Builtin, Class, Command, Handler, Registry, check_name, join_name, name_word, split_name,
};

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "alias",
            class: Some(Class::Support),
            run: alias,
            completer: Completer::Callback(complete_alias),
            doc: "Give a command another name, with default arguments if you like.
Usage: alias [-a] [--] NAME = COMMAND [ARGUMENTS]
The default arguments go before the caller's. -a keeps the alias out of completion.
A NAME of several words makes a subcommand, beside COMMAND.
Examples:
  alias stacks = thread apply all -c backtrace
  stacks 3
  alias info so = info libraries",
        },
        Builtin {
            name: "define",
            class: Some(Class::Support),
            run: define,
            completer: Completer::Callback(complete_define),
            doc: "Make a command out of other commands, or override one.
Usage: define NAME = COMMAND[; COMMAND]...
$@ stands for the caller's arguments. Write \\; for a semicolon that does not end a COMMAND.
Examples:
  define locate = echo Looking for $@; sym $@
  locate main",
        },
        Builtin {
            name: "uplevel",
            class: Some(Class::Support),
            run: uplevel,
            completer: Completer::Callback(complete_uplevel),
            doc: "Inside a definition, run the version of a command that it overrides.
Usage: uplevel [STEPS] COMMAND [ARGUMENTS]
STEPS, 1 by default, says how many versions to go back.
Examples:
  define addr = echo It is in:; uplevel addr $@
  addr $pc",
        },
        Builtin {
            name: "document",
            class: Some(Class::Support),
            run: document,
            completer: Completer::Command,
            doc: "Set the help of one of your aliases or definitions.
Usage: document NAME TEXT
Write \\n for a new line. The first line is the summary.
Examples:
  alias top = backtrace 1
  document top Show the innermost frame.\\nUsage: top",
        },
    ]
}

fn split_equation<'a>(text: &'a str, usage: &str) -> Result<(Vec<&'a str>, &'a str)> {
    let sides = text.split_once('=').map(|(name, rest)| (name.trim_ascii(), rest.trim_ascii()));
    let sides = sides.filter(|(name, rest)| !name.is_empty() && !rest.is_empty());
    let (name, rest) = sides.with_context(|| format!("Usage: {usage}"))?;
    Ok((name.split_ascii_whitespace().collect(), rest))
}

/// The full name for `words`, of which all but the last may be abbreviations or aliases.
fn new_name(registry: &Registry, words: &[&str]) -> Result<String> {
    let (word, prefix) = words.split_last().context("A name is missing.")?;
    if prefix.is_empty() {
        return Ok((*word).into());
    }
    let prefix = prefix.join(" ");
    let found = registry.resolve(&prefix)?;
    ensure!(found.rest.is_empty(), "\"{prefix}\" is not a command that has subcommands.");
    Ok(join_name(&found.name, word))
}

fn alias(context: &mut Context, mut text: &str) -> Result<()> {
    let mut is_hidden = false;
    while take_option(&mut text, &["-a"])?.is_some() {
        is_hidden = true;
    }
    let (words, line) = split_equation(text, "alias [-a] [--] NAME = COMMAND [ARGUMENTS]")?;
    words.iter().try_for_each(|word| check_name(word))?;
    let registry = &mut context.monitor.registry;
    let found = registry.resolve(line)?;
    ensure!(
        found.default_arguments.is_empty(),
        "\"{}\" has default arguments, so it cannot be given an alias.",
        found.named()
    );
    let target_words = found.name.split(' ').count();
    ensure!(
        words.len() == 1 || words.len() == target_words,
        "The alias has {} words, but \"{}\" has {target_words}.",
        words.len(),
        found.name
    );
    let prefix = split_name(&found.name).0;
    let name = new_name(registry, &words).ok();
    let name = name.filter(|name| words.len() == 1 || split_name(name).0 == prefix);
    let name = name.with_context(|| {
        format!("The prefixes do not match: the alias must start with \"{prefix}\".")
    })?;
    let alias = Alias { arguments: found.rest.trim_ascii().into(), target: found.name };
    let (handlers, class) = (vec![Handler::Alias(alias)], Some(Class::Aliases));
    registry.register(&name, Command { handlers, class, is_hidden, ..Command::default() })
}

fn complete_alias(context: &mut Context, tracker: &mut Tracker, mut text: &str) -> Result<()> {
    if let Some((_, line)) = text.split_once('=') {
        return Completer::Line.run(context, tracker, line);
    }
    while !complete_option(tracker, text, &["-a"]) {
        if take_option(&mut text, &["-a"])?.is_none() {
            return Completer::Command.run(context, tracker, text);
        }
    }
    Ok(())
}

/// Splits at each semicolon that is neither escaped nor between quotes.
fn statements(body: &str) -> Vec<&str> {
    let (mut statements, mut start, mut at) = (Vec::new(), 0, 0);
    while let Some(offset) = body[at..].find([';', '\\', '\'', '"']) {
        at += offset;
        let rest = &body[at..];
        // The apostrophe in `don't` opens no quote.
        let starts_word = !body[..at].ends_with(char::is_alphanumeric);
        at = match quoted(rest) {
            Some((_, Some(after))) if starts_word => body.len() - after.len(),
            _ if rest.starts_with("\\;") => at + 2,
            _ => at + 1,
        };
        if rest.starts_with(';') {
            statements.push(&body[start..at - 1]);
            start = at;
        }
    }
    statements.push(&body[start..]);
    statements
}

fn define(context: &mut Context, text: &str) -> Result<()> {
    let (words, body) = split_equation(text, "define NAME = COMMAND[; COMMAND]...")?;
    let registry = &mut context.monitor.registry;
    let body = statements(body).into_iter().map(|line| line.trim_ascii().replace("\\;", ";"));
    registry.define(&new_name(registry, &words)?, body.filter(|line| !line.is_empty()).collect())
}

fn complete_define(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    match text.split_once('=').and_then(|(_, body)| statements(body).pop()) {
        Some(line) => Completer::Line.run(context, tracker, line),
        None => Completer::Command.run(context, tracker, text),
    }
}

fn split_steps(text: &str) -> (&str, &str) {
    Some(first_word(text)).filter(|(steps, _)| is_number(steps)).unwrap_or(("1", text))
}

fn uplevel(context: &mut Context, text: &str) -> Result<()> {
    let (steps, line) = split_steps(text);
    let steps = usize::try_from(value(steps, &context.monitor.variables)?).unwrap_or(0);
    ensure!(steps > 0 && !line.is_empty(), "Usage: uplevel [STEPS] COMMAND, with STEPS from 1 up.");
    context.nested(line, |context| context.execute_older(line, steps))
}

fn complete_uplevel(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    match split_steps(text) {
        (steps, "") if text.ends_with(steps) => Ok(()),
        (_, line) => Completer::Line.run(context, tracker, line),
    }
}

fn document(context: &mut Context, text: &str) -> Result<()> {
    ensure!(!text.is_empty(), "Usage: document NAME TEXT");
    let registry = &mut context.monitor.registry;
    // The text after an alias of a prefix must not be read as a subcommand.
    let (name, doc) = match name_word(text) {
        (word, doc) if registry.get(word).is_some_and(|command| !command.is_builtin) => {
            (word.into(), doc)
        }
        _ => registry.resolve(text).map(|found| (found.named().to_owned(), found.rest))?,
    };
    let command = registry.get_mut(&name).context("The command has gone.")?;
    let is_overridden = command.handlers.len() > 1;
    ensure!(
        !command.is_builtin || is_overridden,
        "\"{name}\" is built in, so its help cannot be changed."
    );
    ensure!(!doc.trim_ascii().is_empty(), "Usage: document NAME TEXT");
    command.doc = Some(unescape(doc.trim_ascii()));
    Ok(())
}

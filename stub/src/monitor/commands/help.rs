//! `help`, `apropos` and `complete`.

use anyhow::{Context as _, Result, bail, ensure};

use crate::monitor::context::Context;
use crate::monitor::language::arguments::{expansions, first_word, is_blank, quoted, unescape};
use crate::monitor::language::completion::{Completer, Tracker};
use crate::monitor::language::registry::{
    Builtin, Class, Command, Handler, Registry, join_name, unknown_command,
};
use crate::monitor::language::text::encode;

const UNDOCUMENTED: &str = "This command is not documented.";
/// A pattern's cost is its size times that of all the help.
const MAX_PATTERN: usize = 64 << 10;

const CLASSES: [(&str, Class, &str); 12] = [
    ("aliases", Class::Aliases, "Your aliases"),
    ("breakpoints", Class::Breakpoints, "Breakpoints and watchpoints"),
    ("data", Class::Data, "Symbols, code and registers"),
    ("files", Class::Files, "Files on the target"),
    ("maintenance", Class::Maintenance, "Checking the stub itself"),
    ("obscure", Class::Obscure, "Commands for scripts"),
    ("running", Class::Running, "Threads and signals"),
    ("stack", Class::Stack, "Stacks"),
    ("status", Class::Status, "The state of the program and the stub"),
    ("support", Class::Support, "The command language"),
    ("tracepoints", Class::Tracepoints, "Tracepoints"),
    ("user-defined", Class::UserDefined, "Your definitions"),
];

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "help",
            class: Some(Class::Support),
            run: help,
            completer: Completer::Callback(complete_topic),
            doc: "Describe a command, or list a class of commands.
Usage: help [COMMAND | CLASS | all]
Examples:
  help sym
  help info threads
  help stack",
        },
        Builtin {
            name: "apropos",
            class: Some(Class::Support),
            run: apropos,
            completer: Completer::words(&["-v"]),
            doc: "List the commands whose name or help matches a regular expression.
Usage: apropos [-v] REGEX
Case is ignored. With -v, print all of each command's help.
Examples:
  apropos signal
  apropos -v ^addr$",
        },
        Builtin {
            name: "complete",
            class: Some(Class::Obscure),
            run: complete,
            completer: Completer::Line,
            doc: "List the ways to complete a line.
Usage: complete LINE
gdb drops the blanks at the end of a line. To keep them, put LINE in double quotes.
Examples:
  complete sym ma
  complete \"info \"",
        },
    ]
}

/// Prints help, and then fails in the words of gdbserver, which tools look for.
pub fn no_command(context: &mut Context) -> Result<()> {
    overview(context)?;
    bail!("Unknown monitor command: the line is empty.")
}

fn overview(context: &mut Context) -> Result<()> {
    context.say("The following monitor commands are supported, by class:\n")?;
    for (title, class, summary) in CLASSES {
        let members = context.monitor.registry.all().filter(|(_, c)| c.class == Some(class));
        let names: Vec<_> = members.map(|(name, _)| name).collect();
        let names = if names.is_empty() { "none".into() } else { names.join(", ") };
        context.say(format!("{title} -- {summary}: {names}"))?;
    }
    context.say("\nTry \"monitor help CLASS\", \"monitor help COMMAND\" or \"monitor help all\".")
}

fn help(context: &mut Context, topic: &str) -> Result<()> {
    let registry = &context.monitor.registry;
    let found = registry.resolve(topic);
    let is_own_name = registry.get(topic).is_some();
    let is_command = !registry.children("", first_word(topic).0).is_empty();
    let classes = expansions(topic, CLASSES.map(|(title, ..)| title));
    let class = CLASSES.into_iter().find(|(title, ..)| {
        classes == [*title] && !is_own_name && (*title == topic || !is_command)
    });
    let text = match class {
        _ if topic.is_empty() => return overview(context),
        _ if topic == "all" && !is_own_name => listing(registry, |_, command| is_topic(command)),
        Some((_, Class::Aliases, _)) => {
            listing(registry, |_, command| command.class == Some(Class::Aliases))
        }
        Some((_, class, _)) => listing(registry, |name, command| {
            let top = registry.get(first_word(name).0).and_then(|top| top.class);
            is_topic(command) && (top == Some(class) || command.class == Some(class))
        }),
        None => {
            let found = found?;
            let is_prefix = registry.get(&found.name).is_some_and(|command| command.is_prefix);
            if is_prefix && !found.rest.is_empty() {
                return Err(unknown_command(&found.name, found.rest));
            }
            let has_own_doc = registry.get(found.named()).is_some_and(is_topic);
            let name = if has_own_doc { found.named() } else { &found.name };
            context.say(full_help(registry, name, false))?;
            return if is_prefix && name == found.name {
                list_subcommands(context, name)
            } else {
                Ok(())
            };
        }
    };
    context.say(if text.is_empty() { "There are no commands in this class." } else { &text })
}

/// The handler of a prefix that does nothing by itself.
pub fn only_subcommands(context: &mut Context, prefix: &str, arguments: &str) -> Result<()> {
    if arguments.is_empty() {
        return list_subcommands(context, prefix);
    }
    Err(unknown_command(prefix, arguments))
}

fn list_subcommands(context: &mut Context, prefix: &str) -> Result<()> {
    let start = join_name(prefix, "");
    let is_below = |name: &str, command: &Command| name.starts_with(&start) && is_topic(command);
    context.say(format!(
        "Subcommands of \"{prefix}\":\n{}",
        listing(&context.monitor.registry, is_below)
    ))
}

/// An alias is described with its target, until it is given help of its own.
fn is_topic(command: &Command) -> bool {
    command.alias().is_none() || command.doc.is_some()
}

fn doc<'a>(registry: &'a Registry, name: &str) -> &'a str {
    let own = |name: &str| registry.get(name)?.doc.as_deref();
    own(name).or_else(|| own(&registry.follow(name).0)).unwrap_or(UNDOCUMENTED)
}

/// The line of names, and the lines that define those of them that the user made.
fn heading(registry: &Registry, name: &str) -> (String, String) {
    let is_shown = |&(other, command): &(&str, &Command)| {
        other != name
            && !is_topic(command)
            && command.alias().is_some_and(|alias| alias.target == name)
    };
    let own = registry.get(name).map(|command| (name, command));
    let named: Vec<_> = own.into_iter().chain(registry.all().filter(is_shown)).collect();
    let definitions = named.iter().filter_map(|(name, command)| match command.handlers.last()? {
        Handler::Alias(alias) if is_topic(command) || !alias.arguments.is_empty() => {
            let line = format!("\n  alias {name} = {} {}", alias.target, alias.arguments);
            Some(line.trim_end().to_owned())
        }
        Handler::Definition(body) => Some(format!("\n  define {name} = {}", body.join("; "))),
        _ => None,
    });
    let names: Vec<_> = named.iter().map(|&(name, _)| name).collect();
    (names.join(", "), definitions.collect())
}

fn summary(registry: &Registry, name: &str) -> String {
    let (names, definitions) = heading(registry, name);
    format!("{names} -- {}{definitions}", doc(registry, name).lines().next().unwrap_or_default())
}

fn full_help(registry: &Registry, name: &str, always_named: bool) -> String {
    let (names, definitions) = heading(registry, name);
    let names = if always_named || names != name { &names } else { "" };
    format!("{names}{definitions}\n{}", doc(registry, name)).trim_start_matches('\n').into()
}

fn listing(registry: &Registry, is_listed: impl Fn(&str, &Command) -> bool) -> String {
    let listed = registry.all().filter(|(name, command)| is_listed(name, command));
    listed.map(|(name, _)| summary(registry, name)).collect::<Vec<_>>().join("\n")
}

fn complete_topic(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    if !text.contains(is_blank) {
        tracker.offer(text, CLASSES.map(|(title, ..)| title).into_iter().chain(["all"]));
    }
    Completer::Command.run(context, tracker, text)
}

fn apropos(context: &mut Context, arguments: &str) -> Result<()> {
    let (is_verbose, pattern) = match first_word(arguments) {
        ("-v", pattern) => (true, pattern),
        _ => (false, arguments),
    };
    ensure!(!pattern.is_empty(), "\"apropos\" needs a regular expression.");
    let pattern = regex_lite::RegexBuilder::new(pattern)
        .case_insensitive(true)
        .size_limit(MAX_PATTERN)
        .build()
        .context("Bad regular expression")?;
    let registry = &context.monitor.registry;
    let topics = registry.all().filter(|(_, command)| is_topic(command)).map(|(name, _)| name);
    let found = topics.filter(|name| {
        heading(registry, name)
            .0
            .split(", ")
            .chain([doc(registry, name)])
            .any(|text| pattern.is_match(text))
    });
    let describe = |name| match is_verbose {
        true => full_help(registry, name, true) + "\n",
        false => summary(registry, name),
    };
    found.map(describe).collect::<Vec<_>>().into_iter().try_for_each(|text| context.say(text))
}

fn complete(context: &mut Context, arguments: &str) -> Result<()> {
    let line = match quoted(arguments) {
        Some((inside, Some(""))) if arguments.starts_with('"') => unescape(inside),
        _ => arguments.into(),
    };
    // Says why, if the line is past a limit.
    context.nested(&line, |_| Ok(()))?;
    let completions = context.complete(&line);
    let before = &encode(&line)[..completions.start];
    for (name, _) in &completions.matches {
        context.write(&[before, name, b"\n"].concat())?;
    }
    if completions.is_cut {
        context.say("*** The list is truncated: see \"show max-completions\". ***")?;
    }
    Ok(())
}

//! The one table of commands: built-in ones, aliases and definitions alike.

use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Result, bail, ensure};

use super::arguments::expansions;
use super::completion::Completer;
use crate::monitor::context::Context;

/// Aliases and definitions, counting each version of a redefined one.
const MAX_USER_COMMANDS: usize = 10_000;
const MAX_NAME: usize = 200;

pub type Run = fn(&mut Context, &str) -> Result<()>;
pub type SharedRun = Rc<dyn Fn(&mut Context, &str) -> Result<()>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Aliases,
    Breakpoints,
    Data,
    Files,
    Maintenance,
    Obscure,
    Running,
    Stack,
    Status,
    Support,
    Tracepoints,
    UserDefined,
}

/// A row of a table of built-in commands.
pub struct Builtin {
    /// All the words, as in `info threads`.
    pub name: &'static str,
    /// Subcommands have none: they are listed with their top command.
    pub class: Option<Class>,
    pub run: Run,
    pub completer: Completer,
    /// A sentence that sums it up, and then the usage and examples.
    pub doc: &'static str,
}

#[derive(Clone)]
pub struct Alias {
    pub target: String,
    /// Raw text that goes before the caller's arguments.
    pub arguments: String,
}

#[derive(Clone)]
pub enum Handler {
    Builtin(SharedRun),
    Alias(Alias),
    Definition(Rc<[String]>),
}

#[derive(Default)]
pub struct Command {
    /// Oldest first. A call runs the last, and only `uplevel` reaches the others.
    pub handlers: Vec<Handler>,
    pub class: Option<Class>,
    pub completer: Completer,
    pub doc: Option<String>,
    pub is_prefix: bool,
    pub is_builtin: bool,
    /// It is not offered as a completion.
    pub is_hidden: bool,
    /// Its handler is given the blanks at the end of the line.
    pub keeps_blanks: bool,
    /// An alias may replace it, and it makes no abbreviation ambiguous.
    pub yields: bool,
}

impl Command {
    pub fn builtin(run: SharedRun, doc: String) -> Command {
        Command { handlers: vec![Handler::Builtin(run)], doc: Some(doc), ..Command::default() }
    }

    /// `Some` only while nothing overrides the alias.
    pub fn alias(&self) -> Option<&Alias> {
        match &self.handlers[..] {
            [Handler::Alias(alias)] => Some(alias),
            _ => None,
        }
    }
}

/// What a line names.
pub struct Resolved<'a> {
    /// The command's full name.
    pub name: String,
    /// The alias that the line's last name word was, if it was one.
    pub alias: Option<String>,
    pub default_arguments: String,
    /// The rest of the line, untrimmed.
    pub rest: &'a str,
}

impl Resolved<'_> {
    pub fn arguments(&self) -> String {
        join_arguments(&self.default_arguments, self.rest)
    }

    /// The alias if one was named, or else the command.
    pub fn named(&self) -> &str {
        self.alias.as_ref().unwrap_or(&self.name)
    }
}

pub fn join_arguments(defaults: &str, own: &str) -> String {
    let gap = if defaults.is_empty() || own.is_empty() { "" } else { " " };
    format!("{defaults}{gap}{}", own.trim_ascii_start())
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '-' | '_')
}

/// Splits a command's name word off the start of `text`.
pub fn name_word(text: &str) -> (&str, &str) {
    let text = text.trim_ascii_start();
    let end = text.find(|character| !is_name_character(character)).unwrap_or(text.len());
    text.split_at(if text.starts_with(['|', '!']) { 1 } else { end })
}

pub fn check_name(word: &str) -> Result<()> {
    ensure!(word.len() <= MAX_NAME, "A command's name may have at most {MAX_NAME} characters.");
    let is_valid = !word.is_empty() && word.chars().all(is_name_character);
    ensure!(is_valid, "Invalid command name \"{word}\": use letters, digits, \"-\" and \"_\".");
    ensure!(
        !word.starts_with(|first: char| first.is_ascii_digit()),
        "Invalid command name \"{word}\": one that starts with a digit would be read as a number."
    );
    Ok(())
}

/// The name of the subcommand `word` of `prefix`, which is empty at the top.
pub fn join_name(prefix: &str, word: &str) -> String {
    if prefix.is_empty() { word.into() } else { format!("{prefix} {word}") }
}

/// The prefix and the last word.
pub fn split_name(name: &str) -> (&str, &str) {
    name.rsplit_once(' ').unwrap_or(("", name))
}

#[derive(Default)]
pub struct Registry {
    commands: BTreeMap<String, Command>,
    user_commands: usize,
}

impl Registry {
    pub fn get(&self, name: &str) -> Option<&Command> {
        self.commands.get(name)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut Command> {
        self.commands.get_mut(name)
    }

    /// In the order of their names.
    pub fn all(&self) -> impl Iterator<Item = (&str, &Command)> {
        self.commands.iter().map(|(name, command)| (name.as_str(), command))
    }

    /// The direct subcommands of `prefix` that start with `start`, by their last word.
    pub fn children(&self, prefix: &str, start: &str) -> Vec<(&str, &Command)> {
        let first = join_name(prefix, start);
        let below =
            self.commands.range(first.clone()..).take_while(|(name, _)| name.starts_with(&first));
        below
            .filter(|(name, _)| split_name(name).0 == prefix)
            .map(|(name, command)| (split_name(name).1, command))
            .collect()
    }

    pub fn register(&mut self, name: &str, command: Command) -> Result<()> {
        let (prefix, word) = split_name(name);
        // No user may take these, but a line can start with one.
        if !(command.is_builtin && matches!(name, "|" | "!")) {
            check_name(word)?;
        }
        let has_prefix = prefix.is_empty() || self.get(prefix).is_some_and(|found| found.is_prefix);
        ensure!(has_prefix, "\"{prefix}\" is not a command that has subcommands.");
        match self.get(name).filter(|old| !old.yields) {
            Some(old) if old.alias().is_some() => bail!("The alias \"{name}\" already exists."),
            Some(_) => bail!("\"{name}\" is the name of an existing command."),
            None if !command.is_builtin => self.count_user_command()?,
            None => {}
        }
        self.commands.insert(name.into(), command);
        Ok(())
    }

    /// Makes a new command, or the newest handler of an existing one.
    pub fn define(&mut self, name: &str, body: Vec<String>) -> Result<()> {
        check_name(split_name(name).1)?;
        if let Some(command) = self.get_mut(name) {
            command.yields = false;
            self.count_user_command()?;
        } else {
            self.register(name, Command { class: Some(Class::UserDefined), ..Command::default() })?;
        }
        if let Some(command) = self.get_mut(name) {
            command.handlers.push(Handler::Definition(body.into()));
        }
        Ok(())
    }

    fn count_user_command(&mut self) -> Result<()> {
        ensure!(
            self.user_commands < MAX_USER_COMMANDS,
            "There may be at most {MAX_USER_COMMANDS} aliases and definitions."
        );
        self.user_commands += 1;
        Ok(())
    }

    /// The command that `name` is or stands for, with the default arguments on the way there.
    pub fn follow(&self, name: &str) -> (String, String) {
        match self.get(name).and_then(Command::alias) {
            Some(alias) => (alias.target.clone(), alias.arguments.clone()),
            None => (name.into(), String::new()),
        }
    }

    /// Finds the longest run of name words that starts `line`.
    pub fn resolve<'a>(&self, line: &'a str) -> Result<Resolved<'a>> {
        let (name, alias, default_arguments) = Default::default();
        let mut found = Resolved { name, alias, default_arguments, rest: line };
        loop {
            let (word, rest) = name_word(found.rest);
            let children =
                if word.is_empty() { Vec::new() } else { self.children(&found.name, word) };
            let older = children.iter().filter(|(_, command)| !command.yields);
            let names = match expansions(word, older.map(|&(word, _)| word)) {
                // An exact name still wins.
                one if one.len() == 1 && !children.iter().any(|&(name, _)| name == word) => one,
                _ => expansions(word, children.iter().map(|&(word, _)| word)),
            };
            let named = match names[..] {
                [word] => join_name(&found.name, word),
                [] if found.name.is_empty() => return Err(unknown_command("", line)),
                [] => return Ok(found),
                ref several => {
                    let kind = join_name(&found.name, "command");
                    bail!("Ambiguous {kind} \"{word}\": {}.", several.join(", "))
                }
            };
            let (name, default_arguments) = self.follow(&named);
            let is_prefix = self.get(&name).is_some_and(|command| command.is_prefix);
            let alias = (named != name).then_some(named);
            found = Resolved { name, alias, default_arguments, rest };
            if !is_prefix {
                return Ok(found);
            }
        }
    }
}

/// Starts with gdbserver's words, which tools look for.
pub fn unknown_command(prefix: &str, text: &str) -> anyhow::Error {
    let word: String = super::arguments::first_word(text).0.chars().take(MAX_NAME).collect();
    let (name, help) = (join_name(prefix, &word), join_name("monitor help", prefix));
    anyhow::anyhow!("Unknown monitor command \"{name}\". Try \"{}\".", help.trim_end())
}

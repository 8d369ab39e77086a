//! Completion: one path for `complete` and for the packet.
//!
//! A completer is given the text up to the cursor, which is always an end of the line. It says
//! which end of that text its matches replace, so it alone decides where a word starts.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::rc::Rc;

use anyhow::Result;

use super::arguments::{first_word, is_blank, last_word, quoted};
use super::registry::{Command, name_word};
use super::text::{encode, from_os, to_os};
use crate::monitor::context::Context;

pub type Callback = fn(&mut Context, &mut Tracker, &str) -> Result<()>;

#[derive(Clone, Default)]
pub enum Completer {
    #[default]
    None,
    /// A path on the stub's machine.
    File,
    /// A command's name, without its arguments.
    Command,
    /// A whole nested line.
    Line,
    /// Any of these, for each argument.
    Words(Rc<[&'static str]>),
    /// It can hand over to any of the others with [`Completer::run`].
    Callback(Callback),
}

/// Collects one request's matches.
pub struct Tracker {
    limit: usize,
    /// The text that the matches replace.
    word: Vec<u8>,
    matches: BTreeMap<Vec<u8>, Match>,
    is_cut: bool,
}

struct Match {
    insertion: Vec<u8>,
    is_final: bool,
}

#[derive(Debug, Default)]
pub struct Completions {
    /// The byte offset in the line of the word that the matches replace.
    pub start: usize,
    /// Sorted. Each is a name to show, and the word as it reads when completed to that name. The
    /// two differ when the word leaves out the name's leading scopes.
    pub matches: Vec<(Vec<u8>, Vec<u8>)>,
    /// What the word can be replaced with at once.
    pub prefix: Vec<u8>,
    /// The prefix is the one match, and a blank should follow it.
    pub is_final: bool,
    pub is_cut: bool,
}

impl Tracker {
    pub fn new(limit: usize) -> Tracker {
        Tracker { limit, word: Vec::new(), matches: BTreeMap::new(), is_cut: false }
    }

    pub fn is_empty(&self) -> bool {
        self.matches.is_empty()
    }

    /// Adds a match for `word`, unfiltered. `is_final` is false if more must follow it at once.
    pub fn add(
        &mut self,
        word: &str,
        name: &[u8],
        insertion: &[u8],
        is_final: bool,
    ) -> ControlFlow<()> {
        if self.is_empty() {
            self.word = encode(word).into();
        }
        if !self.matches.contains_key(name) {
            if self.matches.len() >= self.limit {
                self.is_cut = true;
                return ControlFlow::Break(());
            }
            self.matches.insert(name.into(), Match { insertion: insertion.into(), is_final });
        }
        ControlFlow::Continue(())
    }

    /// Adds the candidates that start with `word`.
    pub fn offer<T: AsRef<str>>(&mut self, word: &str, candidates: impl IntoIterator<Item = T>) {
        let mut fitting = candidates.into_iter().filter(|name| name.as_ref().starts_with(word));
        let _ = fitting.try_for_each(|name| {
            let name = encode(name.as_ref());
            self.add(word, &name, &name, true)
        });
    }

    pub fn finish(self, line: &[u8]) -> Completions {
        let mut insertions = self.matches.values().map(|found| &found.insertion[..]);
        // Those that were cut off might share less.
        let first = insertions.next().filter(|_| !self.is_cut);
        let common = first.map(|first| insertions.fold(first, common_prefix));
        Completions {
            start: line.len().saturating_sub(self.word.len()),
            prefix: common
                .filter(|common| common.len() >= self.word.len())
                .unwrap_or(&self.word)
                .into(),
            is_final: !self.is_cut
                && self.matches.len() == 1
                && self.matches.values().all(|m| m.is_final),
            is_cut: self.is_cut,
            matches: self
                .matches
                .into_iter()
                .map(|(name, found)| (name, found.insertion))
                .collect(),
        }
    }
}

/// Never half of a UTF-8 character.
fn common_prefix<'a>(a: &'a [u8], b: &'a [u8]) -> &'a [u8] {
    let common = &a[..a.iter().zip(b).take_while(|(a, b)| a == b).count()];
    match (str::from_utf8(a), str::from_utf8(common)) {
        (Ok(_), Err(error)) => &common[..error.valid_up_to()],
        _ => common,
    }
}

impl Context<'_> {
    /// A completer that fails has no matches.
    pub fn complete(&mut self, line: &str) -> Completions {
        let new_tracker = |context: &Self| Tracker::new(context.monitor.settings.max_completions);
        let mut tracker = new_tracker(self);
        if Completer::Line.run(self, &mut tracker, line).is_err() {
            tracker = new_tracker(self);
        }
        tracker.finish(&encode(line))
    }
}

impl Completer {
    pub fn words(words: &[&'static str]) -> Completer {
        Completer::Words(words.into())
    }

    pub fn run(&self, context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
        match self {
            Completer::None => {}
            Completer::File if context.monitor.is_confined => {}
            Completer::File => complete_file(tracker, text)?,
            Completer::Command => drop(complete_name(context, tracker, "", text)),
            Completer::Line => {
                context.nested(text, |context| complete_line(context, tracker, "", text))?
            }
            Completer::Words(words) => tracker.offer(last_word(text), words.iter()),
            Completer::Callback(callback) => callback(context, tracker, text)?,
        }
        Ok(())
    }
}

/// Completes `text` as the rest of a line that starts with the command `prefix`.
pub fn complete_line(
    context: &mut Context,
    tracker: &mut Tracker,
    prefix: &str,
    text: &str,
) -> Result<()> {
    match complete_name(context, tracker, prefix, text) {
        Some((completer, arguments)) => completer.run(context, tracker, &arguments),
        None => Ok(()),
    }
}

/// Offers names if `text` ends in one. Returns the command's completer and arguments, if the text
/// has reached those.
fn complete_name(
    context: &Context,
    tracker: &mut Tracker,
    prefix: &str,
    text: &str,
) -> Option<(Completer, String)> {
    let registry = &context.monitor.registry;
    let line = format!("{prefix} {text}");
    let mut offer_children = |prefix: &str, word: &str| {
        let children = registry.children(prefix, word).into_iter();
        tracker.offer(word, children.filter(|(_, child)| !child.is_hidden).map(|(word, _)| word));
    };
    // The last word is left out of the lookup, as it may be ambiguous so far.
    let (word, after_word) = name_word(last_word(&line));
    let is_name = after_word.is_empty() && !matches!(word, "|" | "!");
    let before = if is_name { &line[..line.len() - word.len()] } else { &line };
    if before.trim_ascii().is_empty() {
        offer_children("", word);
        return None;
    }
    let found = registry.resolve(before).ok()?;
    if is_name && found.rest.trim_ascii().is_empty() {
        offer_children(&found.name, word);
    }
    let Command { completer, .. } = registry.get(&found.name)?;
    let own = &line[before.len() - found.rest.len()..];
    let gap = if found.default_arguments.is_empty() { "" } else { " " };
    Some((completer.clone(), format!("{}{gap}{}", found.default_arguments, own.trim_ascii_start())))
}

/// Offers `options` if the text ends in the start of one, and says whether it does.
pub fn complete_option(tracker: &mut Tracker, text: &str, options: &[&str]) -> bool {
    let is_option = text.starts_with('-') && first_word(text).0 == text;
    if is_option {
        tracker.offer(text, options);
    }
    is_option
}

/// Where the last path in `text` starts, and whether that is inside an open quote.
fn last_path(text: &str) -> (&str, bool) {
    let (mut path, mut rest) = (text, text);
    while let Some(character) = rest.chars().next() {
        rest = match quoted(rest) {
            Some((inside, None)) => return (inside, true),
            Some((_, Some(after))) => after,
            None if character == '\\' => rest.get(2..).unwrap_or(&rest[1..]),
            None => &rest[character.len_utf8()..],
        };
        if is_blank(character) || "*|;?<>=:'\"".contains(character) {
            path = rest;
        }
    }
    (path, false)
}

fn complete_file(tracker: &mut Tracker, text: &str) -> Result<()> {
    let (word, is_quoted) = last_path(text);
    let typed = if is_quoted { word.into() } else { super::arguments::split(word)?.concat() };
    let (directory, start) = typed.split_at(typed.rfind('/').map_or(0, |slash| slash + 1));
    let mut names = Vec::new();
    for entry in Path::new(".").join(to_os(directory)).read_dir()?.flatten() {
        let name = from_os(entry.file_name());
        if let Some(rest) = name.strip_prefix(start) {
            names.push((rest.to_owned(), entry.path()));
        }
    }
    names.sort_unstable();
    let _ = names.iter().try_for_each(|(rest, path)| {
        let mut completed = word.to_owned();
        for character in rest.chars() {
            if !is_quoted && (is_blank(character) || "*|;?<>&$()`'\"\\".contains(character)) {
                completed.push('\\');
            }
            completed.push(character);
        }
        let is_directory = path.is_dir();
        completed.extend(is_directory.then_some('/'));
        let completed = encode(&completed);
        tracker.add(word, &completed, &completed, !is_directory && !is_quoted)
    });
    Ok(())
}

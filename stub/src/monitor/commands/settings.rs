//! `set`, `show` and `with`, and the table of settings that they share.

use std::rc::Rc;

use anyhow::{Context as _, Result, bail, ensure};

use super::debug_settings;
use super::help::only_subcommands;
use crate::monitor::Knob;
use crate::monitor::context::Context;
use crate::monitor::language::arguments::{choose, expect_none, is_blank, split};
use crate::monitor::language::completion::{Completer, Tracker, complete_line};
use crate::monitor::language::numbers::value;
use crate::monitor::language::registry::{Builtin, Class, Command};
use crate::monitor::language::setting::{ON_OFF, Setting, on_off, switch};
use crate::monitor::language::text::{from_os, to_os};
use crate::symbols::Language;

const MAX_VARIABLES: usize = 10_000;
const UNLIMITED: &[&str] = &["unlimited"];
const LANGUAGES: [(&str, Language); 6] = [
    ("auto", Language::Auto),
    ("c", Language::C),
    ("c++", Language::Cpp),
    ("rust", Language::Rust),
    ("ada", Language::Ada),
    ("go", Language::Go),
];

pub struct Settings {
    pub language: Language,
    pub is_case_sensitive: bool,
    pub max_completions: usize,
    pub max_symbols: usize,
    pub max_frames: usize,
    pub shows_lines: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            language: Language::Auto,
            is_case_sensitive: true,
            max_completions: 200,
            max_symbols: 10_000,
            max_frames: 1000,
            shows_lines: true,
        }
    }
}

pub fn commands() -> Vec<Builtin> {
    let group =
        |name, run, doc| Builtin { name, class: None, run, completer: Completer::None, doc };
    vec![
        Builtin {
            name: "set",
            class: Some(Class::Support),
            run: set_variable,
            completer: Completer::Callback(complete_variable),
            doc: "Change a setting, or give a variable an integer value.
Usage: set SETTING VALUE
       set $NAME = NUMBER
Examples:
  set max-completions 50
  set $depth = 3",
        },
        Builtin {
            name: "show",
            class: Some(Class::Status),
            run: show_variables,
            completer: Completer::Callback(complete_variable),
            doc: "Show a setting or a variable, or all of them.
Usage: show [SETTING | $NAME]
Examples:
  show
  show language",
        },
        Builtin {
            name: "with",
            class: Some(Class::Support),
            run: with,
            completer: Completer::Callback(complete_with),
            doc: "Run a command with a setting changed, and then change it back.
Usage: with SETTING [VALUE] [-- COMMAND]
Without COMMAND, the previous command runs again.
Examples:
  with case-sensitive off -- sym MAIN",
        },
        group(
            "set backtrace",
            |context, text| only_subcommands(context, "set backtrace", text),
            "Change how stacks are unwound.\nExamples:\n  set backtrace limit 20",
        ),
        group(
            "show backtrace",
            |context, text| {
                expect_none("show backtrace", text).and_then(|()| show_all(context, "backtrace "))
            },
            "Show how stacks are unwound.\nExamples:\n  show backtrace",
        ),
    ]
}

/// A row for one of the limits in [`Settings`].
macro_rules! limit {
    ($name:literal, $field:ident, $subject:literal) => {
        Setting {
            name: $name,
            subject: $subject,
            usage: "NUMBER | unlimited",
            example: "100",
            completer: Completer::words(UNLIMITED),
            get: |context| match context.monitor.settings.$field {
                usize::MAX => UNLIMITED[0].into(),
                limit => limit.to_string(),
            },
            set: |context, text| limit(context, text).map(|n| context.monitor.settings.$field = n),
        }
    };
}

/// A row for one of the engine's switches.
macro_rules! switch {
    ($name:literal, $knob:expr, $subject:literal) => {
        Setting {
            name: $name,
            subject: $subject,
            usage: "on | off",
            example: "off",
            completer: Completer::words(ON_OFF),
            get: |context| on_off(context.target.knob($knob) != 0),
            set: |context, text| switch(text).map(|on| context.target.set_knob($knob, on.into())),
        }
    };
}

fn table() -> Vec<Setting> {
    let mut table = vec![
        limit!("backtrace limit", max_frames, "the most frames that are unwound"),
        limit!("max-completions", max_completions, "the most completions that are listed"),
        limit!("max-symbols", max_symbols, "the most symbols that a lookup lists"),
        switch!(
            "compiled-conditions",
            Knob::CompiledConditions,
            "whether breakpoint conditions are compiled into the program"
        ),
        switch!(
            "fast-range-step",
            Knob::FastRangeStep,
            "whether a loop within one line runs at full speed while stepping"
        ),
        switch!(
            "page-watchpoints",
            Knob::PageWatchpoints,
            "whether watchpoints beyond the debug registers use page protection"
        ),
        switch!(
            "userfault-watchpoints",
            Knob::UserfaultWatchpoints,
            "whether such watchpoints use userfaultfd where they can, instead of mprotect"
        ),
        Setting {
            name: "compile-threshold",
            subject: "how many times a condition is false before it is compiled",
            usage: "NUMBER",
            example: "0",
            completer: Completer::None,
            get: |context| context.target.knob(Knob::CompileThreshold).to_string(),
            set: |context, text| {
                let count = u32::try_from(value(text, &context.monitor.variables)?).ok();
                let count =
                    count.with_context(|| format!("Expected a number from 0 to {}.", u32::MAX))?;
                context.target.set_knob(Knob::CompileThreshold, count.into());
                Ok(())
            },
        },
        Setting {
            name: "language",
            subject: "the language in which symbol names are read",
            usage: "auto | c | c++ | rust | ada | go\nauto tries a name as it is typed, then as Ada, and then as Go.",
            example: "c++",
            completer: Completer::words(&LANGUAGES.map(|(name, _)| name)),
            get: |context| {
                let current =
                    LANGUAGES.iter().filter(|(_, each)| *each == context.monitor.settings.language);
                current.map(|&(name, _)| name).collect()
            },
            set: |context, text| {
                let name = choose("language", text, &LANGUAGES.map(|(name, _)| name))?;
                let chosen = LANGUAGES.into_iter().find(|&(each, _)| each == name);
                context.monitor.settings.language =
                    chosen.map(|(_, each)| each).unwrap_or_default();
                Ok(())
            },
        },
        Setting {
            name: "source-lines",
            subject: "whether DWARF is read for files, lines and inlined calls",
            usage: "on | off",
            example: "on",
            completer: Completer::words(ON_OFF),
            get: |context| on_off(context.monitor.settings.shows_lines),
            set: |context, text| switch(text).map(|on| context.monitor.settings.shows_lines = on),
        },
        Setting {
            name: "case-sensitive",
            subject: "whether case counts in symbol names",
            usage: "on | off",
            example: "off",
            completer: Completer::words(ON_OFF),
            get: |context| on_off(context.monitor.settings.is_case_sensitive),
            set: |context, text| {
                switch(text).map(|on| context.monitor.settings.is_case_sensitive = on)
            },
        },
        Setting {
            name: "debug-file-directory",
            subject: "where on the target separate debug files are looked for",
            usage: "DIRECTORY[:DIRECTORY]...",
            example: "/usr/lib/debug:/opt/debug",
            completer: Completer::File,
            get: |context| {
                let paths = context.monitor.symbols.debug_directories().iter();
                paths.map(|path| quote(&from_os(path))).collect::<Vec<_>>().join(":")
            },
            set: |context, text| {
                let text = split(text)?.join(" ");
                let paths =
                    text.split(':').filter(|path| !path.is_empty()).map(|path| to_os(path).into());
                context.monitor.symbols.set_debug_directories(paths.collect());
                context.program = None;
                Ok(())
            },
        },
    ];
    table.extend(debug_settings::table());
    table
}

fn quote(path: &str) -> String {
    path.replace('\\', "\\\\").replace('\'', "\\'").replace('"', "\\\"").replace(' ', "\\ ")
}

fn limit(context: &Context, text: &str) -> Result<usize> {
    if choose("value", text, UNLIMITED).is_ok() {
        return Ok(usize::MAX);
    }
    let limit = value(text, &context.monitor.variables).ok().and_then(|n| usize::try_from(n).ok());
    let limit = limit.filter(|&limit| limit > 0);
    limit.with_context(|| {
        format!("Expected a number from 1 up or \"unlimited\", but got \"{text}\".")
    })
}

pub fn set_and_show_commands() -> Vec<(String, Command)> {
    let pair = |Setting { name, subject, usage, example, completer, get, set }| {
        let set_doc =
            format!("Set {subject}.\nUsage: set {name} {usage}\nExamples:\n  set {name} {example}");
        let show_doc = format!("Show {subject}.\nUsage: show {name}\nExamples:\n  show {name}");
        let show = move |context: &mut Context, text: &str| {
            expect_none(&format!("show {name}"), text)?;
            show(context, name, get)
        };
        [
            (
                format!("set {name}"),
                Command { completer, ..Command::builtin(Rc::new(set), set_doc) },
            ),
            (format!("show {name}"), Command::builtin(Rc::new(show), show_doc)),
        ]
    };
    table().into_iter().flat_map(pair).collect()
}

fn show(context: &mut Context, name: &str, get: fn(&Context) -> String) -> Result<()> {
    let value = get(context);
    context.say(format!("{name} is {}.", if value.is_empty() { "not set" } else { &value }))
}

fn show_all(context: &mut Context, prefix: &str) -> Result<()> {
    let mut table = table();
    table.retain(|setting| setting.name.starts_with(prefix));
    table.sort_unstable_by_key(|setting| setting.name);
    table.iter().try_for_each(|setting| show(context, setting.name, setting.get))
}

fn show_variables(context: &mut Context, text: &str) -> Result<()> {
    let variables = &context.monitor.variables;
    let names: Vec<String> = match text.strip_prefix('$') {
        Some(name) => vec![name.into()],
        None if text.is_empty() => variables.keys().cloned().collect(),
        None => return only_subcommands(context, "show", text),
    };
    let lines = names.iter().map(|name| match variables.get(name) {
        Some(value) => format!("${name} = {value}"),
        None => format!("${name} is not set."),
    });
    let lines: Vec<_> = lines.collect();
    if text.is_empty() {
        show_all(context, "")?;
    }
    lines.iter().try_for_each(|line| context.say(line))
}

fn set_variable(context: &mut Context, text: &str) -> Result<()> {
    let Some(assignment) = text.strip_prefix('$') else {
        return only_subcommands(context, "set", text);
    };
    let (name, number) = assignment.split_once('=').context("Usage: set $NAME = NUMBER")?;
    let name = name.trim_ascii();
    let is_name = name.len() <= 200 && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    ensure!(
        is_name && !name.is_empty(),
        "Invalid variable name \"${name}\": use letters, digits and \"_\"."
    );
    let variables = &mut context.monitor.variables;
    let number = value(number.trim_ascii(), variables)?;
    let has_room = variables.len() < MAX_VARIABLES || variables.contains_key(name);
    ensure!(has_room, "There may be at most {MAX_VARIABLES} variables.");
    variables.insert(name.into(), number);
    Ok(())
}

fn complete_variable(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    if let Some(dollar) = text.rfind('$') {
        tracker.offer(
            &text[dollar..],
            context.monitor.variables.keys().map(|name| format!("${name}")),
        );
    }
    Ok(())
}

/// Splits at the first `--` that is a word.
fn split_at_dashes(text: &str) -> Option<(&str, &str)> {
    let mut splits = text.match_indices("--").map(|(at, _)| (&text[..at], &text[at + 2..]));
    splits.find(|(before, after)| {
        before.chars().next_back().is_none_or(is_blank) && after.chars().next().is_none_or(is_blank)
    })
}

fn with(context: &mut Context, text: &str) -> Result<()> {
    let (assignment, line) = split_at_dashes(text).unwrap_or((text, ""));
    ensure!(!assignment.trim_ascii().is_empty(), "Usage: with SETTING [VALUE] [-- COMMAND]");
    let line = context.line_or_previous(line.trim_ascii())?;
    let set_line = format!("set {assignment}");
    let found = context.monitor.registry.resolve(&set_line)?;
    let name = found.name.strip_prefix("set ").unwrap_or_default();
    let Some(Setting { get, set, .. }) = table().into_iter().find(|setting| setting.name == name)
    else {
        bail!("\"{}\" names no setting. Try \"monitor help set\".", assignment.trim_ascii());
    };
    ensure!(
        name != "debug-file",
        "\"with\" cannot change debug-file: going back would empty the log."
    );
    let old = get(context);
    // Some settings announce a change, which is only noise here.
    context.capture(|context| set(context, found.arguments().trim_ascii())).1?;
    let result = context.execute(&line);
    result.and(context.capture(|context| set(context, &old)).1)
}

fn complete_with(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    match split_at_dashes(text) {
        Some((_, "")) => Ok(()),
        Some((_, line)) => Completer::Line.run(context, tracker, line),
        None => complete_line(context, tracker, "set", text),
    }
}

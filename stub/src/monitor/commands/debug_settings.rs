//! gdbserver's settings. They answer in its words, which tools and its tests look for.

use anyhow::{Result, ensure};

use crate::logging;
use crate::monitor::context::Context;
use crate::monitor::language::arguments::{choose, first_word, split};
use crate::monitor::language::completion::Completer;
use crate::monitor::language::setting::{ON_OFF, Setting, on_off, switch};
use crate::monitor::language::text::{from_os, to_os};

const COMPONENTS: [&str; 4] = ["all", "threads", "event-loop", "remote"];

pub fn table() -> Vec<Setting> {
    let general = |name, subject, set| Setting {
        name,
        subject,
        usage: "on | off",
        example: "off",
        completer: Completer::words(ON_OFF),
        get: |_| on_off(logging::debug()),
        set,
    };
    vec![
        Setting {
            usage: "[all | threads | event-loop | remote] on | off",
            completer: Completer::words(&[&COMPONENTS, ON_OFF].concat()),
            ..general("debug", "whether the stub logs what it does", set_debug)
        },
        general(
            "debug-hw-points",
            "the debug log, by another of gdbserver's names",
            |context, text| {
                set_log(context, "H/W point debugging output", logging::set_debug, text)
            },
        ),
        general(
            "event-loop-debug",
            "the debug log, by another of gdbserver's names",
            |context, text| set_log(context, "Event loop debug output", logging::set_debug, text),
        ),
        Setting {
            get: |_| on_off(logging::remote_debug()),
            ..general("remote-debug", "whether the stub logs packets", set_remote_debug)
        },
        Setting {
            name: "debug-format",
            subject: "what is added to each line of the log",
            usage: "all | none | timestamp",
            example: "timestamp",
            completer: Completer::words(&["all", "none", "timestamp"]),
            get: |_| if logging::timestamps() { "timestamp" } else { "none" }.into(),
            set: |context, text| {
                logging::set_format(text)?;
                context.say(match (text, logging::timestamps()) {
                    ("all", _) => "All extra debug format options enabled.",
                    (_, false) => "All extra debug format options disabled.",
                    (_, true) => "Timestamps will be added to debug output.",
                })
            },
        },
        Setting {
            name: "debug-file",
            subject: "the file on the target that the log goes to",
            usage: "[FILE]\nWithout FILE, it goes to the stub's standard error.",
            example: "/dev/null",
            completer: Completer::File,
            get: |_| logging::file().map(from_os).unwrap_or_default(),
            set: |context, text| {
                ensure!(!context.monitor.is_confined, "Files are turned off.");
                let path = to_os(&split(text)?.join(" "));
                Ok(logging::set_file((!path.is_empty()).then_some(path.as_ref()))?)
            },
        },
        Setting {
            name: "libthread-db-search-path",
            subject: "nothing: the stub needs no libthread_db, but scripts for gdbserver set this",
            usage: "[PATH]",
            example: "/lib",
            completer: Completer::File,
            get: |_| String::new(),
            set: |context, text| {
                context.say("This has no effect: the stub does not use libthread_db.")?;
                context.say(format!("libthread-db-search-path set to `{text}'"))
            },
        },
    ]
}

fn set_log(context: &mut Context, title: &str, set: fn(bool), text: &str) -> Result<()> {
    let on = switch(text)?;
    set(on);
    context.say(format!("{title} {}.", if on { "enabled" } else { "disabled" }))
}

fn set_remote_debug(context: &mut Context, text: &str) -> Result<()> {
    set_log(context, "Protocol debug output", logging::set_remote_debug, text)
}

fn set_debug(context: &mut Context, text: &str) -> Result<()> {
    let (component, value) = match first_word(text) {
        (value, "") if !COMPONENTS.contains(&value) => ("threads", value),
        (component, value) => (choose("debug component", component, &COMPONENTS)?, value),
    };
    if component != "remote" {
        set_log(context, "Debug output", logging::set_debug, value)?;
    }
    if matches!(component, "remote" | "all") {
        set_remote_debug(context, value)?;
    }
    Ok(())
}

//! The built-in commands. Each file has a table that gives a command's name, handler, completer
//! and help. The lines under `Examples:` in the help are run as tests.

mod apply;
mod code;
mod debug_settings;
mod definitions;
pub mod help;
mod info;
pub mod locations;
pub mod scripts;
pub mod settings;
mod shell;
mod signals;
mod stack;
mod symbols;

use std::rc::Rc;

use anyhow::Result;

use super::context::Context;
use super::language::registry::{
    Alias, Builtin, Command, Handler, Registry, SharedRun, split_name, unknown_command,
};

const ALIASES: [(&str, &str); 3] = [("|", "pipe"), ("!", "shell"), ("bt", "backtrace")];

pub fn registry() -> Registry {
    let tables = [
        apply::commands(),
        code::commands(),
        definitions::commands(),
        help::commands(),
        info::commands(),
        scripts::commands(),
        settings::commands(),
        shell::commands(),
        signals::commands(),
        stack::commands(),
        symbols::commands(),
    ];
    let mut registry = Registry::default();
    let mut add = |name: &str, command: Command| {
        if let Some(prefix) = registry.get_mut(split_name(name).0) {
            prefix.is_prefix = true;
        }
        let command = Command { is_builtin: true, keeps_blanks: name == "complete", ..command };
        registry
            .register(name, command)
            .expect("the tables name each command once, after its prefix");
    };
    for Builtin { name, class, run, completer, doc } in tables.into_iter().flatten() {
        add(name, Command { class, completer, ..builtin(Rc::new(run), doc.into()) });
    }
    for (name, command) in settings::set_and_show_commands() {
        add(&name, command);
    }
    for (name, target) in ALIASES {
        let alias = Handler::Alias(Alias { target: target.into(), arguments: String::new() });
        add(name, Command { handlers: vec![alias], is_hidden: true, ..Command::default() });
    }
    registry
}

fn builtin(run: SharedRun, doc: String) -> Command {
    Command { handlers: vec![Handler::Builtin(run)], doc: Some(doc), ..Command::default() }
}

/// The handler of a prefix that does nothing by itself.
fn only_subcommands(context: &mut Context, prefix: &str, arguments: &str) -> Result<()> {
    if arguments.is_empty() {
        return help::list_subcommands(context, prefix);
    }
    Err(unknown_command(prefix, arguments))
}

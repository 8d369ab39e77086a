//! The built-in commands. Each file has a table that gives a command's name, handler, completer
//! and help. The lines under `Examples:` in the help are run as tests.

mod apply;
mod code;
mod debug_settings;
mod definitions;
mod examine;
pub mod help;
mod info;
pub mod scripts;
pub mod settings;
mod shell;
mod signals;
mod snapshots;
mod stack;
mod symbols;

use std::rc::Rc;

use super::language::registry::{Alias, Builtin, Command, Handler, Registry, split_name};

const ALIASES: [(&str, &str); 3] = [("|", "pipe"), ("!", "shell"), ("bt", "backtrace")];
/// Commands that the first release did not have. Its users' files may take or abbreviate their names.
const YIELDING: [&str; 3] = ["core", "snapshot", "x"];

pub fn registry() -> Registry {
    let tables = [
        apply::commands(),
        code::commands(),
        definitions::commands(),
        examine::commands(),
        help::commands(),
        info::commands(),
        scripts::commands(),
        settings::commands(),
        shell::commands(),
        signals::commands(),
        snapshots::commands(),
        stack::commands(),
        symbols::commands(),
    ];
    let mut registry = Registry::default();
    let mut add = |name: &str, command: Command| {
        if let Some(prefix) = registry.get_mut(split_name(name).0) {
            prefix.is_prefix = true;
        }
        let (keeps_blanks, yields) = (name == "complete", YIELDING.contains(&name));
        let command = Command { is_builtin: true, keeps_blanks, yields, ..command };
        registry
            .register(name, command)
            .expect("the tables name each command once, after its prefix");
    };
    for Builtin { name, class, run, completer, doc } in tables.into_iter().flatten() {
        add(name, Command { class, completer, ..Command::builtin(Rc::new(run), doc.into()) });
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

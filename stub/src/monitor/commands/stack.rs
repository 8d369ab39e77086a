//! `backtrace` and `registers`.

use anyhow::Result;

use crate::monitor::context::Context;
use crate::monitor::inspect::frames::{Selection, describe_frame, unwind};
use crate::monitor::inspect::registers::{register, values};
use crate::monitor::language::arguments::{last_word, split};
use crate::monitor::language::completion::{Completer, Tracker};
use crate::monitor::language::numbers::value;
use crate::monitor::language::registry::{Builtin, Class};

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "backtrace",
            class: Some(Class::Stack),
            run: backtrace,
            completer: Completer::None,
            doc: "Print the thread's stack, unwound on the target.
Usage: backtrace [COUNT]
COUNT keeps the innermost frames, or the outermost if it is negative.
Where there is DWARF, frames have their file and line, and inlined calls count as frames.
Examples:
  backtrace
  backtrace 2",
        },
        Builtin {
            name: "registers",
            class: Some(Class::Data),
            run: registers,
            completer: Completer::Callback(complete_register),
            doc: "Print the thread's general registers, all of them, or the named ones.
Usage: registers [all | NAME...]
Under \"frame apply\", an outer frame has only those that were saved.
Examples:
  registers
  registers pc sp",
        },
    ]
}

fn backtrace(context: &mut Context, text: &str) -> Result<()> {
    let count = (!text.is_empty()).then(|| value(text, &context.monitor.variables)).transpose()?;
    let Selection { frames, note } = unwind(context, count)?;
    for (number, call) in frames {
        context.say(describe_frame(number, &call))?;
    }
    note.map_or(Ok(()), |note| context.say(note))
}

fn registers(context: &mut Context, text: &str) -> Result<()> {
    let mut rows = Vec::new();
    match text {
        "" | "all" => rows = values(context, text == "all")?,
        names => {
            for name in split(names)? {
                let value = register(context, name.trim_start_matches('$'))?;
                rows.push((name, value));
            }
        }
    }
    rows.iter().try_for_each(|(name, value)| {
        let digits: String = value.iter().rev().map(|byte| format!("{byte:02x}")).collect();
        context.say(format!("{name:<9} 0x{digits}"))
    })
}

fn complete_register(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    let names = values(context, true)?.into_iter().map(|(name, _)| name);
    tracker.offer(last_word(text), names.chain(["all", "pc", "sp"].map(String::from)));
    Ok(())
}

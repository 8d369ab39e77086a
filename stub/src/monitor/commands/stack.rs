//! `backtrace` and `registers`.

use anyhow::{Context as _, Result};

use super::symbols::describe_code;
use crate::monitor::context::Context;
use crate::monitor::language::arguments::{last_word, split};
use crate::monitor::language::completion::{Completer, Tracker};
use crate::monitor::language::numbers::value;
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::table::address;
use crate::monitor::language::text::{decode, printable};
use crate::symbols::Frame;

/// Even with `backtrace limit unlimited`: signal frames can be made to form a circle.
const MAX_FRAMES: usize = 100_000;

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

pub struct Selection {
    /// With their numbers.
    pub frames: Vec<(usize, Frame)>,
    /// Why these are not all the frames.
    note: Option<String>,
}

pub fn unwind(context: &mut Context, count: Option<i64>) -> Result<Selection> {
    let (registers, address_mask) = context.target.innermost_frame(context.stopped_thread()?)?;
    let setting = context.monitor.settings.max_frames.min(MAX_FRAMES);
    let (limit, kept) = match count.map(|count| (count < 0, count.unsigned_abs() as usize)) {
        None => (setting, usize::MAX),
        Some((false, innermost)) => (innermost.min(MAX_FRAMES), usize::MAX),
        Some((true, outermost)) => (MAX_FRAMES, outermost),
    };
    let stack = context.program()?.unwind(registers, address_mask, limit);
    let note = match stack.problem {
        Some(problem) => Some(format!("Backtrace stopped: {problem}.")),
        None if stack.is_cut && count.is_none() => {
            Some("(More frames follow: see \"show backtrace limit\".)".into())
        }
        None => stack.is_cut.then(|| "(More frames follow.)".into()),
    };
    let skipped = stack.frames.len().saturating_sub(kept);
    Ok(Selection { frames: stack.frames.into_iter().enumerate().skip(skipped).collect(), note })
}

pub fn describe_frame(context: &mut Context, number: usize, frame: &Frame) -> Result<String> {
    let (pc, program) = (frame.registers.pc, context.program()?);
    let place = if frame.is_signal {
        "<signal handler called>".into()
    } else {
        let name = describe_code(context, &program, frame.instruction(), pc);
        match (name, program.module_at(frame.instruction())) {
            (Some(name), Some(module)) => format!("{name} in {}", decode(module.name())),
            // Enough for `addr2line`, on a host that has the symbols.
            (None, Some(module)) => {
                format!("?? in {}+{:#x}", decode(module.name()), pc.wrapping_sub(module.bias))
            }
            (_, None) => "??".into(),
        }
    };
    let doubt = if frame.is_guess { " (by frame pointer)" } else { "" };
    Ok(format!("#{number:<2} {} {}{doubt}", address(pc), printable(&place)))
}

fn backtrace(context: &mut Context, text: &str) -> Result<()> {
    let count = (!text.is_empty()).then(|| value(text, &context.monitor.variables)).transpose()?;
    let Selection { frames, note } = unwind(context, count)?;
    for (number, frame) in frames {
        let line = describe_frame(context, number, &frame)?;
        context.say(line)?;
    }
    note.map_or(Ok(()), |note| context.say(note))
}

/// The selected frame's registers, each as a little-endian number.
fn values(context: &mut Context, all: bool) -> Result<Vec<(String, Vec<u8>)>> {
    match context.frame.as_ref().filter(|frame| !frame.is_innermost) {
        Some(Frame { registers, .. }) => Ok(registers
            .known()
            .map(|(name, value)| (name.into(), value.to_le_bytes().into()))
            .collect()),
        None => context.target.registers(context.stopped_thread()?, all),
    }
}

/// A register of the selected frame. `pc` and `sp` work on every CPU.
pub fn register(context: &mut Context, name: &str) -> Result<Vec<u8>> {
    let is_named =
        |each: &str| each == name || [("pc", "rip"), ("sp", "rsp")].contains(&(name, each));
    let found = values(context, true)?.into_iter().find(|(each, _)| is_named(each));
    let problem = || format!("There is no register \"{name}\" in this frame.");
    found.map(|(_, value)| value).with_context(problem)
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

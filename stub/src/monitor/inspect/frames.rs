//! The selected thread's frames.

use anyhow::Result;

use super::addresses::describe_code;
use crate::monitor::context::Context;
use crate::monitor::language::table::address;
use crate::monitor::language::text::{decode, printable};
use crate::symbols::Frame;

/// Even with `backtrace limit unlimited`: signal frames can be made to form a circle.
const MAX_FRAMES: usize = 100_000;

pub struct Selection {
    /// With their numbers.
    pub frames: Vec<(usize, Frame)>,
    /// Why these are not all the frames.
    pub note: Option<String>,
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

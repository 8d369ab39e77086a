//! The selected thread's frames.

use anyhow::Result;

use crate::monitor::context::Context;
use crate::monitor::language::text::{decode, printable};
use crate::symbols::{Call, Unwinder};

/// Even with `backtrace limit unlimited`: signal frames can be made to form a circle.
pub const MAX_FRAMES: usize = 100_000;

pub struct Selection {
    /// With their numbers.
    pub frames: Vec<(usize, Call)>,
    /// Why these are not all the frames.
    pub note: Option<String>,
}

pub fn unwind(context: &mut Context, count: Option<i64>) -> Result<Selection> {
    let registers = context.target.innermost_frame(context.stopped_thread()?)?;
    let setting = context.monitor.settings.max_frames.min(MAX_FRAMES);
    let (limit, kept) = match count.map(|count| (count < 0, count.unsigned_abs() as usize)) {
        None => (setting, usize::MAX),
        Some((false, innermost)) => (innermost.min(MAX_FRAMES), usize::MAX),
        Some((true, outermost)) => (MAX_FRAMES, outermost),
    };
    let program = context.program()?;
    let mut unwinder = Unwinder::new(&program, None, context.monitor.settings.shows_lines);
    let stack = unwinder.unwind(registers, limit, &mut context.progress());
    let note = match stack.problem {
        Some(problem) => Some(format!("Backtrace stopped: {problem}.")),
        None if stack.is_cut && count.is_none() => {
            Some("(More frames follow: see \"show backtrace limit\".)".into())
        }
        None => stack.is_cut.then(|| "(More frames follow.)".into()),
    };
    let skipped = stack.calls.len().saturating_sub(kept);
    Ok(Selection { frames: stack.calls.into_iter().enumerate().skip(skipped).collect(), note })
}

pub fn describe_frame(number: usize, call: &Call) -> String {
    printable(&decode(&call.describe(number)))
}

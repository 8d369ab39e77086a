//! What the user is told of how a breakpoint is kept, and of what would make it faster.

use super::costs::{Cost, Point};

/// Why each hit of a breakpoint stops the thread.
pub(super) enum Obstacle<'a> {
    /// The stub has no condition or filter for it.
    NothingToTest,
    SwitchedOff,
    NotHot {
        threshold: u32,
    },
    Refused(&'a str),
    /// It jumps, or will at the next false hit.
    None,
}

impl Obstacle<'_> {
    pub(super) fn reason(&self) -> Option<String> {
        Some(match self {
            Self::NothingToTest => return None,
            Self::SwitchedOff => "compiled-conditions is off".into(),
            Self::NotHot { threshold } => {
                format!("not compiled yet: that takes {threshold} false hits")
            }
            Self::Refused(reason) => format!("cannot be compiled: {reason}"),
            Self::None => "not compiled yet: waiting for more false hits".into(),
        })
    }
}

/// Hits that compiled code dismisses are not counted, since the threads would contend for the count.
pub(crate) fn hits(Cost { traps, reported, .. }: Cost) -> Option<String> {
    let noun = if traps == 1 { "hit" } else { "hits" };
    (traps > 0).then(|| format!("{traps} {noun} trapped, {reported} of them sent to the debugger"))
}

pub(super) fn advice(point: Point, cost: Cost, is_filtered: bool, obstacle: &Obstacle) -> String {
    let subject = match point {
        Point::Breakpoint(address) => format!("the breakpoint at {address:#x}"),
        Point::Watchpoint(address) => format!("the watchpoint on {address:#x}"),
    };
    let Cost { traps, reported, .. } = cost;
    let why = match (cost.is_mostly_the_clients(), point, obstacle) {
        (true, ..) if is_filtered => format!(
            "{reported} of its hits went to gdb, since they were true or only gdb could tell. \
             Putting a simple test first, as in `i > 5 && ...`, would spare gdb the rest."
        ),
        (true, ..) => format!(
            "{reported} of its hits went to the debugger. If they were not wanted, source the script \
             from `ferrule gdb-script`, which lets the stub test strings, floats, convenience \
             variables, threads, ignore counts and watchpoints' conditions in C and C++."
        ),
        (false, Point::Watchpoint(_), _) => format!(
            "each of {traps} writes stopped the thread. A breakpoint with the same condition, where \
             the value is written, would not."
        ),
        (false, _, Obstacle::SwitchedOff) => {
            format!(
                "each of {traps} hits stopped the thread. `monitor set compiled-conditions on` would avoid that."
            )
        }
        (false, _, Obstacle::NotHot { threshold }) => format!(
            "each of {traps} hits stopped the thread. Set `compile-threshold` below {threshold} to have it compiled."
        ),
        (false, _, Obstacle::Refused(reason)) => format!(
            "each of {traps} hits stopped the thread, and the condition cannot be compiled: {reason}. \
             Another line, or a simpler condition, may do better."
        ),
        (false, _, Obstacle::NothingToTest | Obstacle::None) => {
            format!(
                "{traps} hits stopped the thread for the stub to act. A condition that is false more often would help."
            )
        }
    };
    format!("Ferrule: {subject} has cost over a second: {why}\n")
}

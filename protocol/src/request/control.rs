//! Requests that start, resume, stop and end programs.

use std::ops::Range;

use crate::cursor::{Cursor, Malformed, Parsed};
use crate::{ThreadPattern, WireSignal};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Motion {
    Continue,
    Step,
    /// Step for as long as the pc is in this range.
    StepWithin(Range<u64>),
    Stop,
}

/// One part of a `vCont`. A thread obeys the first that matches it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Action {
    pub motion: Motion,
    pub signal: WireSignal,
    pub threads: ThreadPattern,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Control {
    /// `?`
    Status,
    /// `!`
    Extended,
    /// `vCont?`
    ResumeActions,
    /// `vCont`
    Resume(Vec<Action>),
    /// `c`, `C`, `s` and `S`, which act on the thread chosen by `Hc`.
    ResumeChosen {
        motion: Motion,
        signal: WireSignal,
        from: Option<u64>,
    },
    /// `vCtrlC`
    Interrupt,
    /// `vStopped`
    NextStop,
    /// `vRun`. An empty program means the last one.
    Run {
        program: Vec<u8>,
        arguments: Vec<Vec<u8>>,
    },
    /// `R`
    Restart,
    Attach(i32),
    Detach(Option<i32>),
    /// `vKill`
    Kill(i32),
    /// `k`
    KillAll,
    /// `qAttached`
    WasAttached(Option<i32>),
    NonStop(bool),
    PassSignals(Vec<WireSignal>),
    ProgramSignals(Vec<WireSignal>),
}

impl Control {
    pub(super) fn parse(name: &str, fields: &mut Cursor) -> Parsed<Option<Self>> {
        Ok(Some(match name {
            "?" => Self::Status,
            "!" => Self::Extended,
            "vCont?" => Self::ResumeActions,
            "vCont" if fields.is_empty() => return Err(Malformed::Expected("an action")),
            "vCont" => Self::Resume(fields.list(action)?),
            "c" | "s" | "C" | "S" => {
                let (motion, signal) = motion(name.as_bytes().first().copied(), fields)?;
                fields.eat(";");
                let from = if fields.is_empty() { None } else { Some(fields.number()?) };
                Self::ResumeChosen { motion, signal, from }
            }
            "vCtrlC" => Self::Interrupt,
            "vStopped" => Self::NextStop,
            "vRun" => Self::Run {
                program: fields.expect(';')?.hex()?,
                arguments: fields.list(Cursor::hex)?,
            },
            "R" => {
                fields.rest();
                Self::Restart
            }
            "vAttach" => Self::Attach(fields.expect(';')?.number()?),
            "D" => Self::Detach(fields.eat(";").then(|| fields.number()).transpose()?),
            "vKill" => Self::Kill(fields.expect(';')?.number()?),
            "k" => Self::KillAll,
            "qAttached" => Self::WasAttached(fields.eat(":").then(|| fields.number()).transpose()?),
            "QNonStop" => Self::NonStop(fields.expect(':')?.flag()?),
            "QPassSignals" => Self::PassSignals(signals(fields)?),
            "QProgramSignals" => Self::ProgramSignals(signals(fields)?),
            _ => return Ok(None),
        }))
    }
}

fn action(fields: &mut Cursor) -> Parsed<Action> {
    let (motion, signal) = motion(fields.byte(), fields)?;
    Ok(Action { motion, signal, threads: ThreadPattern::parse_optional(fields)? })
}

fn motion(letter: Option<u8>, fields: &mut Cursor) -> Parsed<(Motion, WireSignal)> {
    let motion = match letter {
        Some(b'c' | b'C') => Motion::Continue,
        Some(b's' | b'S') => Motion::Step,
        Some(b't') => Motion::Stop,
        Some(b'r') => fields.span().map(|(start, end)| Motion::StepWithin(start..end))?,
        _ => return Err(Malformed::Expected("one of the actions c, C, s, S, t and r")),
    };
    Ok((motion, WireSignal(if matches!(letter, Some(b'C' | b'S')) { fields.number()? } else { 0 })))
}

fn signals(fields: &mut Cursor) -> Parsed<Vec<WireSignal>> {
    fields.expect(':')?;
    let mut signals = Vec::new();
    while !fields.is_empty() {
        signals.push(WireSignal(fields.number()?));
        fields.eat(";");
    }
    Ok(signals)
}

//! Ferrule's own requests, with which its gdb script has the stub filter hits.

use crate::cursor::{Cursor, Malformed, Parsed};

#[derive(Debug, PartialEq, Eq)]
pub enum Filtering {
    /// `Qferrule.Filters:PID,NEW[;FILTER]...`, where `NEW` says that the user has just resumed.
    Replace { pid: i32, is_new_command: bool, filters: Vec<Filter> },
    /// `Qferrule.Unfilter`, which has no reply, so that it can be sent while the program runs.
    Cancel,
    /// `Qferrule.Skip:COUNTER,HITS`
    Skip { counter: u32, hits: u32 },
    /// `qferrule.ThreadLocal:PID,ADDRESS,OFFSET`, with any address in a library, or 0.
    ThreadLocal { pid: i32, module: u64, offset: u64 },
}

/// `BADDRESS,[TRIAL],BYTECODE`, the same with `O`, or `WADDRESS,LENGTH,[TRIAL],BYTECODE`
#[derive(Debug, PartialEq, Eq)]
pub struct Filter {
    pub address: u64,
    /// How many bytes are watched. `None` for a breakpoint.
    pub length: Option<u64>,
    /// The thread whose next hit is to pass whatever the bytecode says, or 0 for any.
    pub trial: Option<i32>,
    /// `O`: the conditions that came with the breakpoint are wrong, and count as true.
    pub overrides: bool,
    pub code: Vec<u8>,
}

impl Filtering {
    pub(super) fn parse(name: &str, fields: &mut Cursor) -> Parsed<Option<Self>> {
        Ok(Some(match name {
            "Qferrule.Filters" => Self::Replace {
                pid: fields.expect(':')?.number()?,
                is_new_command: fields.expect(',')?.flag()?,
                filters: fields.list(Filter::parse)?,
            },
            "Qferrule.Unfilter" => Self::Cancel,
            "Qferrule.Skip" => Self::Skip {
                counter: fields.expect(':')?.number()?,
                hits: fields.expect(',')?.number()?,
            },
            "qferrule.ThreadLocal" => Self::ThreadLocal {
                pid: fields.expect(':')?.number()?,
                module: fields.expect(',')?.number()?,
                offset: fields.expect(',')?.number()?,
            },
            _ => return Ok(None),
        }))
    }
}

impl Filter {
    fn parse(fields: &mut Cursor) -> Parsed<Self> {
        let kind = fields.byte();
        let (address, length) = match kind {
            Some(b'B' | b'O') => (fields.number()?, None),
            Some(b'W') => fields.span().map(|(address, length)| (address, Some(length)))?,
            _ => return Err(Malformed::Expected("B, O or W")),
        };
        let has_trial = !fields.expect(',')?.0.starts_with(b",");
        let trial = has_trial.then(|| fields.number()).transpose()?;
        let overrides = kind == Some(b'O');
        Ok(Self { address, length, trial, overrides, code: fields.expect(',')?.hex()? })
    }
}

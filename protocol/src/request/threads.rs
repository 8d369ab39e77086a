//! Requests that choose, list and describe threads.

use crate::ThreadPattern;
use crate::cursor::{Cursor, Malformed, Parsed};

#[derive(Debug, PartialEq, Eq)]
pub enum Threads {
    /// `Hg`: the thread that registers and memory come from.
    Select(ThreadPattern),
    /// `Hc`: the thread that `c` and `s` resume.
    SelectForResume(ThreadPattern),
    /// `T`
    IsAlive(ThreadPattern),
    /// `qC`
    Current,
    /// `qfThreadInfo`
    ListFirst,
    /// `qsThreadInfo`
    ListNext,
    /// `QThreadEvents`
    Events(bool),
    /// `QThreadOptions`. A thread takes the last that matches it.
    Options(Vec<(u32, ThreadPattern)>),
    /// `qGetTLSAddr`
    LocalAddress { thread: ThreadPattern, offset: u64, link_map: u64 },
}

impl Threads {
    pub const OPTION_CLONE: u32 = 1;
    pub const OPTION_EXIT: u32 = 2;

    pub(super) fn parse(name: &str, fields: &mut Cursor) -> Parsed<Option<Self>> {
        Ok(Some(match name {
            "H" => match fields.byte() {
                Some(b'g') => Self::Select(ThreadPattern::parse(fields)?),
                Some(b'c') => Self::SelectForResume(ThreadPattern::parse(fields)?),
                _ => return Err(Malformed::Expected("Hg or Hc")),
            },
            "T" => Self::IsAlive(ThreadPattern::parse(fields)?),
            "qC" => Self::Current,
            "qfThreadInfo" => Self::ListFirst,
            "qsThreadInfo" => Self::ListNext,
            "QThreadEvents" => Self::Events(fields.expect(':')?.flag()?),
            "QThreadOptions" => Self::Options(
                fields.list(|item| Ok((item.number()?, ThreadPattern::parse_optional(item)?)))?,
            ),
            "qGetTLSAddr" => {
                let thread = ThreadPattern::parse(fields.expect(':')?)?;
                let (offset, link_map) = fields.expect(',')?.span()?;
                Self::LocalAddress { thread, offset, link_map }
            }
            _ => return Ok(None),
        }))
    }
}

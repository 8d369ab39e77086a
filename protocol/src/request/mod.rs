//! Requests from the client, one file for each family.

mod control;
mod data;
mod filter;
mod lldb;
mod query;
mod threads;
pub mod trace;

pub use control::{Action, Control, Motion};
pub use data::{Backend, BreakpointTail, Data};
pub use filter::{Filter, Filtering};
pub use lldb::Lldb;
pub use query::Query;
pub use threads::Threads;

use crate::cursor::{Cursor, Malformed};

#[derive(Debug, PartialEq, Eq)]
pub enum Request<'a> {
    Control(Control),
    Threads(Threads),
    Data(Data<'a>),
    Backend(Backend),
    Query(Query<'a>),
    Trace(trace::Trace),
    Filtering(Filtering),
    Unknown,
}

impl<'a> Request<'a> {
    /// Reads a packet's body. Names match whole, so `qCRC` is never taken for `qC`.
    pub fn parse(body: &'a [u8]) -> Result<Self, Malformed> {
        let mut cursor = Cursor(body);
        let name = match body.first() {
            None => return Ok(Self::Unknown),
            Some(b'q' | b'Q' | b'v' | b'j') => cursor.take_while(|byte| !b":,;".contains(&byte)),
            Some(_) => cursor.0.split_off(..1).unwrap_or_default(),
        };
        let (name, fields) = (str::from_utf8(name).unwrap_or_default(), &mut cursor);
        let request = if let Some(control) = Control::parse(name, fields)? {
            Self::Control(control)
        } else if let Some(request) = data::parse(name, fields)? {
            request
        } else if let Some(threads) = Threads::parse(name, fields)? {
            Self::Threads(threads)
        } else if let Some(query) = Query::parse(name, fields)? {
            Self::Query(query)
        } else if let Some(trace) = trace::Trace::parse(name, fields)? {
            Self::Trace(trace)
        } else if let Some(filtering) = Filtering::parse(name, fields)? {
            Self::Filtering(filtering)
        } else {
            return Ok(Self::Unknown);
        };
        if cursor.is_empty() {
            Ok(request)
        } else {
            Err(Malformed::Expected("the end of the packet"))
        }
    }
}

#[cfg(test)]
mod tests;

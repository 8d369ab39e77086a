//! Thread ids, with and without the multiprocess extension.

use crate::cursor::{Cursor, Parsed};

/// One thread.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ThreadId {
    pub pid: i32,
    pub tid: i32,
}

impl ThreadId {
    pub fn encode(self, multiprocess: bool) -> String {
        let Self { pid, tid } = self;
        if multiprocess { format!("p{pid:x}.{tid:x}") } else { format!("{tid:x}") }
    }
}

/// The threads that a request names. `None` stands for both "any" (0) and "all" (-1).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ThreadPattern {
    pub pid: Option<i32>,
    pub tid: Option<i32>,
}

impl ThreadPattern {
    pub fn matches(self, thread: ThreadId) -> bool {
        self.pid.is_none_or(|pid| pid == thread.pid) && self.tid.is_none_or(|tid| tid == thread.tid)
    }

    pub(crate) fn parse(cursor: &mut Cursor) -> Parsed<Self> {
        fn part(cursor: &mut Cursor) -> Parsed<Option<i32>> {
            Ok(if cursor.eat("-1") { None } else { Some(cursor.number()?).filter(|&id| id != 0) })
        }
        if !cursor.eat("p") {
            return Ok(Self { pid: None, tid: part(cursor)? });
        }
        Ok(Self { pid: part(cursor)?, tid: if cursor.eat(".") { part(cursor)? } else { None } })
    }

    /// An optional `:THREAD`; without one, every thread.
    pub(crate) fn parse_optional(cursor: &mut Cursor) -> Parsed<Self> {
        if cursor.eat(":") { Self::parse(cursor) } else { Ok(Self::default()) }
    }
}

impl From<ThreadId> for ThreadPattern {
    fn from(thread: ThreadId) -> Self {
        Self { pid: Some(thread.pid), tid: Some(thread.tid) }
    }
}

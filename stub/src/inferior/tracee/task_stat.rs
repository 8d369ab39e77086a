//! One thread's line in /proc.

use std::io::Read;

use crate::inferior::Tid;

pub(crate) struct TaskStat {
    pub(crate) name: Vec<u8>,
    /// As `ps` shows it.
    pub(crate) state: u8,
    /// The processor that it last ran on.
    pub(crate) core: Option<u32>,
}

impl TaskStat {
    pub(crate) fn of(tid: Tid) -> Option<Self> {
        // /proc/TID/stat would add up the times of every thread in the process.
        let mut file = std::fs::File::open(tid.proc(&format!("task/{}/stat", tid.0))).ok()?;
        let mut stat = [0; 1024];
        let count = file.read(&mut stat).ok()?;
        Self::parse(&stat[..count])
    }

    /// The name may hold any byte, brackets too.
    fn parse(stat: &[u8]) -> Option<Self> {
        const PROCESSOR_AFTER_STATE: usize = 35;
        let (open, close) = (memchr::memchr(b'(', stat)?, memchr::memrchr(b')', stat)?);
        let mut fields = str::from_utf8(&stat[close + 1..]).ok()?.split_ascii_whitespace();
        Some(Self {
            name: stat.get(open + 1..close)?.to_vec(),
            state: fields.next()?.bytes().next()?,
            core: fields.nth(PROCESSOR_AFTER_STATE).and_then(|core| core.parse().ok()),
        })
    }
}

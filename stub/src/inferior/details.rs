//! What a list of threads shows of each.

use std::io::Read;

use super::{Engine, Tid};

#[derive(Clone, Default)]
pub(crate) struct Details {
    pub(crate) name: Option<Vec<u8>>,
    /// The processor that it last ran on.
    pub(crate) core: Option<u32>,
    /// Its `pthread_t`.
    pub(crate) handle: Option<u64>,
}

impl Engine {
    pub(crate) fn details(&mut self, tid: Tid) -> Details {
        // /proc/TID/stat would add up the times of every thread in the process.
        let path = tid.proc(&format!("task/{}/stat", tid.0));
        let mut stat = [0; 1024];
        let count =
            std::fs::File::open(path).and_then(|mut file| file.read(&mut stat)).unwrap_or(0);
        let (name, core) = parse_stat(&stat[..count]).unzip();
        Details { name, core: core.flatten(), handle: self.thread_handle(tid) }
    }
}

/// The name and the processor. The name may hold any byte, brackets too.
fn parse_stat(stat: &[u8]) -> Option<(Vec<u8>, Option<u32>)> {
    const PROCESSOR_AFTER_NAME: usize = 36;
    let (open, close) = (memchr::memchr(b'(', stat)?, memchr::memrchr(b')', stat)?);
    let core =
        str::from_utf8(&stat[close + 1..]).ok()?.split_ascii_whitespace().nth(PROCESSOR_AFTER_NAME);
    Some((stat.get(open + 1..close)?.to_vec(), core.and_then(|core| core.parse().ok())))
}

//! Runs a filter against a stopped thread.

use ferrule_protocol::agent::{Host, Program};

use super::Counters;
use crate::inferior::Tid;
use crate::inferior::points::Subject;
use crate::inferior::tracee::thread_pointer;

pub(super) fn is_false(
    program: &Program,
    subject: &mut Subject,
    tid: Tid,
    counters: &Counters,
) -> bool {
    program.run(&mut Judge { subject, tid, counters }) == Ok(Some(0))
}

/// It can read, and count skipped hits, and nothing else.
struct Judge<'a, 'b> {
    subject: &'a mut Subject<'b>,
    tid: Tid,
    counters: &'a Counters,
}

impl Host for Judge<'_, '_> {
    fn register(&mut self, number: u16) -> Option<u64> {
        let bytes = self.subject.registers.read(self.subject.layout, number.into()).ok()?;
        Some(bytes.iter().take(8).rfold(0, |word, &byte| word << 8 | u64::from(byte)))
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        self.subject.read(address, buffer)
    }

    fn variable(&mut self, _: u16) -> Option<i64> {
        None
    }

    fn set_variable(&mut self, _: u16, _: i64) {}

    fn collect_memory(&mut self, _: u64, _: u64) -> bool {
        false
    }

    fn collect_variable(&mut self, _: u16) {}

    fn print(&mut self, _: &[u8]) {}

    fn thread_id(&mut self) -> Option<u32> {
        Some(self.tid.0 as u32)
    }

    fn thread_pointer(&mut self) -> Option<u64> {
        thread_pointer(self.tid, self.subject.memory.abi())
    }

    fn vector(&mut self, index: u8) -> Option<u64> {
        let names = ["xmm", "v", "z"].map(|family| format!("{family}{index}"));
        let mut registers = self.subject.layout.registers().iter();
        let number = registers.position(|register| names.contains(&register.name))?;
        self.register(number as u16)
    }

    fn skip(&mut self, counter: u32) -> bool {
        self.counters.take_one(counter)
    }
}

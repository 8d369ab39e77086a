//! Running agent expressions against a stopped thread.

use ferrule_protocol::agent::{Host, Program, RunError};
use tracing::debug;

use super::trace::Frame;
use super::{Engine, Pid, Tid};

/// How much output of breakpoint commands may wait for the session.
const MAX_PRINTED: usize = 1 << 20;

pub(super) struct Evaluation<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) tid: Tid,
    /// Where a tracepoint's actions put what they collect.
    pub(super) frame: Option<&'a mut Frame>,
}

impl Evaluation<'_> {
    fn pid(&self) -> Option<Pid> {
        Some(self.engine.thread(self.tid).ok()?.pid)
    }
}

impl Host for Evaluation<'_> {
    fn register(&mut self, number: u16) -> Option<u64> {
        let bytes = self.engine.read_register(self.tid, number.into()).ok()?;
        let mut word = [0; 8];
        word.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        Some(u64::from_le_bytes(word))
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let wanted = buffer.len();
        self.pid().and_then(|pid| self.engine.read_memory(pid, address, buffer).ok())
            == Some(wanted)
    }

    fn variable(&mut self, id: u16) -> Option<i64> {
        self.engine.tracer.variable(id)
    }

    fn set_variable(&mut self, id: u16, value: i64) {
        self.engine.tracer.set_variable(id, value);
    }

    fn collect_memory(&mut self, address: u64, length: u64) -> bool {
        let space = self.pid().and_then(|pid| self.engine.space(pid).ok());
        if let (Some(frame), Some(space)) = (&mut self.frame, space) {
            frame.add_memory(&space.memory, address, length, self.engine.tracer.buffer.capacity());
        }
        // What cannot be read is shown as unavailable. That need not end the experiment.
        true
    }

    fn collect_variable(&mut self, id: u16) {
        if let (Some(value), Some(frame)) = (self.variable(id), &mut self.frame) {
            frame.add_variable(id, value);
        }
    }

    fn print(&mut self, text: &[u8]) {
        if self.engine.printed.len() < MAX_PRINTED {
            self.engine.printed.extend_from_slice(text);
        }
    }
}

impl Engine {
    /// Whether there are no conditions, or any of them is true.
    pub(super) fn judge(&mut self, tid: Tid, conditions: &[Program]) -> Result<bool, RunError> {
        for condition in conditions {
            if condition.run(&mut Evaluation { engine: self, tid, frame: None })? != Some(0) {
                return Ok(true);
            }
        }
        Ok(conditions.is_empty())
    }

    pub(super) fn run_commands(&mut self, tid: Tid, commands: &[Program]) {
        for command in commands {
            if let Err(error) = command.run(&mut Evaluation { engine: self, tid, frame: None }) {
                debug!("a breakpoint command failed: {error}");
            }
        }
    }
}

//! Running agent expressions against a stopped thread.

use ferrule_arch::Layout;
use ferrule_protocol::agent::{Host, Program, RunError};
use tracing::debug;

use super::trace::{Frame, Tracer};
use crate::inferior::space::Memory;
use crate::inferior::tracee::Registers;

/// How much output of breakpoint commands may wait for the session.
const MAX_PRINTED: usize = 1 << 20;

pub(crate) const MAX_READS: usize = 1024;

/// A stopped thread, as an expression sees it.
pub(crate) struct Subject<'a> {
    pub(crate) registers: &'a mut Registers,
    pub(crate) layout: &'a Layout,
    pub(crate) memory: &'a Memory,
    /// What breakpoint commands have printed.
    pub(crate) printed: &'a mut Vec<u8>,
    /// What has been read, and where, up to [`MAX_READS`] times.
    pub(crate) reads: Vec<(u64, Vec<u8>)>,
}

impl Subject<'_> {
    pub(crate) fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let is_whole = self.memory.read(address, buffer) == buffer.len();
        if is_whole && self.reads.len() < MAX_READS {
            self.reads.push((address, buffer.to_vec()));
        }
        is_whole
    }
}

pub(crate) struct Evaluation<'a, 'b> {
    subject: &'a mut Subject<'b>,
    /// It has the state variables.
    tracer: &'a mut Tracer,
    /// Where a tracepoint's actions put what they collect.
    frame: Option<&'a mut Frame>,
}

impl<'a, 'b> Evaluation<'a, 'b> {
    pub(crate) fn new(subject: &'a mut Subject<'b>, tracer: &'a mut Tracer) -> Self {
        Self { subject, tracer, frame: None }
    }

    pub(super) fn collecting_into(self, frame: &'a mut Frame) -> Self {
        Self { frame: Some(frame), ..self }
    }

    /// Whether there are no conditions, or any of them is true.
    pub(crate) fn judge(&mut self, conditions: &[Program]) -> Result<bool, RunError> {
        for condition in conditions {
            if condition.run(self)? != Some(0) {
                return Ok(true);
            }
        }
        Ok(conditions.is_empty())
    }

    pub(crate) fn run_commands(&mut self, commands: &[Program]) {
        for command in commands {
            if let Err(error) = command.run(self) {
                debug!("a breakpoint command failed: {error}");
            }
        }
    }
}

impl Host for Evaluation<'_, '_> {
    fn register(&mut self, number: u16) -> Option<u64> {
        let bytes = self.subject.registers.read(self.subject.layout, number.into()).ok()?;
        let mut word = [0; 8];
        word.get_mut(..bytes.len())?.copy_from_slice(&bytes);
        Some(u64::from_le_bytes(word))
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        self.subject.read(address, buffer)
    }

    fn variable(&mut self, id: u16) -> Option<i64> {
        self.tracer.variable(id)
    }

    fn set_variable(&mut self, id: u16, value: i64) {
        self.tracer.set_variable(id, value);
    }

    fn collect_memory(&mut self, address: u64, length: u64) -> bool {
        if let Some(frame) = &mut self.frame {
            frame.add_memory(self.subject.memory, address, length, self.tracer.buffer.capacity());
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
        if self.subject.printed.len() < MAX_PRINTED {
            self.subject.printed.extend_from_slice(text);
        }
    }
}

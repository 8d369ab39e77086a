//! The memory that a client sees: its selected process's, or a trace frame's in the place of that.

use ferrule_protocol::encoding::escaped_prefix;

use super::Outcome;
use super::frames::Frames;
use super::selection::Selection;
use crate::inferior::trace::Frame;
use crate::inferior::{Engine, Error};

pub(super) struct View<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) selection: &'a Selection,
    pub(super) frames: &'a Frames,
}

impl View<'_> {
    /// Says how many bytes there were.
    pub(super) fn read(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        match self.frames.selected() {
            Some(frame) => self.read_frame(frame, address, buffer),
            None => Ok(self.engine.process(self.selection.pid()?).read_memory(address, buffer)?),
        }
    }

    /// Reads as much as fits in a binary reply.
    pub(super) fn read_for_packet(
        &self,
        address: u64,
        length: u64,
        packet_size: usize,
    ) -> Outcome<Vec<u8>> {
        let room = packet_size - 1;
        let mut bytes = vec![0; room.min(length as usize)];
        let count = self.read(address, &mut bytes)?;
        bytes.truncate(escaped_prefix(&bytes[..count], room));
        Ok(bytes)
    }

    pub(super) fn write(&mut self, address: u64, bytes: &[u8]) -> Outcome<()> {
        self.frames.require_live_program()?;
        Ok(self.engine.memory(self.selection.pid()?).write(address, bytes)?)
    }

    fn read_frame(&self, frame: &Frame, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        if let Some(collected) = frame.memory_at(address) {
            let count = collected.len().min(buffer.len());
            buffer[..count].copy_from_slice(&collected[..count]);
            return Ok(count);
        }
        let engine = &*self.engine;
        let declared = engine.tracer.read_only.iter().find(|range| range.contains(&address));
        // gdb declares a PIE's sections at their addresses in the file, and leaves libraries out.
        // Where it cannot read the code, its AArch64 unwinder puts locals in the wrong place.
        let constant = declared.cloned().or_else(|| {
            let mut mappings =
                engine.process(self.selection.pid().ok()?).mappings().ok()?.into_iter();
            mappings.find(|m| m.range.contains(&address) && m.is_fixed_code()).map(|m| m.range)
        });
        let count =
            buffer.len().min((constant.ok_or(Error::Memory(address))?.end - address) as usize);
        Ok(engine.process(self.selection.pid()?).read_memory(address, &mut buffer[..count])?)
    }
}

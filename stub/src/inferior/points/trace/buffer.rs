//! Trace frames, and the buffer that holds them. Sizes are those of gdb's trace file format.

use std::collections::VecDeque;

use crate::inferior::space::Memory;
use crate::inferior::{Error, Result};

const DEFAULT_CAPACITY: usize = 5 << 20;
const MAX_CAPACITY: usize = 1 << 30;
const FRAME_HEADER: usize = 2 + 4;
const MEMORY_HEADER: usize = 1 + 8 + 2;
const VARIABLE_BLOCK: usize = 1 + 4 + 8;

pub(crate) struct Frame {
    pub(crate) tracepoint: u16,
    pub(crate) pc: u64,
    /// Every register, in order.
    pub(crate) registers: Option<Vec<u8>>,
    pub(crate) memory: Vec<(u64, Vec<u8>)>,
    pub(crate) variables: Vec<(u16, i64)>,
    size: usize,
}

impl Frame {
    pub(super) fn new(tracepoint: u16, pc: u64) -> Self {
        Self {
            tracepoint,
            pc,
            registers: None,
            memory: Vec::new(),
            variables: Vec::new(),
            size: FRAME_HEADER,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn add_registers(&mut self, registers: Vec<u8>) {
        self.size += 1 + registers.len();
        self.registers = Some(registers);
    }

    /// Adds what can be read of a span, stopping once the frame has outgrown `capacity`.
    pub(crate) fn add_memory(
        &mut self,
        memory: &Memory,
        address: u64,
        length: u64,
        capacity: usize,
    ) {
        let mut done = 0;
        while done < length && self.size <= capacity {
            let at = address.wrapping_add(done);
            let bytes = memory.read_some(at, (length - done).min(u16::MAX.into()) as usize);
            if bytes.is_empty() {
                return;
            }
            done += bytes.len() as u64;
            self.size += MEMORY_HEADER + bytes.len();
            self.memory.push((at, bytes));
        }
    }

    pub(crate) fn add_variable(&mut self, number: u16, value: i64) {
        self.size += VARIABLE_BLOCK;
        self.variables.push((number, value));
    }

    /// The collected bytes from `address` to the end of the block that holds it.
    pub(crate) fn memory_at(&self, address: u64) -> Option<&[u8]> {
        let mut rests = self
            .memory
            .iter()
            .filter_map(|(start, bytes)| bytes.get(address.checked_sub(*start)? as usize..));
        rests.find(|rest| !rest.is_empty())
    }

    /// Appends the frame as a trace file has it, with `register_bytes` of its registers.
    fn encode(&self, out: &mut Vec<u8>, register_bytes: usize) {
        let mut blocks = Vec::new();
        if let Some(registers) = &self.registers {
            blocks.push(b'R');
            blocks.extend(registers.iter().take(register_bytes));
        }
        for (address, bytes) in &self.memory {
            blocks.extend(
                [b"M", &address.to_ne_bytes()[..], &(bytes.len() as u16).to_ne_bytes(), bytes]
                    .concat(),
            );
        }
        for &(number, value) in &self.variables {
            blocks.extend(
                [b"V", &u32::from(number).to_ne_bytes()[..], &value.to_ne_bytes()].concat(),
            );
        }
        out.extend(self.tracepoint.to_ne_bytes());
        out.extend((blocks.len() as u32).to_ne_bytes());
        out.extend(blocks);
    }
}

pub(crate) struct Buffer {
    frames: VecDeque<Frame>,
    capacity: usize,
    used: usize,
    /// When it is full, the oldest frames make way.
    pub(crate) circular: bool,
    /// How many frames were ever added, those since dropped included.
    pub(crate) created: u64,
}

impl Default for Buffer {
    fn default() -> Self {
        Self {
            frames: VecDeque::new(),
            capacity: DEFAULT_CAPACITY,
            used: 0,
            circular: false,
            created: 0,
        }
    }
}

impl Buffer {
    pub(crate) fn frames(&self) -> &VecDeque<Frame> {
        &self.frames
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn free(&self) -> usize {
        self.capacity - self.used
    }

    /// Sets the capacity. A change empties the buffer.
    pub(crate) fn resize(&mut self, capacity: Option<u64>) -> Result<()> {
        let capacity = capacity.map_or(DEFAULT_CAPACITY, |capacity| capacity as usize);
        if capacity > MAX_CAPACITY {
            return Err(Error::Limit { what: "bytes of trace buffer", limit: MAX_CAPACITY });
        }
        if std::mem::replace(&mut self.capacity, capacity) != capacity {
            self.clear();
        }
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        (self.frames, self.used, self.created) = Default::default();
    }

    /// Adds a frame, and says whether there was room.
    pub(super) fn push(&mut self, frame: Frame) -> bool {
        if frame.size > if self.circular { self.capacity } else { self.free() } {
            return false;
        }
        while frame.size > self.free()
            && let Some(oldest) = self.frames.pop_front()
        {
            self.used -= oldest.size;
        }
        self.used += frame.size;
        self.created += 1;
        self.frames.push_back(frame);
        true
    }

    /// Every frame, as a trace file has them.
    pub(crate) fn encode(&self, register_bytes: usize) -> Vec<u8> {
        let mut out = Vec::new();
        self.frames.iter().for_each(|frame| frame.encode(&mut out, register_bytes));
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_circular_buffer_drops_its_oldest_frames() {
        for (circular, kept) in [(false, [1, 2]), (true, [3, 4])] {
            let mut buffer = Buffer { circular, ..Buffer::default() };
            buffer.resize(Some(2 * FRAME_HEADER as u64 + 1)).unwrap();
            let added = (1..=4).filter(|&number| buffer.push(Frame::new(number, 0))).count();
            assert_eq!(added, if circular { 4 } else { 2 });
            assert!(buffer.frames().iter().map(|frame| frame.tracepoint).eq(kept));
            assert_eq!(buffer.encode(0).len(), buffer.capacity() - buffer.free());
        }
    }
}

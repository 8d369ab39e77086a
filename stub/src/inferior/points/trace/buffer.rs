//! The trace buffer: frames end to end in one ring of bytes, so that it costs what its size says.

use std::cell::Cell;
use std::collections::VecDeque;

use super::frame::{Frame, HEADER};
use crate::inferior::{Error, Result};

const DEFAULT_CAPACITY: usize = 5 << 20;
const MAX_CAPACITY: usize = 1 << 30;

/// Where a frame starts, by two measures. Clients go through frames in order, so the last is kept.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// Its number, or its offset in a trace file.
    key: usize,
    offset: usize,
}

pub(crate) struct Buffer {
    bytes: VecDeque<u8>,
    count: usize,
    capacity: usize,
    by_number: Cell<Mark>,
    by_file_offset: Cell<Mark>,
    /// When it is full, the oldest frames make way.
    pub(crate) circular: bool,
    /// How many frames were ever added, those since dropped included.
    pub(crate) created: u64,
}

impl Default for Buffer {
    fn default() -> Self {
        Self::new(DEFAULT_CAPACITY, false)
    }
}

impl Buffer {
    fn new(capacity: usize, circular: bool) -> Self {
        let (bytes, by_number, by_file_offset) = Default::default();
        Self { bytes, count: 0, capacity, by_number, by_file_offset, circular, created: 0 }
    }

    pub(crate) fn frame_count(&self) -> usize {
        self.count
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn free(&self) -> usize {
        self.capacity - self.bytes.len()
    }

    /// Sets the capacity. A change empties the buffer.
    pub(crate) fn resize(&mut self, capacity: Option<u64>) -> Result<()> {
        let capacity = capacity.map_or(DEFAULT_CAPACITY, |capacity| capacity as usize);
        if capacity > MAX_CAPACITY {
            return Err(Error::Limit { what: "bytes of trace buffer", limit: MAX_CAPACITY });
        }
        if self.capacity != capacity {
            *self = Self::new(capacity, self.circular);
        }
        Ok(())
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new(self.capacity, self.circular);
    }

    /// Adds a frame, and says whether there was room.
    pub(super) fn push(&mut self, frame: &Frame) -> bool {
        let room = if self.circular { self.capacity } else { self.free() };
        // All of it is set aside at once, since growing would hold two copies. It is touched as it fills.
        if frame.size() > room || self.bytes.try_reserve_exact(self.free()).is_err() {
            return false;
        }
        while frame.size() > self.free()
            && let Some(oldest) = self.frame_at(0)
        {
            self.bytes.drain(..oldest.size());
            self.count -= 1;
            (self.by_number, self.by_file_offset) = Default::default();
        }
        self.bytes.extend(frame.tracepoint.to_ne_bytes());
        self.bytes.extend((frame.blocks.len() as u32).to_ne_bytes());
        self.bytes.extend(frame.pc.to_ne_bytes());
        self.bytes.extend(&frame.blocks);
        self.count += 1;
        self.created += 1;
        true
    }

    fn frame_at(&self, offset: usize) -> Option<Frame> {
        if offset + HEADER > self.bytes.len() {
            return None;
        }
        let length = u32::from_ne_bytes(self.field(offset + 2)) as usize;
        Some(Frame {
            tracepoint: u16::from_ne_bytes(self.field(offset)),
            pc: u64::from_ne_bytes(self.field(offset + 6)),
            blocks: self.bytes.range(offset + HEADER..offset + HEADER + length).copied().collect(),
        })
    }

    fn field<const N: usize>(&self, offset: usize) -> [u8; N] {
        std::array::from_fn(|index| self.bytes[offset + index])
    }

    /// The frames from number `first` on, with their numbers.
    pub(crate) fn frames_from(&self, first: usize) -> impl Iterator<Item = (usize, Frame)> {
        let mut next =
            Some(self.by_number.get()).filter(|mark| mark.key <= first).unwrap_or_default();
        let all = std::iter::from_fn(move || {
            let (mark, frame) = (next, self.frame_at(next.offset)?);
            self.by_number.set(mark);
            next = Mark { key: mark.key + 1, offset: mark.offset + frame.size() };
            Some((mark.key, frame))
        });
        all.skip_while(move |&(number, _)| number < first)
    }

    /// Up to `length` bytes of the frames as a trace file has them, from `start` on.
    pub(crate) fn read_file(&self, start: usize, length: usize, register_bytes: usize) -> Vec<u8> {
        let last = Some(self.by_file_offset.get());
        let (mut mark, mut out) =
            (last.filter(|it| it.key <= start).unwrap_or_default(), Vec::new());
        while out.len() < length
            && let Some(frame) = self.frame_at(mark.offset)
        {
            self.by_file_offset.set(mark);
            let encoded = frame.in_file(register_bytes);
            let wanted = encoded.iter().skip(start.saturating_sub(mark.key));
            out.extend(wanted.take(length - out.len()));
            mark = Mark { key: mark.key + encoded.len(), offset: mark.offset + frame.size() };
        }
        out
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn only_a_circular_buffer_drops_its_oldest_frames() {
        for (circular, kept) in [(false, [1, 2]), (true, [3, 4])] {
            let mut buffer = Buffer::new(2 * HEADER + 1, circular);
            let added = (1..=4).filter(|&number| buffer.push(&Frame::new(number, 0))).count();
            assert_eq!(added, if circular { 4 } else { 2 });
            assert!(buffer.frames_from(0).map(|(_, frame)| frame.tracepoint).eq(kept));
            // A trace file has no place for the pc.
            let used = buffer.read_file(0, usize::MAX, 0).len() + kept.len() * size_of::<u64>();
            assert_eq!(used, buffer.capacity() - buffer.free());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn frames_read_back_in_any_order_and_the_ring_never_outgrows_its_size(
            shapes in prop::collection::vec((0..9_usize, any::<i64>()), 1..30),
            reads in prop::collection::vec((0..200_usize, 1..40_usize), 1..9),
        ) {
            let mut buffer = Buffer::new(200, true);
            let frames: Vec<_> = shapes.iter().map(|&(registers, value)| {
                let mut frame = Frame::new(1, value as u64);
                frame.add_registers(&vec![7; registers]);
                frame.add_variable(3, value);
                frame
            }).collect();
            prop_assert!(frames.iter().all(|frame| buffer.push(frame)) && buffer.bytes.capacity() == 200);
            let kept = &frames[frames.len() - buffer.frame_count()..];
            let file: Vec<u8> = kept.iter().flat_map(|frame| frame.in_file(4)).collect();
            for (start, length) in reads {
                let number = start % kept.len();
                prop_assert_eq!(buffer.frames_from(number).next(), Some((number, kept[number].clone())));
                prop_assert!(buffer.read_file(start, length, 4).iter().eq(file.iter().skip(start).take(length)));
            }
        }
    }
}

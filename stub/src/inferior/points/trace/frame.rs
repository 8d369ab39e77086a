//! One trace frame. Its blocks are kept as gdb's trace files have them.

use crate::inferior::space::Memory;

/// The tracepoint's number, the length of the blocks, and the pc.
pub(super) const HEADER: usize = 2 + 4 + 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub(crate) tracepoint: u16,
    pub(crate) pc: u64,
    /// Unlike a trace file's, the block of registers starts with its length.
    pub(super) blocks: Vec<u8>,
}

enum Block<'a> {
    Registers(&'a [u8]),
    Memory(u64, &'a [u8]),
    Variable(u16, i64),
}

impl Frame {
    pub(super) fn new(tracepoint: u16, pc: u64) -> Self {
        Self { tracepoint, pc, blocks: Vec::new() }
    }

    /// The bytes of buffer that it takes.
    pub(super) fn size(&self) -> usize {
        HEADER + self.blocks.len()
    }

    pub(super) fn add_registers(&mut self, registers: &[u8]) {
        self.blocks.extend([b"R", &(registers.len() as u32).to_ne_bytes()[..], registers].concat());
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
        while done < length && self.size() <= capacity {
            let at = address.wrapping_add(done);
            let bytes = memory.read_some(at, (length - done).min(u16::MAX.into()) as usize);
            if bytes.is_empty() {
                return;
            }
            done += bytes.len() as u64;
            Block::Memory(at, &bytes).write(&mut self.blocks, 0);
        }
    }

    pub(crate) fn add_variable(&mut self, number: u16, value: i64) {
        Block::Variable(number, value).write(&mut self.blocks, 0);
    }

    fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        let mut rest = &self.blocks[..];
        std::iter::from_fn(move || Block::read(&mut rest))
    }

    /// Every register, in order.
    pub(crate) fn registers(&self) -> Option<&[u8]> {
        self.blocks()
            .find_map(|block| if let Block::Registers(all) = block { Some(all) } else { None })
    }

    pub(crate) fn memory(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.blocks().filter_map(|block| match block {
            Block::Memory(start, bytes) => Some((start, bytes)),
            _ => None,
        })
    }

    pub(crate) fn variables(&self) -> impl Iterator<Item = (u16, i64)> {
        self.blocks().filter_map(|block| match block {
            Block::Variable(number, value) => Some((number, value)),
            _ => None,
        })
    }

    /// The collected bytes from `address` to the end of the block that holds it.
    pub(crate) fn memory_at(&self, address: u64) -> Option<&[u8]> {
        let mut rests = self
            .memory()
            .filter_map(|(start, bytes)| bytes.get(address.checked_sub(start)? as usize..));
        rests.find(|rest| !rest.is_empty())
    }

    /// The frame as a trace file has it, with `register_bytes` of its registers.
    pub(super) fn in_file(&self, register_bytes: usize) -> Vec<u8> {
        let mut blocks = Vec::new();
        self.blocks().for_each(|block| block.write(&mut blocks, register_bytes));
        [&self.tracepoint.to_ne_bytes()[..], &(blocks.len() as u32).to_ne_bytes(), &blocks].concat()
    }
}

impl<'a> Block<'a> {
    fn read(rest: &mut &'a [u8]) -> Option<Self> {
        fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
            rest.split_off(..N)?.try_into().ok()
        }
        Some(match take(rest)? {
            [b'R'] => {
                let length = u32::from_ne_bytes(take(rest)?);
                Self::Registers(rest.split_off(..length as usize)?)
            }
            [b'M'] => {
                let (start, length) =
                    (u64::from_ne_bytes(take(rest)?), u16::from_ne_bytes(take(rest)?));
                Self::Memory(start, rest.split_off(..length.into())?)
            }
            _ => Self::Variable(
                u32::from_ne_bytes(take(rest)?) as u16,
                i64::from_ne_bytes(take(rest)?),
            ),
        })
    }

    fn write(&self, out: &mut Vec<u8>, register_bytes: usize) {
        out.extend(match *self {
            Self::Registers(all) => [b"R", &all[..all.len().min(register_bytes)]].concat(),
            Self::Memory(start, bytes) => {
                [b"M", &start.to_ne_bytes()[..], &(bytes.len() as u16).to_ne_bytes(), bytes]
                    .concat()
            }
            Self::Variable(number, value) => {
                [b"V", &u32::from(number).to_ne_bytes()[..], &value.to_ne_bytes()].concat()
            }
        });
    }
}

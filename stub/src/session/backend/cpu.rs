//! A CPU as gdbstub sees it: registers are plain bytes, whose layout is found at run time.

use std::num::NonZeroUsize;

use gdbstub::arch::{Arch, RegId, Registers};

pub(super) enum AnyCpu {}

impl Arch for AnyCpu {
    type Usize = u64;
    type Registers = RegisterBlock;
    type BreakpointKind = usize;
    type RegId = RegisterNumber;
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct RegisterBlock(pub(super) Vec<u8>);

impl Registers for RegisterBlock {
    type ProgramCounter = u64;

    /// gdbstub never calls this.
    fn pc(&self) -> u64 {
        0
    }

    fn gdb_serialize(&self, write_byte: impl FnMut(Option<u8>)) {
        self.0.iter().copied().map(Some).for_each(write_byte);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.0 = bytes.to_vec();
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct RegisterNumber(pub(super) usize);

impl RegId for RegisterNumber {
    fn from_raw_id(number: usize) -> Option<(Self, Option<NonZeroUsize>)> {
        Some((Self(number), None))
    }
}

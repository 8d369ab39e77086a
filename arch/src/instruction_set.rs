//! The kinds of machine code. One process can run several: ARM beside Thumb, or i386 in x86-64.

use crate::{Flow, Instruction, Listing, aarch64, arm, flow, i386, x86_64};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InstructionSet {
    X86_64,
    I386,
    A64,
    A32,
    Thumb,
}
use InstructionSet::*;

/// The undefined instructions that the kernel takes for breakpoints.
pub(crate) const A32_TRAP: &[u8] = &0xe7f0_01f0_u32.to_le_bytes();
const SHORT_THUMB_TRAP: &[u8] = &[0x01, 0xde];
const LONG_THUMB_TRAP: &[u8] = &[0xf0, 0xf7, 0x00, 0xa0];

impl InstructionSet {
    /// That of the stub's own code.
    pub const NATIVE: Self = if cfg!(target_arch = "aarch64") { A64 } else { X86_64 };

    /// Every instruction's address is a multiple of this.
    pub fn alignment(self) -> u64 {
        match self {
            X86_64 | I386 => x86_64::breakpoint::ALIGNMENT,
            A64 | A32 => aarch64::breakpoint::ALIGNMENT,
            Thumb => 2,
        }
    }

    /// The trap to put over the instruction that starts `code`.
    pub fn trap(self, code: &[u8]) -> &'static [u8] {
        match self {
            X86_64 | I386 => x86_64::breakpoint::TRAP,
            A64 => aarch64::breakpoint::TRAP,
            A32 => A32_TRAP,
            // An `it` block may skip the trap, and would then run the rest of a longer instruction.
            Thumb if arm::instructions::thumb_length(code) == 4 => LONG_THUMB_TRAP,
            Thumb => SHORT_THUMB_TRAP,
        }
    }

    pub fn starts_with_trap(self, code: &[u8]) -> bool {
        code.starts_with(self.trap(code))
    }

    pub fn starts_with_syscall(self, code: &[u8]) -> bool {
        match self {
            // syscall, sysenter, int $0x80.
            X86_64 | I386 => matches!(code, [0x0f, 0x05 | 0x34, ..] | [0xcd, 0x80, ..]),
            A64 => aarch64::instructions::decode(code, 0).is_some_and(|i| i.flow == Flow::Syscall),
            A32 | Thumb => arm::instructions::is_syscall(code, self == Thumb),
        }
    }

    /// The first instruction of `code`. A build can list only its own CPU's sets.
    pub fn disassemble(self, code: &[u8], address: u64) -> Option<Listing> {
        match self {
            X86_64 => x86_64::instructions::disassemble(code, address),
            I386 => i386::instructions::disassemble(code, address),
            A64 => aarch64::instructions::disassemble(code, address),
            A32 | Thumb => arm::instructions::disassemble(code, address, self == Thumb),
        }
    }

    /// Where the first instruction of `code` goes. `None` for ARM and Thumb.
    pub fn decode(self, code: &[u8], address: u64) -> Option<Instruction> {
        match self {
            X86_64 => x86_64::instructions::decode(code, address),
            I386 => i386::instructions::decode(code, address),
            A64 => aarch64::instructions::decode(code, address),
            A32 | Thumb => None,
        }
    }

    /// The addresses to trap on so that a thread can run `code` at full speed. `None` if it does
    /// not decode, and for ARM and Thumb, where a trap might land on a constant or be skipped.
    pub fn range_exits(self, code: &[u8], start: u64) -> Option<Vec<u64>> {
        flow::range_exits(|code, address| self.decode(code, address), code, start)
    }

    /// When `code` starts with a load-exclusive: the addresses at which its sequence has ended.
    pub fn atomic_sequence_exits(self, code: &[u8], pc: u64) -> Option<Vec<u64>> {
        match self {
            X86_64 | I386 => None,
            A64 => aarch64::instructions::atomic_sequence_exits(code, pc),
            A32 | Thumb => arm::instructions::atomic_sequence_exits(code, pc, self == Thumb),
        }
    }
}

//! What is known of one frame: its registers, and the memory that they lead to.

use anyhow::{Result, ensure};
use ferrule_arch::{General, InstructionSet};

use super::cpu::Cpu;
use crate::symbols::window::Window;

const MOST_REGISTERS: usize = 32;

/// The general registers of a frame. In outer frames, most are no longer known.
#[derive(Debug, Clone)]
pub struct Registers {
    pub pc: u64,
    pub set: InstructionSet,
    /// The bits in which AArch64 signs return addresses.
    signature: u64,
    values: [Option<u64>; MOST_REGISTERS],
}

impl Registers {
    pub fn innermost(general: &General, signature: u64) -> Registers {
        let values = std::array::from_fn(|number| general.dwarf(number as u16));
        Registers { pc: general.pc(), set: general.instruction_set(), signature, values }
    }

    /// A frame of which no other register is known.
    pub fn at(set: InstructionSet, pc: u64, sp: u64) -> Registers {
        let unknown = Registers { pc, set, signature: 0, values: [None; MOST_REGISTERS] };
        Registers { pc, ..unknown.bare(sp) }
    }

    pub(super) fn cpu(&self) -> &'static Cpu {
        Cpu::of(self.set)
    }

    pub fn word_size(&self) -> usize {
        self.cpu().word_size.into()
    }

    pub fn sp(&self) -> u64 {
        self.get(self.cpu().sp).unwrap_or(0)
    }

    /// The registers whose values are known, by name.
    pub fn known(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let named = self.cpu().names.iter().zip(&self.values);
        let known = named.filter_map(|(&name, &value)| Some((name, value?)));
        known.chain([(self.cpu().pc_name, self.pc)])
    }

    pub(super) fn get(&self, number: u16) -> Option<u64> {
        match number.cmp(&self.cpu().pc()) {
            std::cmp::Ordering::Less => self.values[usize::from(number)],
            std::cmp::Ordering::Equal => Some(self.pc),
            std::cmp::Ordering::Greater => None,
        }
    }

    pub(super) fn put(&mut self, number: u16, value: Option<u64>) {
        let value = value.map(|value| value & self.cpu().word_mask());
        match number.cmp(&self.cpu().pc()) {
            std::cmp::Ordering::Less => self.values[usize::from(number)] = value,
            std::cmp::Ordering::Equal => self.pc = value.unwrap_or(0),
            std::cmp::Ordering::Greater => {}
        }
    }

    /// A caller of which nothing is known but its stack pointer.
    pub(super) fn bare(&self, sp: u64) -> Registers {
        let mut caller = Registers { pc: 0, values: [None; MOST_REGISTERS], ..*self };
        caller.put(self.cpu().sp, Some(sp));
        caller
    }

    /// What a caller with the stack pointer `sp` has, if the callee changed nothing that it must
    /// preserve.
    pub(super) fn preserved(&self, sp: u64) -> Registers {
        let mut caller = self.bare(sp);
        self.cpu().preserved.iter().for_each(|&number| caller.put(number, self.get(number)));
        caller
    }

    /// The caller's registers, given a return address as the callee had it: signed on AArch64,
    /// and with the instruction set in its lowest bit on ARM.
    pub(super) fn returning_to(mut self, address: u64) -> Registers {
        self.pc = address & !self.signature & self.cpu().word_mask();
        if matches!(self.set, InstructionSet::A32 | InstructionSet::Thumb) {
            self.set = if self.pc & 1 == 0 { InstructionSet::A32 } else { InstructionSet::Thumb };
            self.pc &= !1;
        }
        self
    }

    pub(super) fn read_word(&self, stack: &dyn StackMemory, address: u64) -> Result<u64> {
        let (mut word, address) = ([0; 8], address & self.cpu().word_mask());
        ensure!(
            stack.fill(address, &mut word[..self.word_size()]),
            "cannot read memory at {address:#x}"
        );
        Ok(u64::from_le_bytes(word))
    }
}

/// Where saved registers are read from: the stopped program, or a copy of its stacks.
pub trait StackMemory {
    /// Whether all of `buffer` could be read.
    fn fill(&self, address: u64, buffer: &mut [u8]) -> bool;
}

impl StackMemory for Window {
    fn fill(&self, address: u64, buffer: &mut [u8]) -> bool {
        let bytes = self.part(address, buffer.len() as u64).and_then(|part| part.read());
        bytes.map(|bytes| buffer.copy_from_slice(&bytes)).is_ok()
    }
}

pub struct Caller {
    pub registers: Registers,
    /// It made no call: a signal interrupted it.
    pub was_interrupted: bool,
}

impl From<Registers> for Caller {
    fn from(registers: Registers) -> Caller {
        Caller { registers, was_interrupted: false }
    }
}

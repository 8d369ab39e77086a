//! `.ARM.exidx`, the unwind tables of ARM's exception-handling ABI: for each function, a little
//! program that pops what its prologue pushed.

use anyhow::{Context, Result, bail};
use goblin::elf::header::EM_ARM;
use goblin::elf::program_header::PT_ARM_EXIDX;

use super::registers::{Caller, Registers, StackMemory};
use crate::symbols::elf::Elf;

const SP: u16 = 13;
const LR: u16 = 14;
const PC: u16 = 15;
/// In a word that could be an offset: it holds opcodes instead.
const COMPACT: u32 = 1 << 31;

/// Each function's first file address, sorted, with its opcodes if it can be unwound.
pub struct ArmIndex(Vec<(u64, Option<Vec<u8>>)>);

/// The address that a 31-bit signed offset at `place` stands for.
fn relative(place: u64, word: u32) -> u64 {
    place.wrapping_add_signed(((word << 1) as i32 >> 1).into())
}

impl ArmIndex {
    pub fn read(elf: &Elf) -> Option<ArmIndex> {
        const CANNOT_UNWIND: u32 = 1;
        let segment = elf.segment(PT_ARM_EXIDX).filter(|_| elf.machine == EM_ARM)?;
        let table = elf.at_address(segment.p_vaddr).ok()?.at_most(0, segment.p_filesz).ok()?;
        let table = table.read().ok()?;
        let pairs = table.as_chunks::<4>().0.as_chunks::<2>().0.iter().zip(0..);
        let entries = pairs.map(|(pair, number)| {
            let place = segment.p_vaddr.wrapping_add(8 * number);
            let [start, how] = pair.map(u32::from_le_bytes);
            let opcodes = match how {
                CANNOT_UNWIND => None,
                COMPACT.. => Some(how.to_be_bytes()[1..].to_vec()),
                _ => out_of_line(elf, relative(place.wrapping_add(4), how)).ok(),
            };
            (relative(place, start), opcodes)
        });
        Some(ArmIndex(entries.collect()))
    }

    /// Unwinds the frame that is at the file address `address`; `None` if no entry covers it.
    pub fn caller(
        &self,
        address: u64,
        callee: &Registers,
        stack: &dyn StackMemory,
    ) -> Result<Option<Caller>> {
        let after = self.0.partition_point(|&(start, _)| start <= address);
        let opcodes = self.0[..after].last().and_then(|(_, opcodes)| opcodes.as_ref());
        opcodes.map(|opcodes| run(opcodes, callee, stack).map(Caller::from)).transpose()
    }
}

/// The opcodes of an entry in `.ARM.extab`.
fn out_of_line(elf: &Elf, address: u64) -> Result<Vec<u8>> {
    let entry = elf.at_address(address)?;
    // The first word with opcodes, and how many of its bytes are none. The last such byte counts
    // the words that follow, except in the short form.
    let (first, skipped, is_short) = match entry.u32(0)? >> 24 {
        0x80 => (0, 1, true),
        0x81.. => (0, 2, false),
        // After the offset of a personality routine, as GCC and Clang lay it out.
        _ => (4, 1, false),
    };
    let mut bytes = entry.u32(first)?.to_be_bytes().to_vec();
    for word in 1..=if is_short { 0 } else { bytes[skipped - 1].into() } {
        bytes.extend(entry.u32(first + 4 * word)?.to_be_bytes());
    }
    Ok(bytes.split_off(skipped))
}

fn run(opcodes: &[u8], callee: &Registers, stack: &dyn StackMemory) -> Result<Registers> {
    let mut caller = callee.preserved(callee.sp());
    let (mut link, mut pc) = (callee.get(LR), None);
    let mut bytes = opcodes.iter().map(|&byte| u64::from(byte));
    while let Some(opcode) = bytes.next() {
        let mut operand = || bytes.next().context("the unwind table is cut short");
        let mut sp = caller.sp();
        // Each opcode moves the stack pointer, or pops a set of registers.
        let (skipped, popped) = match opcode {
            0x00..=0x3f => (4 * opcode + 4, 0),
            0x40..=0x7f => ((4 * (opcode & 0x3f) + 4).wrapping_neg(), 0),
            0x80..=0x8f => match (opcode & 0xf) << 12 | operand()? << 4 {
                // The function asks not to be unwound, as the first of a thread does.
                0 => return Ok(caller.returning_to(0)),
                set => (0, set),
            },
            0x90..=0x9f => {
                let number = opcode as u16 & 0xf;
                let value = caller.get(number).or(callee.get(number));
                sp = value.context("the unwind table needs a register that was not saved")?;
                (0, 0)
            }
            0xa0..=0xaf => (0, ((2 << (opcode & 7)) - 1) << 4 | (opcode >> 3 & 1) << LR),
            0xb0 => break,
            0xb1 => (0, operand()? & 0xf),
            0xb2 => {
                let mut words = 0;
                for shift in (0..32).step_by(7) {
                    let byte = operand()?;
                    words |= (byte & 0x7f) << shift;
                    if byte < 0x80 {
                        break;
                    }
                }
                (0x204 + 4 * words, 0)
            }
            // Floating-point registers. The older instruction that pushes them adds a word.
            0xb3 => (8 * (operand()? & 0xf) + 12, 0),
            0xb8..=0xbf => (8 * (opcode & 7) + 12, 0),
            0xc8 | 0xc9 => (8 * (operand()? & 0xf) + 8, 0),
            0xd0..=0xd7 => (8 * (opcode & 7) + 8, 0),
            _ => bail!("unsupported opcode {opcode:#x} in the unwind table"),
        };
        let mut loaded_sp = None;
        for number in (0..=PC).filter(|number| popped >> number & 1 != 0) {
            let value = Some(callee.read_word(stack, sp)?);
            match number {
                SP => loaded_sp = value,
                LR => link = value,
                PC => pc = value,
                _ => caller.put(number, value),
            }
            sp += 4;
        }
        caller.put(SP, loaded_sp.or(Some(sp.wrapping_add(skipped))));
    }
    Ok(caller.returning_to(pc.or(link).unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use ferrule_arch::InstructionSet;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    /// Each word holds its own address, plus one.
    struct Counting;

    impl StackMemory for Counting {
        fn fill(&self, address: u64, buffer: &mut [u8]) -> bool {
            buffer.copy_from_slice(&(address + 1).to_le_bytes()[..4]);
            true
        }
    }

    fn unwind(opcodes: &[u8]) -> Result<Registers> {
        let mut callee = Registers::at(InstructionSet::A32, 0, 0x1000);
        for (number, value) in [(7, 0x2000), (LR, 0x8000)] {
            callee.put(number, Some(value));
        }
        run(opcodes, &callee, &Counting)
    }

    #[test]
    fn opcodes_undo_a_prologue() {
        let cases: [(&[u8], u64, u64); 6] = [
            (&[0xb0, 0xb0], 0x1000, 0x8000),
            (&[0x01, 0xa9], 0x1014, 0x1010),
            (&[0x97, 0x40, 0x84, 0x08], 0x2004, 0x2000),
            (&[0xb2, 0x81, 0x01, 0xc9, 0x81], 0x1418, 0x8000),
            (&[0xb1, 0x08, 0x88, 0x00], 0x1008, 0x1004),
            (&[0x80, 0x00], 0x1000, 0),
        ];
        for (opcodes, sp, pc) in cases {
            let caller = unwind(opcodes).unwrap();
            assert_eq!((caller.sp(), caller.pc), (sp, pc), "{opcodes:x?}");
        }
        let caller = unwind(&[0xa9]).unwrap();
        assert_eq!((caller.get(5), caller.set), (Some(0x1005), InstructionSet::Thumb));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]
        #[test]
        fn any_opcodes_leave_32_bit_values(opcodes: Vec<u8>) {
            let caller = unwind(&opcodes).into_iter();
            prop_assert!(caller.flat_map(|r| [r.sp(), r.pc]).all(|value| value >> 32 == 0));
        }
    }
}

//! The least that a thread can be moved on by. It is more than a single step where a trap between
//! instructions would make the thread start again, or where one instruction takes many steps.

use ferrule_arch::InstructionSet;
use ferrule_arch::native::instructions::atomic_sequence_start;

use super::rseq::Section;
use super::{Thread, faces_syscall};
use crate::inferior::Result;
use crate::inferior::space::Memory;

/// The most code that a load-exclusive and store-exclusive pair is taken to span.
const SEQUENCE_BYTES: usize = 80;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Stride {
    Step,
    /// It is past a load-exclusive, so its store will fail. Steps lead round to the load again.
    Retry,
    /// It is at a load-exclusive, and must run to one of these addresses.
    Exclusive(Vec<u64>),
    /// It is in a restartable sequence or at a repeated string instruction, which ends here.
    Through(u64),
}

impl Stride {
    pub(crate) fn of(thread: &mut Thread, memory: &Memory) -> Result<Self> {
        if faces_syscall(thread, memory)? {
            return Ok(Self::Step);
        }
        let general = thread.general()?;
        let (pc, set) = (general.pc(), general.instruction_set());
        if let Some(section) = Section::around(thread.tid(), memory, pc) {
            return Ok(Self::Through(section.code.end));
        }
        let behind = || memory.read_exact(pc.wrapping_sub(SEQUENCE_BYTES as u64), SEQUENCE_BYTES);
        Ok(Self::in_code(set, pc, &memory.read_some(pc, SEQUENCE_BYTES), || {
            behind().unwrap_or_default()
        }))
    }

    fn in_code(
        set: InstructionSet,
        pc: u64,
        ahead: &[u8],
        behind: impl FnOnce() -> Vec<u8>,
    ) -> Self {
        match set {
            InstructionSet::X86_64 | InstructionSet::I386 => string_instruction_length(set, ahead)
                .map_or(Self::Step, |length| Self::Through(pc + length)),
            _ if let Some(exits) = set.atomic_sequence_exits(ahead, pc) => Self::Exclusive(exits),
            InstructionSet::A64 if atomic_sequence_start(&behind(), ahead, pc).is_some() => {
                Self::Retry
            }
            _ => Self::Step,
        }
    }
}

/// The length of the x86 instruction that starts `code`, if it is a string instruction with `rep`.
fn string_instruction_length(set: InstructionSet, code: &[u8]) -> Option<u64> {
    let is_rex = |byte: u8| set == InstructionSet::X86_64 && byte & 0xf0 == 0x40;
    let is_prefix = |byte| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x64..=0x67 | 0xf2 | 0xf3);
    let count = code.iter().take_while(|&&byte| is_prefix(byte) || is_rex(byte)).count();
    let repeats = code[..count].iter().any(|byte| matches!(byte, 0xf2 | 0xf3));
    (repeats && matches!(code.get(count)?, 0xa4..=0xa7 | 0xaa..=0xaf)).then_some(count as u64 + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_store_is_run_whole_and_other_prefixed_instructions_are_stepped() {
        let stride = |code: &[u8]| Stride::in_code(InstructionSet::X86_64, 0x100, code, Vec::new);
        assert_eq!(stride(&[0xf3, 0x48, 0xab, 0x90]), Stride::Through(0x103));
        for other in [&[0xaa][..], &[0xf3, 0x90], &[0xf3, 0x0f, 0x1e, 0xfa], &[0xf3]] {
            assert_eq!(stride(other), Stride::Step);
        }
    }

    #[test]
    fn an_exclusive_pair_is_run_from_its_load() {
        // ldxr x1, [x0]; stxr w2, x1, [x0]; ret
        let code = [0xc85f_7c01_u32, 0xc802_7c01, 0xd65f_03c0].map(u32::to_le_bytes).concat();
        assert_eq!(
            Stride::in_code(InstructionSet::A64, 0, &code, Vec::new),
            Stride::Exclusive(vec![8])
        );
    }
}

//! Keeping the trap flag of a single step from the program.
//!
//! The kernel hides the flag from ptrace, but `pushf` stores it all the same. And once a `popf` has
//! been stepped, the kernel takes the flag of every further step for the program's own and leaves
//! it set. Either way the program gets a SIGTRAP later, perhaps with no debugger to take it.

use super::encoding::Encoding;
use super::registers::{General, Word};

const TRAP_FLAG: u64 = 1 << 8;

/// What must be known of a thread from before it was stepped.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pc: u64,
    sp: u64,
    opcode: Option<u8>,
}

impl Step {
    /// `None` if the step will need no mending. `code` gives the bytes at the pc.
    pub fn begin(general: &General, code: impl FnOnce() -> Vec<u8>) -> Option<Self> {
        let opcode = || Encoding::new(&code()).body.first().copied();
        let is_programs_own = general.get(Word::Eflags) & TRAP_FLAG != 0;
        (!is_programs_own).then(|| Self { pc: general.pc(), sp: general.sp(), opcode: opcode() })
    }

    /// Mends the registers after the step. If it pushed the flag, this gives the address of the
    /// byte that holds it, and the bit to clear there.
    pub fn end(self, general: &mut General) -> Option<(u64, u8)> {
        const PUSHF: Option<u8> = Some(0x9c);
        const POPF: Option<u8> = Some(0x9d);
        const IRET: Option<u8> = Some(0xcf);
        let executed = general.pc() != self.pc;
        if !(executed && matches!(self.opcode, POPF | IRET)) {
            general.set(Word::Eflags, general.get(Word::Eflags) & !TRAP_FLAG);
        }
        // A step may also end in a signal handler, whose frame takes far more of the stack.
        let pushed = matches!(self.sp.wrapping_sub(general.sp()), 2 | 4 | 8);
        (executed && pushed && self.opcode == PUSHF).then(|| (general.sp() + 1, 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Steps `code` to a stack pointer and flags, and returns the mended flags and any pushed bit.
    fn step(code: &[u8], sp: u64, flags: u64) -> (u64, Option<(u64, u8)>) {
        let mut general = General::from_bytes(&[0; General::SIZE]).unwrap();
        general.set(Word::Rsp, 0x1000);
        let step = Step::begin(&general, || code.to_vec()).unwrap();
        general.set_pc(code.len() as u64);
        general.set(Word::Rsp, sp);
        general.set(Word::Eflags, flags);
        let pushed = step.end(&mut general);
        (general.get(Word::Eflags), pushed)
    }

    #[test]
    fn a_pushed_flag_is_found_whatever_the_operand_size() {
        assert_eq!(step(&[0x9c], 0xff8, 0).1, Some((0xff9, 1)));
        assert_eq!(step(&[0x66, 0x9c], 0xffe, 0).1, Some((0xfff, 1)));
        assert_eq!(step(&[0x50], 0xff8, 0).1, None);
    }

    #[test]
    fn only_a_flag_that_the_program_popped_stays_set() {
        assert_eq!(step(&[0x9d], 0x1008, TRAP_FLAG).0, TRAP_FLAG);
        assert_eq!(step(&[0x90], 0x1000, TRAP_FLAG | 1).0, 1);
    }
}

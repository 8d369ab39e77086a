//! Machine code for conditions. x0 is scratch, and the slots are x1 and up.

use ferrule_protocol::agent::{Binary, Unary};

use super::{Aarch64, B, emit};
use crate::aarch64::encoding::word;
use crate::aarch64::registers::PC;
use crate::detour::{Branch, Code, Cpu, Evaluator, Frame, Kept, Needs, Number, Slot, When};

type Reg = u32;
const SCRATCH: Reg = 0;
/// Instructions take 31 as one or the other.
const SP: Reg = 31;
const ZERO: Reg = 31;

// Operations on three registers.
const ADD: u32 = 0x8b00_0000;
const SUB: u32 = 0xcb00_0000;
const SUBS: u32 = 0xeb00_0000;
const AND: u32 = 0x8a00_0000;
const ORR: u32 = 0xaa00_0000;
const ORN: u32 = 0xaa20_0000;
const EOR: u32 = 0xca00_0000;
const MUL: u32 = 0x9b00_7c00;
/// With the register to subtract from in bits 10 to 14.
const MSUB: u32 = 0x9b00_8000;
const UDIV: u32 = 0x9ac0_0800;
const SDIV: u32 = 0x9ac0_0c00;
const LSL: u32 = 0x9ac0_2000;
const LSR: u32 = 0x9ac0_2400;
const ASR: u32 = 0x9ac0_2800;
/// These two with a condition in bits 12 to 15.
const CSEL: u32 = 0x9a80_0000;
const CSINC: u32 = 0x9a80_0400;

// Operations on two registers and a number.
const ADD_NUMBER: u32 = 0x9100_0000;
const SUB_NUMBER: u32 = 0xd100_0000;
const SUBS_NUMBER: u32 = 0xf100_0000;
const SBFM: u32 = 0x9340_0000;
const UBFM: u32 = 0xd340_0000;
/// With the logarithm of the size in the top two bits.
const LDRB: u32 = 0x3940_0000;
const LDR: u32 = 0xf940_0000;
const STR: u32 = 0xf900_0000;

const LDP: u32 = 0xa940_0000;
const STP: u32 = 0xa900_0000;
const MOVZ: u32 = 0xd280_0000;
const MOVK: u32 = 0xf280_0000;
const CBZ: u32 = 0xb400_0000;
const CBNZ: u32 = 0xb500_0000;
const READ_FLAGS: u32 = 0xd53b_4200;
const WRITE_FLAGS: u32 = 0xd51b_4200;

// Conditions. Flipping the low bit gives the opposite.
const EQUAL: u32 = 0x0;
const LOWER: u32 = 0x3;
const LESS: u32 = 0xb;

fn reg(slot: Slot) -> Reg {
    slot as Reg + 1
}

fn three(code: &mut Code, opcode: u32, to: Reg, a: Reg, b: Reg) {
    emit(code, opcode | b << 16 | a << 5 | to);
}

fn with_number(code: &mut Code, opcode: u32, to: Reg, a: Reg, number: u64) {
    emit(code, opcode | (number as u32) << 10 | a << 5 | to);
}

/// The frame holds x0, x1 and so on, in order.
fn each_saved_pair(code: &mut Code, opcode: u32, frame: &Frame) {
    for first in (0..frame.saved.len() as Reg).step_by(2) {
        emit(code, opcode | first << 15 | (first + 1) << 10 | SP << 5 | first);
    }
}

fn compare(code: &mut Code, condition: u32, a: Reg, b: Reg) {
    three(code, SUBS, ZERO, a, b);
    three(code, CSINC | (condition ^ 1) << 12, a, ZERO, ZERO);
}

fn remainder(code: &mut Code, divide: u32, a: Reg, b: Reg) {
    three(code, divide, SCRATCH, a, b);
    three(code, MSUB | a << 10, a, SCRATCH, b);
}

/// The CPU takes a count modulo 64, and the bytecode does not.
fn shift(code: &mut Code, how: u32, a: Reg, count: Reg) {
    let all_out = if how == ASR { SCRATCH } else { ZERO };
    if how == ASR {
        with_number(code, SBFM | 63 << 16, SCRATCH, a, 63); // asr #63
    }
    three(code, how, a, a, count);
    with_number(code, SUBS_NUMBER, ZERO, count, 64);
    three(code, CSEL | LOWER << 12, a, a, all_out);
}

impl Evaluator for Aarch64 {
    const PC: Number = PC as Number;

    // There is no red zone. Pairs of words keep the stack pointer a multiple of 16.
    fn frame(needs: Needs) -> Frame {
        let count = (needs.slots as Number + 1).next_multiple_of(2);
        Frame { size: 8 * u64::from(count + 2), saved: (0..count).collect() }
    }

    fn enter(code: &mut Code, frame: &Frame) {
        with_number(code, SUB_NUMBER, SP, SP, frame.size);
        code.mark(frame.state(Kept::Nothing));
        each_saved_pair(code, STP, frame);
        code.mark(frame.state(Kept::Registers));
        emit(code, READ_FLAGS | SCRATCH);
        with_number(code, STR, SCRATCH, SP, frame.flags_offset() / 8);
        code.mark(frame.state(Kept::RegistersAndFlags));
    }

    fn leave(code: &mut Code, frame: &Frame) {
        code.mark(frame.state(Kept::RegistersAndFlags));
        with_number(code, LDR, SCRATCH, SP, frame.flags_offset() / 8);
        emit(code, WRITE_FLAGS | SCRATCH);
        each_saved_pair(code, LDP, frame);
        with_number(code, ADD_NUMBER, SP, SP, frame.size);
    }

    fn constant(code: &mut Code, slot: Slot, value: u64) {
        for part in 0..4 {
            let bits = u32::from((value >> (16 * part)) as u16);
            if part == 0 || bits != 0 {
                emit(
                    code,
                    if part == 0 { MOVZ } else { MOVK } | part << 21 | bits << 5 | reg(slot),
                );
            }
        }
    }

    fn register(code: &mut Code, frame: &Frame, slot: Slot, number: Number) {
        match frame.offset_of(number) {
            Some(offset) => with_number(code, LDR, reg(slot), SP, offset / 8),
            None if number == Self::SP => with_number(code, ADD_NUMBER, reg(slot), SP, frame.size),
            None => three(code, ORR, reg(slot), ZERO, number.into()),
        }
    }

    fn copy(code: &mut Code, to: Slot, from: Slot) {
        three(code, ORR, reg(to), ZERO, reg(from));
    }

    fn load(code: &mut Code, slot: Slot, size: u8) {
        with_number(code, LDRB | size.ilog2() << 30, reg(slot), reg(slot), 0);
    }

    fn unary(code: &mut Code, slot: Slot, unary: Unary) {
        let a = reg(slot);
        match unary {
            Unary::SignExtend(bits) => with_number(code, SBFM, a, a, u64::from(bits) - 1),
            Unary::ZeroExtend(bits) => with_number(code, UBFM, a, a, u64::from(bits) - 1),
            Unary::BitNot => three(code, ORN, a, ZERO, a),
            Unary::LogicalNot => compare(code, EQUAL, a, ZERO),
        }
    }

    fn binary(code: &mut Code, slot: Slot, binary: Binary) {
        let (a, b) = (reg(slot), reg(slot + 1));
        match binary {
            Binary::Add => three(code, ADD, a, a, b),
            Binary::Subtract => three(code, SUB, a, a, b),
            Binary::Multiply => three(code, MUL, a, a, b),
            Binary::And => three(code, AND, a, a, b),
            Binary::Or => three(code, ORR, a, a, b),
            Binary::Xor => three(code, EOR, a, a, b),
            Binary::DivideSigned => three(code, SDIV, a, a, b),
            Binary::DivideUnsigned => three(code, UDIV, a, a, b),
            Binary::RemainderSigned => remainder(code, SDIV, a, b),
            Binary::RemainderUnsigned => remainder(code, UDIV, a, b),
            Binary::ShiftLeft => shift(code, LSL, a, b),
            Binary::ShiftRightSigned => shift(code, ASR, a, b),
            Binary::ShiftRightUnsigned => shift(code, LSR, a, b),
            Binary::Equal => compare(code, EQUAL, a, b),
            Binary::LessSigned => compare(code, LESS, a, b),
            Binary::LessUnsigned => compare(code, LOWER, a, b),
        }
    }

    fn branch(code: &mut Code, when: When) -> Branch {
        let branch = Branch(code.bytes.len());
        match when {
            When::Always => emit(code, B),
            When::Zero(slot) => emit(code, CBZ | reg(slot)),
            When::NotZero(slot) => emit(code, CBNZ | reg(slot)),
        }
        branch
    }

    fn bind(code: &mut Code, Branch(offset): Branch) {
        let words = (code.bytes.len() - offset) as u32 / 4;
        let bound = match word(&code.bytes[offset..]) {
            Some(conditional) if conditional != B => conditional | words << 5,
            _ => B | words,
        };
        code.bytes[offset..offset + 4].copy_from_slice(&bound.to_le_bytes());
    }
}

//! Machine code for conditions. rax is scratch, and so are rcx for shifts and rdx for division.

use ferrule_protocol::agent::{Binary, Unary};

use super::{JUMP, X86_64};
use crate::detour::{Branch, Code, Cpu, Evaluator, Frame, Kept, Needs, Number, SLOTS, Slot, When};

/// The bytes below the stack pointer that a function may be using.
const RED_ZONE: u64 = 128;

/// A register as instructions encode it.
type Reg = u8;
const RAX: Reg = 0;
const RCX: Reg = 1;
const RDX: Reg = 2;
const RSP: Reg = 4;
const BY_NUMBER: [Reg; 16] = [RAX, 3, RCX, RDX, 6, 7, 5, RSP, 8, 9, 10, 11, 12, 13, 14, 15];
const BY_SLOT: [Reg; SLOTS] = [6, 7, 8, 9, 10, 11, 3, 5, 12, 13, 14, 15];

// Opcodes whose first operand is the destination, but for STORE.
const ADD: &[u8] = &[0x03];
const OR: &[u8] = &[0x0b];
const SBB: &[u8] = &[0x1b];
const AND: &[u8] = &[0x23];
const SUB: &[u8] = &[0x2b];
const XOR: &[u8] = &[0x33];
const CMP: &[u8] = &[0x3b];
const TEST: &[u8] = &[0x85];
const STORE: &[u8] = &[0x89];
const MOV: &[u8] = &[0x8b];
const LEA: &[u8] = &[0x8d];
const CMOVA: &[u8] = &[0x0f, 0x47];
const IMUL: &[u8] = &[0x0f, 0xaf];
const MOVZX_BYTE: &[u8] = &[0x0f, 0xb6];
const MOVZX_WORD: &[u8] = &[0x0f, 0xb7];

// Opcodes with one operand, each with the number that goes in the place of the other.
type Group = (u8, u8);
const CMP_BYTE: Group = (0x83, 7);
const SHL_BY_BYTE: Group = (0xc1, 4);
const SHR_BY_BYTE: Group = (0xc1, 5);
const SAR_BY_BYTE: Group = (0xc1, 7);
const MOV_SIGNED: Group = (0xc7, 0);
const SHL: Group = (0xd3, 4);
const SHR: Group = (0xd3, 5);
const SAR: Group = (0xd3, 7);
const NOT: Group = (0xf7, 2);
const NEG: Group = (0xf7, 3);
const DIV: Group = (0xf7, 6);
const IDIV: Group = (0xf7, 7);

// Condition codes.
const BELOW: u8 = 0x2;
const EQUAL: u8 = 0x4;
const NOT_EQUAL: u8 = 0x5;
const LESS: u8 = 0xc;

const WIDE: u8 = 0x48;
const NARROW: u8 = 0x40;

fn head(code: &mut Code, rex: u8, opcode: &[u8], mode: u8, reg: Reg, other: Reg) {
    code.emit(&[rex | reg >> 3 << 2 | other >> 3]);
    code.emit(opcode);
    code.emit(&[mode << 6 | (reg & 7) << 3 | other & 7]);
}

fn direct(code: &mut Code, opcode: &[u8], reg: Reg, other: Reg) {
    head(code, WIDE, opcode, 0b11, reg, other);
}

fn group(code: &mut Code, (opcode, extension): Group, reg: Reg, immediate: &[u8]) {
    direct(code, &[opcode], extension, reg);
    code.emit(immediate);
}

fn memory(code: &mut Code, rex: u8, opcode: &[u8], reg: Reg, base: Reg, offset: i32) {
    let is_short = i8::try_from(offset).is_ok();
    head(code, rex, opcode, if is_short { 0b01 } else { 0b10 }, reg, base);
    if base & 7 == RSP {
        code.emit(&[0x24]);
    }
    code.emit(&offset.to_le_bytes()[..if is_short { 1 } else { 4 }]);
}

fn stack(code: &mut Code, opcode: &[u8], reg: Reg, offset: u64) {
    memory(code, WIDE, opcode, reg, RSP, offset as i32);
}

fn each_saved(code: &mut Code, opcode: &[u8], frame: &Frame) {
    for (offset, &number) in (0..).step_by(8).zip(&frame.saved) {
        stack(code, opcode, BY_NUMBER[usize::from(number)], offset);
    }
}

/// Makes `to` 1 or 0 by a condition code.
fn set_if(code: &mut Code, condition: u8, to: Reg) {
    code.emit(&[0x0f, 0x90 | condition, 0xc0]);
    direct(code, MOVZX_BYTE, to, RAX);
}

fn compare(code: &mut Code, condition: u8, a: Reg, b: Reg) {
    direct(code, CMP, a, b);
    set_if(code, condition, a);
}

fn divide(code: &mut Code, how: Group, result: Reg, a: Reg, b: Reg) {
    direct(code, MOV, RAX, a);
    if how == IDIV {
        // The least number divided by -1 would fault, so that becomes its negation divided by 1.
        group(code, CMP_BYTE, b, &[0xff]);
        code.emit(&[0x70 | NOT_EQUAL, 6]);
        group(code, NEG, RAX, &[]);
        group(code, NEG, b, &[]);
        code.emit(&[WIDE, 0x99]); // cqo
    } else {
        direct(code, XOR, RDX, RDX);
    }
    group(code, how, b, &[]);
    direct(code, MOV, a, result);
}

/// The CPU takes a count modulo 64, and the bytecode does not.
fn shift(code: &mut Code, how: Group, a: Reg, count: Reg) {
    if how == SAR {
        group(code, MOV_SIGNED, RCX, &63_u32.to_le_bytes());
        direct(code, CMP, RCX, count);
        direct(code, CMOVA, RCX, count);
        group(code, SAR, a, &[]);
    } else {
        direct(code, MOV, RCX, count);
        group(code, how, a, &[]);
        group(code, CMP_BYTE, RCX, &[64]);
        direct(code, SBB, RAX, RAX);
        direct(code, AND, a, RAX);
    }
}

impl Evaluator for X86_64 {
    const PC: Number = 16;

    fn frame(needs: Needs) -> Frame {
        let is_used = |&number: &Number| match BY_NUMBER[usize::from(number)] {
            RAX => true,
            RCX => needs.shifts,
            RDX => needs.divides,
            reg => BY_SLOT[..needs.slots].contains(&reg),
        };
        let saved: Vec<Number> = (0..Self::PC).filter(is_used).collect();
        Frame { size: RED_ZONE + 8 * (saved.len() as u64 + 1), saved }
    }

    // `lea` leaves the flags alone, and `lahf` and `sahf` are far quicker than `pushf` and `popf`.
    fn enter(code: &mut Code, frame: &Frame) {
        stack(code, LEA, RSP, frame.size.wrapping_neg());
        code.mark(frame.state(Kept::Nothing));
        each_saved(code, STORE, frame);
        code.mark(frame.state(Kept::Registers));
        code.emit(&[0x9f, 0x0f, 0x90, 0xc0]); // lahf; seto %al
        stack(code, STORE, RAX, frame.flags_offset());
        code.mark(frame.state(Kept::RegistersAndFlags));
    }

    fn leave(code: &mut Code, frame: &Frame) {
        code.mark(frame.state(Kept::RegistersAndFlags));
        stack(code, MOV, RAX, frame.flags_offset());
        code.emit(&[0x04, 0x7f, 0x9e]); // add $127, %al, which overflows if it is 1; sahf
        each_saved(code, MOV, frame);
        stack(code, LEA, RSP, frame.size);
    }

    fn constant(code: &mut Code, slot: Slot, value: u64) {
        let reg = BY_SLOT[slot];
        if let Ok(short) = i32::try_from(value as i64) {
            group(code, MOV_SIGNED, reg, &short.to_le_bytes());
        } else {
            code.emit(&[WIDE | reg >> 3, 0xb8 | reg & 7]); // movabs
            code.emit(&value.to_le_bytes());
        }
    }

    fn register(code: &mut Code, frame: &Frame, slot: Slot, number: Number) {
        match frame.offset_of(number) {
            Some(offset) => stack(code, MOV, BY_SLOT[slot], offset),
            None if number == Self::SP => stack(code, LEA, BY_SLOT[slot], frame.size),
            None => direct(code, MOV, BY_SLOT[slot], BY_NUMBER[usize::from(number)]),
        }
    }

    fn copy(code: &mut Code, to: Slot, from: Slot) {
        direct(code, MOV, BY_SLOT[to], BY_SLOT[from]);
    }

    fn load(code: &mut Code, slot: Slot, size: u8) {
        let (rex, opcode) = match size {
            1 => (WIDE, MOVZX_BYTE),
            2 => (WIDE, MOVZX_WORD),
            4 => (NARROW, MOV),
            _ => (WIDE, MOV),
        };
        memory(code, rex, opcode, BY_SLOT[slot], BY_SLOT[slot], 0);
    }

    fn unary(code: &mut Code, slot: Slot, unary: Unary) {
        let reg = BY_SLOT[slot];
        let mut extend = |bits: u8, back| {
            group(code, SHL_BY_BYTE, reg, &[64 - bits]);
            group(code, back, reg, &[64 - bits]);
        };
        match unary {
            Unary::SignExtend(bits) => extend(bits, SAR_BY_BYTE),
            Unary::ZeroExtend(bits) => extend(bits, SHR_BY_BYTE),
            Unary::BitNot => group(code, NOT, reg, &[]),
            Unary::LogicalNot => {
                direct(code, TEST, reg, reg);
                set_if(code, EQUAL, reg);
            }
        }
    }

    fn binary(code: &mut Code, slot: Slot, binary: Binary) {
        let (a, b) = (BY_SLOT[slot], BY_SLOT[slot + 1]);
        match binary {
            Binary::Add => direct(code, ADD, a, b),
            Binary::Subtract => direct(code, SUB, a, b),
            Binary::Multiply => direct(code, IMUL, a, b),
            Binary::And => direct(code, AND, a, b),
            Binary::Or => direct(code, OR, a, b),
            Binary::Xor => direct(code, XOR, a, b),
            Binary::DivideSigned => divide(code, IDIV, RAX, a, b),
            Binary::DivideUnsigned => divide(code, DIV, RAX, a, b),
            Binary::RemainderSigned => divide(code, IDIV, RDX, a, b),
            Binary::RemainderUnsigned => divide(code, DIV, RDX, a, b),
            Binary::ShiftLeft => shift(code, SHL, a, b),
            Binary::ShiftRightSigned => shift(code, SAR, a, b),
            Binary::ShiftRightUnsigned => shift(code, SHR, a, b),
            Binary::Equal => compare(code, EQUAL, a, b),
            Binary::LessSigned => compare(code, LESS, a, b),
            Binary::LessUnsigned => compare(code, BELOW, a, b),
        }
    }

    fn branch(code: &mut Code, when: When) -> Branch {
        let mut test = |slot: Slot, condition: u8| {
            direct(code, TEST, BY_SLOT[slot], BY_SLOT[slot]);
            code.emit(&[0x0f, 0x80 | condition]);
        };
        match when {
            When::Zero(slot) => test(slot, EQUAL),
            When::NotZero(slot) => test(slot, NOT_EQUAL),
            When::Always => code.emit(&[JUMP]),
        }
        code.emit(&[0; 4]);
        Branch(code.bytes.len() - 4)
    }

    fn bind(code: &mut Code, Branch(offset): Branch) {
        let displacement = (code.bytes.len() - offset - 4) as u32;
        code.bytes[offset..offset + 4].copy_from_slice(&displacement.to_le_bytes());
    }
}

//! Machine code for conditions. x0 is scratch, and the slots are x1 and up, and two
//! more scratch registers may follow them.

use ferrule_protocol::agent::{Binary, Unary};

use super::{Aarch64, B, emit};
use crate::aarch64::encoding::word;
use crate::aarch64::registers::PC;
use crate::detour::{
    Branch, Code, Cpu, Evaluator, Frame, Kept, Needs, Number, PAGE, Position, Slot, Stack, State,
    When,
};

type Reg = u32;
const SCRATCH: Reg = 0;
/// Instructions take 31 as one or the other.
const SP: Reg = 31;
const ZERO: Reg = 31;
/// Where Go keeps the running goroutine, whose first word is the low end of its stack.
const GOROUTINE: Reg = super::GOROUTINE_REGISTER as Reg;
/// Go keeps frame pointers in the three words below the stack pointer.
const GO_RED_ZONE: u64 = 32;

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

/// These two with a signed offset in bits 12 to 20.
const LDUR: u32 = 0xf840_0000;
const STUR: u32 = 0xf800_0000;
const LDXR: u32 = 0xc85f_7c00;
const STXR: u32 = 0xc800_7c00;
/// `sub` in the form that can subtract from the stack pointer.
const SUB_EXTENDED: u32 = 0xcb20_6000;
/// `and` with all but the low 12 bits.
const ROUND_DOWN_TO_PAGE: u32 = 0x9274_cc00;
/// `ldp` that then adds 16 to its base.
const LDP_NEXT: u32 = 0xa8c1_0000;
const ADR: u32 = 0x1000_0000;
const B_IF: u32 = 0x5400_0000;
const READ_THREAD_POINTER: u32 = 0xd53b_d040;
const FMOV_FROM_DOUBLE: u32 = 0x9e66_0000;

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
const HIGHER: u32 = 0x8;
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

fn helpers(frame: &Frame) -> (Reg, Reg) {
    let count = frame.saved.len() as Reg;
    (count - 2, count - 1)
}

/// An instruction whose displacement is yet to be filled in.
fn loose_end(code: &mut Code, word: u32) -> Branch {
    emit(code, word);
    Branch(code.bytes.len() - 4)
}

fn repeat(code: &mut Code, word: u32, start: usize) {
    let branch = loose_end(code, word);
    Aarch64::aim(code, branch, start);
}

fn shift_right(code: &mut Code, reg: Reg, count: u32) {
    with_number(code, UBFM | count << 16, reg, reg, 63);
}

/// Puts in x0 the page that the program's stack pointer last wrote to, or is about to.
fn stack_page(code: &mut Code, frame: &Frame) {
    with_number(code, ADD_NUMBER, SCRATCH, SP, frame.size - 1);
    with_number(code, ROUND_DOWN_TO_PAGE, SCRATCH, SCRATCH, 0);
}

/// Branches if the page in x0 has all the bytes at `address`.
fn branch_if_in_page(code: &mut Code, address: Reg, size: u8) -> Branch {
    three(code, SUB, SCRATCH, address, SCRATCH);
    with_number(code, SUBS_NUMBER, ZERO, SCRATCH, PAGE - u64::from(size));
    loose_end(code, B_IF | (HIGHER ^ 1))
}

fn set_constant(code: &mut Code, reg: Reg, value: u64) {
    for part in 0..4 {
        let bits = u32::from((value >> (16 * part)) as u16);
        if part == 0 || bits != 0 {
            emit(code, if part == 0 { MOVZ } else { MOVK } | part << 21 | bits << 5 | reg);
        }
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

    const VECTORS: u8 = 32;

    // Pairs of words keep the stack pointer a multiple of 16.
    fn frame(needs: Needs, stack: Stack) -> Frame {
        let count =
            (needs.slots as Number + 1 + 2 * Number::from(needs.helpers)).next_multiple_of(2);
        let red_zone = if stack == Stack::Goroutine { GO_RED_ZONE } else { 0 };
        Frame { size: red_zone + 8 * u64::from(count + 4), saved: (0..count).collect() }
    }

    // There is nowhere to save the flags yet, and none of these instructions touches them.
    fn check_goroutine_stack(code: &mut Code) -> Branch {
        let place = (GO_RED_ZONE.wrapping_neg() as u32 & 0x1ff) << 12 | SP << 5 | SCRATCH;
        let untouched = State::at_site(Position::InCondition);
        let stashed =
            State { stashed: Some((SCRATCH as Number, GO_RED_ZONE)), ..untouched.clone() };
        let restore = |code: &mut Code, branch| {
            Self::bind(code, branch);
            code.mark(stashed.clone());
            emit(code, LDUR | place);
            code.mark(untouched.clone());
        };
        emit(code, STUR | place);
        code.mark(stashed.clone());
        with_number(code, LDR, SCRATCH, GOROUTINE, 0);
        three(code, SUB_EXTENDED, SCRATCH, SP, SCRATCH);
        shift_right(code, SCRATCH, 8);
        let too_little = loose_end(code, CBZ | SCRATCH);
        shift_right(code, SCRATCH, 24);
        let plausible = loose_end(code, CBZ | SCRATCH);
        restore(code, too_little);
        let cramped = loose_end(code, B);
        restore(code, plausible);
        cramped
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
        with_number(code, LDR, SCRATCH, SP, frame.flags_offset() / 8);
        emit(code, WRITE_FLAGS | SCRATCH);
        each_saved_pair(code, LDP, frame);
        with_number(code, ADD_NUMBER, SP, SP, frame.size);
    }

    fn set_word(code: &mut Code, offset: u64, value: u16) {
        set_constant(code, SCRATCH, value.into());
        with_number(code, STR, SCRATCH, SP, offset / 8);
    }

    fn constant(code: &mut Code, slot: Slot, value: u64) {
        set_constant(code, reg(slot), value);
    }

    fn thread_pointer(code: &mut Code, slot: Slot) {
        emit(code, READ_THREAD_POINTER | reg(slot));
    }

    fn vector(code: &mut Code, slot: Slot, index: u8) {
        with_number(code, FMOV_FROM_DOUBLE, reg(slot), index.into(), 0);
    }

    fn trust_stack(code: &mut Code, frame: &Frame) {
        stack_page(code, frame);
        with_number(code, STR, SCRATCH, SP, frame.page_offset() / 8);
    }

    fn check_readable(code: &mut Code, frame: &Frame, slot: Slot, size: u8) -> (Branch, Branch) {
        let (address, (entry, length)) = (reg(slot), helpers(frame));
        with_number(code, LDR, SCRATCH, SP, frame.page_offset() / 8);
        let in_last_page = branch_if_in_page(code, address, size);
        stack_page(code, frame);
        let in_stack = branch_if_in_page(code, address, size);
        let table = loose_end(code, ADR | entry);
        let next = code.bytes.len();
        emit(code, LDP_NEXT | length << 10 | entry << 5 | SCRATCH);
        with_number(code, SUBS_NUMBER, length, length, size.into());
        let unknown = loose_end(code, B_IF | LOWER);
        three(code, SUB, SCRATCH, address, SCRATCH);
        three(code, SUBS, ZERO, SCRATCH, length);
        repeat(code, B_IF | HIGHER, next);
        with_number(code, ROUND_DOWN_TO_PAGE, SCRATCH, address, 0);
        with_number(code, STR, SCRATCH, SP, frame.page_offset() / 8);
        Self::bind(code, in_last_page);
        Self::bind(code, in_stack);
        (table, unknown)
    }

    fn burn_fuel(code: &mut Code, frame: &Frame) -> Branch {
        with_number(code, LDR, SCRATCH, SP, frame.fuel_offset() / 8);
        with_number(code, SUB_NUMBER, SCRATCH, SCRATCH, 1);
        with_number(code, STR, SCRATCH, SP, frame.fuel_offset() / 8);
        loose_end(code, CBZ | SCRATCH)
    }

    fn count_down(code: &mut Code, frame: &Frame, address: u64) -> Branch {
        let (counter, failed) = helpers(frame);
        set_constant(code, counter, address);
        let again = code.bytes.len();
        with_number(code, LDXR, SCRATCH, counter, 0);
        let spent = loose_end(code, CBZ | SCRATCH);
        with_number(code, SUB_NUMBER, SCRATCH, SCRATCH, 1);
        three(code, STXR, SCRATCH, counter, failed);
        code.mark(State { counting: true, ..frame.state(Kept::RegistersAndFlags) });
        repeat(code, CBNZ | failed, again);
        spent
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
        match when {
            When::Always => loose_end(code, B),
            When::Zero(slot) => loose_end(code, CBZ | reg(slot)),
            When::NotZero(slot) => loose_end(code, CBNZ | reg(slot)),
        }
    }

    fn aim(code: &mut Code, Branch(offset): Branch, target: usize) {
        let words = (target.wrapping_sub(offset) >> 2) as u32;
        let bound = match word(&code.bytes[offset..]) {
            Some(near) if near != B => near | (words & 0x7_ffff) << 5,
            _ => B | words & 0x03ff_ffff,
        };
        code.bytes[offset..offset + 4].copy_from_slice(&bound.to_le_bytes());
    }
}

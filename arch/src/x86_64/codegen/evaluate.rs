//! Machine code for conditions. rax is scratch, and so are rcx and rdx where they are needed.

use ferrule_protocol::agent::{Binary, Unary};

use super::{JUMP, X86_64};
use crate::detour::{
    Branch, Code, Cpu, Evaluator, Frame, Kept, Needs, Number, PAGE, Position, SLOTS, Slot, Stack,
    State, When,
};

/// The bytes below the stack pointer that a function may be using.
const RED_ZONE: u64 = 128;
/// Go has none, but keeps a frame pointer down there while it clears or copies a block.
const GO_RED_ZONE: u64 = 32;

/// A register as instructions encode it.
type Reg = u8;
const RAX: Reg = 0;
const RCX: Reg = 1;
const RDX: Reg = 2;
const RSP: Reg = 4;
/// Where Go keeps the running goroutine, whose first word is the low end of its stack.
const R14: Reg = 14;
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
const AND_SIGNED: Group = (0x81, 4);
const CMP_SIGNED: Group = (0x81, 7);
const ADD_BYTE: Group = (0x83, 0);
const SUB_BYTE: Group = (0x83, 5);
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
const BELOW_OR_EQUAL: u8 = 0x6;
const ABOVE: u8 = 0x7;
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

/// A displacement that is yet to be filled in.
fn loose_end(code: &mut Code, opcode: &[u8]) -> Branch {
    code.emit(opcode);
    code.emit(&[0; 4]);
    Branch(code.bytes.len() - 4)
}

fn branch_if(code: &mut Code, condition: u8) -> Branch {
    loose_end(code, &[0x0f, 0x80 | condition])
}

/// A short branch over what `body` emits.
fn skip<T>(code: &mut Code, opcode: u8, body: impl FnOnce(&mut Code) -> T) -> T {
    code.emit(&[opcode, 0]);
    let start = code.bytes.len();
    let result = body(code);
    code.bytes[start - 1] = (code.bytes.len() - start) as u8;
    result
}

fn repeat_if(code: &mut Code, condition: u8, start: usize) {
    code.emit(&[0x70 | condition, start.wrapping_sub(code.bytes.len() + 2) as u8]);
}

fn round_down_to_page(code: &mut Code, reg: Reg) {
    group(code, AND_SIGNED, reg, &(PAGE as u32).wrapping_neg().to_le_bytes());
}

/// Puts in rdx the page that the program's stack pointer last wrote to, or is about to.
fn stack_page(code: &mut Code, frame: &Frame) {
    stack(code, LEA, RDX, frame.size - 1);
    round_down_to_page(code, RDX);
}

/// Skips `otherwise` if the page in rdx has all the bytes at `address`.
fn unless_in_page<T>(
    code: &mut Code,
    address: Reg,
    size: u8,
    otherwise: impl FnOnce(&mut Code) -> T,
) -> T {
    direct(code, MOV, RAX, address);
    direct(code, SUB, RAX, RDX);
    group(code, CMP_SIGNED, RAX, &(PAGE as u32 - u32::from(size)).to_le_bytes());
    skip(code, 0x70 | BELOW_OR_EQUAL, otherwise)
}

fn set_constant(code: &mut Code, reg: Reg, value: u64) {
    if let Ok(short) = i32::try_from(value as i64) {
        group(code, MOV_SIGNED, reg, &short.to_le_bytes());
    } else {
        code.emit(&[WIDE | reg >> 3, 0xb8 | reg & 7]); // movabs
        code.emit(&value.to_le_bytes());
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

    const VECTORS: u8 = 16;

    fn frame(needs: Needs, stack: Stack) -> Frame {
        let is_used = |&number: &Number| match BY_NUMBER[usize::from(number)] {
            RAX => true,
            RCX => needs.shifts || needs.helpers,
            RDX => needs.divides || needs.helpers,
            reg => BY_SLOT[..needs.slots].contains(&reg),
        };
        let saved: Vec<Number> = (0..Self::PC).filter(is_used).collect();
        let red_zone = if stack == Stack::Goroutine { GO_RED_ZONE } else { RED_ZONE };
        Frame { size: red_zone + 8 * (saved.len() as u64 + 3), saved }
    }

    // There is nowhere to save the flags yet, and none of these instructions touches them.
    fn check_goroutine_stack(code: &mut Code) -> Branch {
        const JRCXZ: u8 = 0xe3;
        const RCX_NUMBER: Number = 2;
        let untouched = State::at_site(Position::InCondition);
        let stashed = State { stashed: Some((RCX_NUMBER, 8)), ..untouched.clone() };
        let restore = |code: &mut Code| {
            code.mark(stashed.clone());
            memory(code, WIDE, MOV, RCX, RSP, -8);
            code.mark(untouched.clone());
        };
        memory(code, WIDE, STORE, RCX, RSP, -8);
        code.mark(stashed.clone());
        memory(code, WIDE, MOV, RCX, R14, 0);
        group(code, NOT, RCX, &[]);
        code.emit(&[WIDE, 0x8d, 0x4c, 0x0c, 1]); // lea 1(%rsp,%rcx), %rcx: the room left
        code.emit(&[0xb1, 0, JRCXZ, 7]); // mov $0, %cl; under 256 bytes?
        code.emit(&[WIDE, 0x0f, 0xc9, 0x89, 0xc9]); // bswap %rcx; mov %ecx, %ecx: the high half
        let cramped = skip(code, JRCXZ, |code| {
            restore(code);
            loose_end(code, &[JUMP])
        });
        restore(code);
        cramped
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
        stack(code, MOV, RAX, frame.flags_offset());
        code.emit(&[0x04, 0x7f, 0x9e]); // add $127, %al, which overflows if it is 1; sahf
        each_saved(code, MOV, frame);
        stack(code, LEA, RSP, frame.size);
    }

    fn set_word(code: &mut Code, offset: u64, value: u16) {
        stack(code, &[MOV_SIGNED.0], MOV_SIGNED.1, offset);
        code.emit(&u32::from(value).to_le_bytes());
    }

    fn constant(code: &mut Code, slot: Slot, value: u64) {
        set_constant(code, BY_SLOT[slot], value);
    }

    fn thread_pointer(code: &mut Code, slot: Slot) {
        code.emit(&[0xf3]);
        direct(code, &[0x0f, 0xae], 0, BY_SLOT[slot]); // rdfsbase
    }

    fn vector(code: &mut Code, slot: Slot, index: u8) {
        code.emit(&[0x66]);
        direct(code, &[0x0f, 0x7e], index, BY_SLOT[slot]); // movq
    }

    fn trust_stack(code: &mut Code, frame: &Frame) {
        stack_page(code, frame);
        stack(code, STORE, RDX, frame.page_offset());
    }

    fn check_readable(code: &mut Code, frame: &Frame, slot: Slot, size: u8) -> (Branch, Branch) {
        let address = BY_SLOT[slot];
        stack(code, MOV, RDX, frame.page_offset());
        unless_in_page(code, address, size, |code| {
            stack_page(code, frame);
            unless_in_page(code, address, size, |code| {
                let table = loose_end(code, &[WIDE, LEA[0], RCX << 3 | 5]);
                let next = code.bytes.len();
                memory(code, WIDE, MOV, RAX, RCX, 8);
                group(code, SUB_BYTE, RAX, &[size]);
                let unknown = branch_if(code, BELOW);
                direct(code, MOV, RDX, address);
                memory(code, WIDE, SUB, RDX, RCX, 0);
                group(code, ADD_BYTE, RCX, &[16]);
                direct(code, CMP, RDX, RAX);
                repeat_if(code, ABOVE, next);
                direct(code, MOV, RDX, address);
                round_down_to_page(code, RDX);
                stack(code, STORE, RDX, frame.page_offset());
                (table, unknown)
            })
        })
    }

    fn burn_fuel(code: &mut Code, frame: &Frame) -> Branch {
        stack(code, &[0xff], 1, frame.fuel_offset()); // dec
        branch_if(code, EQUAL)
    }

    fn count_down(code: &mut Code, frame: &Frame, address: u64) -> Branch {
        set_constant(code, RCX, address);
        let again = code.bytes.len();
        memory(code, WIDE, MOV, RAX, RCX, 0);
        direct(code, TEST, RAX, RAX);
        let spent = branch_if(code, EQUAL);
        memory(code, WIDE, LEA, RDX, RAX, -1);
        code.emit(&[0xf0]);
        memory(code, WIDE, &[0x0f, 0xb1], RDX, RCX, 0); // lock cmpxchg
        code.mark(State { counting: true, ..frame.state(Kept::RegistersAndFlags) });
        repeat_if(code, NOT_EQUAL, again);
        spent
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
        let (slot, condition) = match when {
            When::Zero(slot) => (slot, EQUAL),
            When::NotZero(slot) => (slot, NOT_EQUAL),
            When::Always => return loose_end(code, &[JUMP]),
        };
        direct(code, TEST, BY_SLOT[slot], BY_SLOT[slot]);
        branch_if(code, condition)
    }

    fn aim(code: &mut Code, Branch(offset): Branch, target: usize) {
        let displacement = target.wrapping_sub(offset + 4) as u32;
        code.bytes[offset..offset + 4].copy_from_slice(&displacement.to_le_bytes());
    }
}

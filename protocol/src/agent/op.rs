//! The operations, their encoding and their arithmetic.

use super::{Float, Format, VerifyError};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Constant(u64),
    /// Pushes the register with this number in the target description.
    Register(u16),
    /// Replaces an address with the unsigned value of this many bytes there.
    Load(u8),
    Unary(Unary),
    Binary(Binary),
    /// Pushes a copy of the value that lies this far below the top.
    Pick(u8),
    Pop,
    Swap,
    /// `a b c` becomes `c a b`.
    Rotate,
    /// The target is the index of a step.
    Goto(usize),
    /// Pops a value, and jumps unless it is zero.
    IfGoto(usize),
    End,
    GetVariable(u16),
    SetVariable(u16),
    TraceVariable(u16),
    /// Pops a length and an address, and collects that memory.
    Trace,
    /// Collects this many bytes at the address on top, which stays.
    TraceQuick(u16),
    /// Like [`Op::Trace`], but stops after a zero byte.
    TraceString,
    /// Pops a function and a channel, which are ignored, and then the format's arguments.
    Printf(Format),
    /// Pushes the address that thread-local variables are found from.
    ThreadPointer,
    /// Pushes whether the thread has this id.
    IsThread(u32),
    /// Pushes the low 64 bits of this vector register, counting from the first.
    Vector(u8),
    /// Ends the program: as false if one can be taken from this counter, and otherwise as true.
    Skip(u32),
    Float(Float),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Unary {
    LogicalNot,
    BitNot,
    /// From this many bits, 1 to 64.
    SignExtend(u8),
    /// From this many bits, 0 to 64.
    ZeroExtend(u8),
}

impl Unary {
    pub fn apply(self, value: u64) -> u64 {
        let unused = |bits: u8| 64 - u32::from(bits);
        match self {
            Self::LogicalNot => (value == 0).into(),
            Self::BitNot => !value,
            Self::SignExtend(bits) => ((value << unused(bits)) as i64 >> unused(bits)) as u64,
            Self::ZeroExtend(bits) => value & u64::MAX.unbounded_shr(unused(bits)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Binary {
    Add,
    Subtract,
    Multiply,
    DivideSigned,
    DivideUnsigned,
    RemainderSigned,
    RemainderUnsigned,
    ShiftLeft,
    ShiftRightSigned,
    ShiftRightUnsigned,
    And,
    Or,
    Xor,
    Equal,
    LessSigned,
    LessUnsigned,
}

impl Binary {
    /// `None` is a division by zero. Overflow wraps, and a long shift moves every bit out.
    pub fn apply(self, a: u64, b: u64) -> Option<u64> {
        let count = b.min(64) as u32;
        Some(match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Multiply => a.wrapping_mul(b),
            Self::DivideSigned | Self::RemainderSigned if b == 0 => return None,
            Self::DivideSigned => (a as i64).wrapping_div(b as i64) as u64,
            Self::RemainderSigned => (a as i64).wrapping_rem(b as i64) as u64,
            Self::DivideUnsigned => a.checked_div(b)?,
            Self::RemainderUnsigned => a.checked_rem(b)?,
            Self::ShiftLeft => a.unbounded_shl(count),
            Self::ShiftRightSigned => (a as i64).unbounded_shr(count) as u64,
            Self::ShiftRightUnsigned => a.unbounded_shr(count),
            Self::And => a & b,
            Self::Or => a | b,
            Self::Xor => a ^ b,
            Self::Equal => (a == b).into(),
            Self::LessSigned => ((a as i64) < b as i64).into(),
            Self::LessUnsigned => (a < b).into(),
        })
    }
}

impl Op {
    /// Takes one operation from the front of `code`. A jump's target is still a byte offset.
    pub(super) fn decode(code: &mut &[u8]) -> Result<Self, VerifyError> {
        use Binary::*;
        let mut operand = |size: usize| {
            let bytes = code.split_off(..size).ok_or(VerifyError::Truncated)?;
            Ok(bytes.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
        };
        let opcode = operand(1)? as u8;
        Ok(match opcode {
            0x02 => Self::Binary(Add),
            0x03 => Self::Binary(Subtract),
            0x04 => Self::Binary(Multiply),
            0x05 => Self::Binary(DivideSigned),
            0x06 => Self::Binary(DivideUnsigned),
            0x07 => Self::Binary(RemainderSigned),
            0x08 => Self::Binary(RemainderUnsigned),
            0x09 => Self::Binary(ShiftLeft),
            0x0a => Self::Binary(ShiftRightSigned),
            0x0b => Self::Binary(ShiftRightUnsigned),
            0x0c => Self::Trace,
            0x0d => Self::TraceQuick(operand(1)? as u16),
            0x0e => Self::Unary(Unary::LogicalNot),
            0x0f => Self::Binary(And),
            0x10 => Self::Binary(Or),
            0x11 => Self::Binary(Xor),
            0x12 => Self::Unary(Unary::BitNot),
            0x13 => Self::Binary(Equal),
            0x14 => Self::Binary(LessSigned),
            0x15 => Self::Binary(LessUnsigned),
            0x16 => match operand(1)? {
                0 => return Err(VerifyError::NoSignBit),
                bits => Self::Unary(Unary::SignExtend(bits.min(64) as u8)),
            },
            0x17..=0x1a => Self::Load(1 << (opcode - 0x17)),
            0x01 | 0x1b..=0x1f => return Err(VerifyError::FloatingPoint),
            0x20 => Self::IfGoto(operand(2)? as usize),
            0x21 => Self::Goto(operand(2)? as usize),
            0x22..=0x25 => Self::Constant(operand(1 << (opcode - 0x22))?),
            0x26 => Self::Register(operand(2)? as u16),
            0x27 => Self::End,
            0x28 => Self::Pick(0),
            0x29 => Self::Pop,
            0x2a => Self::Unary(Unary::ZeroExtend(operand(1)?.min(64) as u8)),
            0x2b => Self::Swap,
            0x2c => Self::GetVariable(operand(2)? as u16),
            0x2d => Self::SetVariable(operand(2)? as u16),
            0x2e => Self::TraceVariable(operand(2)? as u16),
            0x2f => Self::TraceString,
            0x30 => Self::TraceQuick(operand(2)? as u16),
            0x32 => Self::Pick(operand(1)? as u8),
            0x33 => Self::Rotate,
            0x34 => {
                let (arguments, length) = (operand(1)? as usize, operand(2)? as usize);
                let text = code.split_off(..length).ok_or(VerifyError::Truncated)?;
                Self::Printf(Format::parse(text, arguments)?)
            }
            0xf0 => Self::ThreadPointer,
            0xf1 => Self::IsThread(operand(4)? as u32),
            0xf2 => Self::Vector(operand(1)? as u8),
            0xf3 => Self::Skip(operand(4)? as u32),
            0xf4 => Self::Float(Float::numbered(operand(1)?).ok_or(VerifyError::FloatingPoint)?),
            _ => return Err(VerifyError::UnknownOpcode(opcode)),
        })
    }

    /// How many values it needs on the stack, and how many it leaves in their place.
    pub fn stack_effect(&self) -> (usize, usize) {
        match self {
            Self::Goto(_) | Self::End | Self::TraceVariable(_) | Self::Skip(_) => (0, 0),
            Self::ThreadPointer | Self::IsThread(_) | Self::Vector(_) => (0, 1),
            Self::Float(float) => (float.operands(), 1),
            Self::Constant(_) | Self::Register(_) | Self::GetVariable(_) => (0, 1),
            Self::Pop | Self::IfGoto(_) => (1, 0),
            Self::Load(_) | Self::Unary(_) | Self::SetVariable(_) | Self::TraceQuick(_) => (1, 1),
            Self::Trace | Self::TraceString => (2, 0),
            Self::Binary(_) => (2, 1),
            Self::Swap => (2, 2),
            Self::Rotate => (3, 3),
            Self::Pick(below) => (usize::from(*below) + 1, usize::from(*below) + 2),
            Self::Printf(format) => (format.arguments() + 2, 0),
        }
    }
}

//! The instructions that depend on their own address, or on not being interrupted.
//!
//! They are told apart by their bits, so that instructions newer than capstone still decode.

use crate::Flow;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// Does the same at any address.
    Plain,
    /// `b`, or with `link`, `bl`.
    Jump {
        target: u64,
        link: bool,
    },
    /// `b.cond`, `cbz` and `tbz`, with their opposites. `bits` is the width of the displacement.
    Branch {
        target: u64,
        bits: u32,
    },
    /// `br`, `blr` and `ret`, with their forms that authenticate the address.
    Register {
        link: bool,
    },
    /// `adr` and `adrp`.
    Address {
        target: u64,
    },
    /// A load or prefetch of a literal.
    Literal {
        target: u64,
    },
    LoadExclusive,
    StoreExclusive,
    ClearExclusive,
    Syscall,
    Trap,
}

/// The first instruction of `code`.
pub fn word(code: &[u8]) -> Option<u32> {
    code.first_chunk().copied().map(u32::from_le_bytes)
}

impl Form {
    pub fn of(word: u32, address: u64) -> Self {
        let is = |mask: u32, value: u32| word & mask == value;
        let signed =
            |low: u32, bits: u32| i64::from((word << (32 - low - bits)) as i32 >> (32 - bits));
        let relative = |low, bits| address.wrapping_add_signed(signed(low, bits) * 4);
        let is_high = word >> 31 == 1;
        if is(0x7c00_0000, 0x1400_0000) {
            Self::Jump { target: relative(0, 26), link: is_high }
        } else if is(0xff00_0000, 0x5400_0000) || is(0x7e00_0000, 0x3400_0000) {
            Self::Branch { target: relative(5, 19), bits: 19 }
        } else if is(0x7e00_0000, 0x3600_0000) {
            Self::Branch { target: relative(5, 14), bits: 14 }
        } else if is(0xfe9f_0000, 0xd61f_0000) {
            Self::Register { link: is(0x0060_0000, 0x0020_0000) }
        } else if is(0x1f00_0000, 0x1000_0000) {
            let offset = signed(5, 19) << 2 | i64::from(word >> 29 & 3);
            let (base, offset) =
                if is_high { (address & !0xfff, offset << 12) } else { (address, offset) };
            Self::Address { target: base.wrapping_add_signed(offset) }
        } else if is(0x3b00_0000, 0x1800_0000) {
            Self::Literal { target: relative(5, 19) }
        } else if is(0x3f80_0000, 0x0800_0000) && !is(0x8020_0000, 0x0020_0000) {
            // The second test leaves out `casp`.
            if word >> 22 & 1 == 1 { Self::LoadExclusive } else { Self::StoreExclusive }
        } else if is(0xffff_f0ff, 0xd503_305f) {
            Self::ClearExclusive
        } else if is(0xffe0_001f, 0xd400_0001) {
            Self::Syscall
        } else if is(0xffff_ffe0, 0xd523_3060)
            || is(0xffff_0000, 0)
            || is(0x1c00_0000, 0x1400_0000) && !is(0xff00_0000, 0xd500_0000)
        {
            // `tstart`, `udf`, and the rest of the branch group except its system instructions.
            Self::Trap
        } else {
            Self::Plain
        }
    }

    pub fn flow(self) -> Flow {
        match self {
            Self::Jump { link: true, .. } | Self::Register { link: true } => Flow::Call,
            Self::Jump { target, .. } => Flow::Jump { target },
            Self::Branch { target, .. } => Flow::Branch { target },
            Self::Register { .. } => Flow::Indirect,
            Self::Syscall => Flow::Syscall,
            Self::Trap => Flow::Trap,
            _ => Flow::Next,
        }
    }

    pub fn target(self) -> Option<u64> {
        match self {
            Self::Jump { target, .. }
            | Self::Branch { target, .. }
            | Self::Address { target }
            | Self::Literal { target } => Some(target),
            _ => None,
        }
    }
}

//! Finds the parts of an instruction that capstone has accepted and measured.
//!
//! Relocation patches bytes, so it needs their offsets, and exactly. Capstone's own are not
//! dependable for instructions with an operand-size or vector prefix.

use crate::{Flow, bytes};

const OPERAND_SIZE: u8 = 0x66;

/// The parts of one instruction.
#[derive(Clone, Copy)]
pub struct Encoding<'a> {
    pub bytes: &'a [u8],
    /// The legacy and REX prefixes.
    pub prefixes: &'a [u8],
    /// The rest, from the first opcode byte or the vector prefix.
    pub body: &'a [u8],
}

impl<'a> Encoding<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x40..=0x4f | 0x64..=0x67 | 0xf0 | 0xf2 | 0xf3);
        let (prefixes, body) = bytes.split_at(bytes.iter().take_while(is_prefix).count());
        Self { bytes, prefixes, body }
    }

    /// Whether the operand size is 16 bits. For a branch, AMD and Intel disagree on what that means.
    fn is_narrow(&self) -> bool {
        self.prefixes.contains(&OPERAND_SIZE) && !matches!(self.prefixes.last(), Some(0x48..=0x4f))
    }

    /// The target of a relative jump, branch or call that ends at `end`.
    pub fn branch_target(&self, end: u64) -> Option<u64> {
        let displacement = match *self.body {
            [0x70..=0x7f | 0xe0..=0xe3 | 0xeb, short] => i32::from(short as i8),
            [0xe8 | 0xe9, a, b, c, d] | [0x0f, 0x80..=0x8f, a, b, c, d] => {
                i32::from_le_bytes([a, b, c, d])
            }
            _ => return None,
        };
        Some(end.wrapping_add_signed(displacement.into()))
    }

    pub fn flow(&self, end: u64) -> Flow {
        let flow = match (self.body, self.branch_target(end)) {
            ([0xe8, ..], Some(_)) => Flow::Call,
            ([0xe9 | 0xeb, ..], Some(target)) => Flow::Jump { target },
            (_, Some(target)) => Flow::Branch { target },
            ([0xc2 | 0xc3, ..], _) => Flow::Indirect,
            ([0xff, modrm, ..], _) => match modrm >> 3 & 7 {
                2 => Flow::Call,
                4 => Flow::Indirect,
                // Far calls and jumps.
                3 | 5 => Flow::Trap,
                _ => return Flow::Next,
            },
            // syscall, sysenter, int $0x80.
            ([0x0f, 0x05 | 0x34] | [0xcd, 0x80], _) => Flow::Syscall,
            // Far returns, interrupts, hlt, and branches with a 16-bit displacement.
            ([0xca..=0xcf | 0xf1 | 0xf4 | 0xe8 | 0xe9, ..] | [0x0f, 0x80..=0x8f, ..], _)
            // sysret, sysexit, ud0 to ud2; enclu, uiret; xabort, xbegin.
            | ([0x0f, 0x07 | 0x35 | 0x0b | 0xb9 | 0xff, ..], _)
            | ([0x0f, 0x01, 0xd7 | 0xec] | [0xc6 | 0xc7, 0xf8, ..], _) => Flow::Trap,
            _ => return Flow::Next,
        };
        if self.is_narrow() { Flow::Trap } else { flow }
    }

    /// For an instruction known to have a rip-relative operand: the offset of its displacement in
    /// `bytes`, and the address that it means when the instruction ends at `end`.
    pub fn relative_operand(&self, end: u64) -> Option<(usize, u64)> {
        let before_modrm = match *self.body {
            // EVEX, three-byte VEX, XOP, two-byte VEX; each is followed by one opcode byte.
            [0x62, ..] => 5,
            [0xc4, ..] => 4,
            [0x8f, map, ..] if map & 0x1f >= 8 => 4,
            [0xc5, ..] | [0x0f, 0x38 | 0x3a, ..] => 3,
            [0x0f, ..] => 2,
            _ => 1,
        };
        let offset = self.prefixes.len() + before_modrm + 1;
        let displacement = bytes::number(self.bytes, offset, 4)? as i32;
        (self.body[before_modrm] & 0xc7 == 0x05)
            .then(|| (offset, end.wrapping_add_signed(displacement.into())))
    }
}

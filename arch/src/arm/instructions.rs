//! Disassembly of ARM and Thumb code, and the little decoding that stepping needs.
//!
//! Constants lie among these instructions, so code is only ever followed, never swept.

use std::collections::BTreeSet;

use capstone::{Arch, Capstone, Mode};

use crate::{Listing, bytes, flow};

/// How far a store-exclusive may be from its load.
const MAX_SEQUENCE: u64 = 128;

thread_local! {
    static A32: Option<Capstone> = flow::open_capstone(Arch::ARM, Mode::Arm);
}

/// The first instruction of `code`.
pub fn disassemble(code: &[u8], address: u64, thumb: bool) -> Option<Listing> {
    let listing = match thumb {
        // Capstone remembers an `it`, and would put its conditions on whatever it is shown next.
        true => flow::list(&flow::open_capstone(Arch::ARM, Mode::Thumb)?, code, address),
        false => A32.with(|capstone| flow::list(capstone.as_ref()?, code, address)),
    }?;
    let target = match Form::of(code, address, thumb)?.1 {
        Form::Branch { target, .. } | Form::Call(target) => Some(target),
        _ => None,
    };
    Some(Listing { target, ..listing })
}

/// The length of the Thumb instruction that starts `code`.
pub fn thumb_length(code: &[u8]) -> usize {
    if code.get(1).is_some_and(|&high| high >= 0xe8) { 4 } else { 2 }
}

/// Whether `code` starts with `svc`.
pub fn is_syscall(code: &[u8], thumb: bool) -> bool {
    matches!(Form::of(code, 0, thumb), Some((_, Form::Syscall)))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    Plain,
    Branch {
        target: u64,
        conditional: bool,
    },
    Call(u64),
    Syscall,
    /// It may write the pc in some other way.
    Leaves,
    /// Makes this many instructions conditional.
    IfThen(u32),
    LoadExclusive,
    StoreExclusive,
}

fn offset_by(base: u64, value: u32, bits: u32) -> u64 {
    let distance = (value << (32 - bits)) as i32 >> (32 - bits);
    u64::from((base as u32).wrapping_add_signed(distance))
}

impl Form {
    /// The first instruction's length and form.
    fn of(code: &[u8], address: u64, thumb: bool) -> Option<(u64, Self)> {
        let number = |offset, width| bytes::number(code, offset, width).map(|value| value as u32);
        // The pc reads as two instructions ahead.
        let pc = address.wrapping_add(if thumb { 4 } else { 8 });
        Some(match thumb {
            false => (4, Self::of_arm(number(0, 4)?, pc)),
            true if thumb_length(code) == 2 => (2, Self::of_short_thumb(number(0, 2)?, pc)),
            true => (4, Self::of_long_thumb(number(0, 2)?, number(2, 2)?, pc)),
        })
    }

    fn of_arm(word: u32, pc: u64) -> Self {
        let (condition, target) = (word >> 28, offset_by(pc, word << 2, 26));
        match word >> 24 & 0xf {
            0xa | 0xb if condition == 0xf => Self::Call(target + u64::from(word >> 23 & 2)),
            _ if condition == 0xf => Self::Plain,
            0xa => Self::Branch { target, conditional: condition != 0xe },
            0xb => Self::Call(target),
            0xf => Self::Syscall,
            // ldrex and ldaex of each size, and their stores.
            _ if word & 0x0f90_0ef0 == 0x0190_0e90 => Self::LoadExclusive,
            _ if word & 0x0f90_0ef0 == 0x0180_0e90 => Self::StoreExclusive,
            // ldm with the pc.
            8 | 9 if word & 0x0010_8000 == 0x0010_8000 => Self::Leaves,
            // Hints such as nop have the pc's number where a destination would be.
            3 if word & 0x00ff_0000 == 0x0020_0000 => Self::Plain,
            // bx, and data processing or a load into the pc.
            0..=7 if word >> 12 & 0xf == 0xf => Self::Leaves,
            _ => Self::Plain,
        }
    }

    fn of_short_thumb(half: u32, pc: u64) -> Self {
        let branch = |target, conditional| Self::Branch { target, conditional };
        match half >> 8 {
            0xdf => Self::Syscall,
            0xd0..=0xdd => branch(offset_by(pc, half << 1, 9), true),
            0xe0..=0xe7 => branch(offset_by(pc, half << 1, 12), false),
            // cbz and cbnz.
            0xb1 | 0xb3 | 0xb9 | 0xbb => {
                branch(offset_by(pc, half >> 3 & 0x40 | half >> 2 & 0x3e, 8), true)
            }
            0xbf if half & 0xf != 0 => Self::IfThen(4 - half.trailing_zeros()),
            // bx and blx, pop with the pc, bkpt and udf; then add or mov to the pc.
            0x47 | 0xbd | 0xbe | 0xde => Self::Leaves,
            0x44 | 0x46 if half & 0x87 == 0x87 => Self::Leaves,
            _ => Self::Plain,
        }
    }

    fn of_long_thumb(first: u32, second: u32, pc: u64) -> Self {
        let (sign, j1, j2) = (first >> 10 & 1, second >> 13 & 1, second >> 11 & 1);
        let low = (second & 0x7ff) << 1;
        let far = sign << 24 | (j1 ^ sign ^ 1) << 23 | (j2 ^ sign ^ 1) << 22;
        let far = far | (first & 0x3ff) << 12 | low;
        let near = sign << 20 | j2 << 19 | j1 << 18 | (first & 0x3f) << 12 | low;
        let is_sized_exclusive = matches!(second >> 4 & 0xf, 4 | 5 | 7 | 0xc..=0xf);
        match (first & 0xfff0, second & 0xd000) {
            (0xf000..=0xf7f0, 0x9000) => {
                Self::Branch { target: offset_by(pc, far, 25), conditional: false }
            }
            (0xf000..=0xf7f0, 0x8000) if first & 0x380 != 0x380 => {
                Self::Branch { target: offset_by(pc, near, 21), conditional: true }
            }
            (0xf000..=0xf7f0, 0xd000) => Self::Call(offset_by(pc, far, 25)),
            (0xf000..=0xf7f0, 0xc000) => Self::Call(offset_by(pc & !3, far, 25)),
            (0xe850, _) => Self::LoadExclusive,
            (0xe840, _) => Self::StoreExclusive,
            (0xe8d0, _) if is_sized_exclusive => Self::LoadExclusive,
            (0xe8c0, _) if is_sized_exclusive => Self::StoreExclusive,
            // tbb and tbh, ldm with the pc, and ldr into the pc.
            (0xe8d0, _) if second & 0xffe0 == 0xf000 => Self::Leaves,
            (0xe890 | 0xe8b0 | 0xe910 | 0xe930, _) if second & 0x8000 != 0 => Self::Leaves,
            (0xf850 | 0xf8d0, _) if second >> 12 == 0xf => Self::Leaves,
            _ => Self::Plain,
        }
    }
}

/// When `code` starts with a load-exclusive: the addresses at which its sequence has ended. Any
/// stop before those makes the store fail, so stepping through it would never get anywhere.
pub fn atomic_sequence_exits(code: &[u8], start: u64, thumb: bool) -> Option<Vec<u64>> {
    let at = |offset: u64| Form::of(code.get(offset as usize..)?, start + offset, thumb);
    let (mut offset, Form::LoadExclusive) = at(0)? else { return None };
    let (mut targets, mut stored, mut conditional) = (BTreeSet::new(), false, 0_u32);
    // A trap inside an `it` block may be skipped, so the sequence goes on to the block's end.
    while !stored || conditional > 0 {
        let (length, form) = at(offset).filter(|_| offset < MAX_SEQUENCE)?;
        match form {
            Form::Branch { target, conditional: own } if own || conditional > 0 => {
                targets.insert(target);
            }
            Form::StoreExclusive => stored = true,
            Form::IfThen(count) => conditional = count + 1,
            Form::Plain => {}
            _ => return None,
        }
        (offset, conditional) = (offset + length, conditional.saturating_sub(1));
    }
    targets.retain(|target| !(start..start + offset).contains(target));
    targets.insert(start + offset);
    Some(targets.into_iter().collect())
}

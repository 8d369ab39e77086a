//! Detours, and the jumps to them.

mod evaluate;
mod relocate;
mod routes;

use std::ops::RangeInclusive;

use super::breakpoint;
use super::registers::{General, NUMBERED, Word};
use crate::detour::{self, Code, Cpu, Moved, Number};
pub use crate::detour::{
    Extras, Jump, Neighbourhood, Position, Refusal, Request, Route, Stack, size_bound,
};
use relocate::Original;
pub use routes::routes;

pub type Detour = detour::Detour<X86_64>;

/// The address of the running goroutine's descriptor, if this is Go's code.
pub fn goroutine(registers: &General) -> u64 {
    X86_64::get(registers, 14)
}

/// Where a function that has just been called will return to. `read` fetches a word of the stack.
pub fn return_address(
    registers: &General,
    read: &mut dyn FnMut(u64) -> Option<u64>,
) -> Option<u64> {
    read(registers.sp())
}

/// Whether a program can read its thread pointer with an instruction. Linux allows that from 5.9.
pub fn can_read_thread_pointer(hwcap2: u64) -> bool {
    const HWCAP2_FSGSBASE: u64 = 2;
    hwcap2 & HWCAP2_FSGSBASE != 0
}

const JUMP: u8 = 0xe9;
const SHORT_JUMP: u8 = 0xeb;
const JUMP_LENGTH: usize = 5;
/// The `cs` prefix, which means nothing in 64-bit code.
const PADDING: u8 = 0x2e;

/// Where a detour for the instruction at `site` can start, best first. With `jump`, those are also
/// places that [`jump`] can get to. `code` should run at least 4 bytes past the instruction.
///
/// An instruction shorter than a jump cannot hold all of the displacement. The high bytes are then
/// the following instructions' own, left as they are, and only the low bytes can be chosen. Each
/// prefix before the jump shifts it along by a byte, and so opens another, smaller window.
pub fn reach(site: u64, code: &[u8], jump: bool) -> Result<Vec<RangeInclusive<u64>>, Refusal> {
    let original = Original::decode(site, code)?;
    if !jump {
        return detour::usable([original.reach()]);
    }
    let windows = windows(site, code, original.length_to_cover()?);
    detour::usable(windows.map(|(_, window)| detour::intersect(window, original.reach())))
}

/// The patch that sends threads from `site` to `at`, if that is within [`reach`].
pub fn jump(site: u64, code: &[u8], at: u64) -> Option<Jump> {
    let length = Original::decode(site, code).ok()?.length_to_cover().ok()?;
    let (padding, _) = windows(site, code, length).find(|(_, window)| window.contains(&at))?;
    let span = padding + JUMP_LENGTH;
    let mut bytes = vec![PADDING; padding];
    bytes.push(JUMP);
    bytes.extend((at.wrapping_sub(site + span as u64) as u32).to_le_bytes());
    bytes.truncate(length);
    Some(Jump { bytes, span })
}

/// Each number of prefixes, with the addresses that a jump after them can get to.
fn windows(
    site: u64,
    code: &[u8],
    length: usize,
) -> impl Iterator<Item = (usize, RangeInclusive<u64>)> {
    let choices = if length < JUMP_LENGTH { length } else { 1 };
    (0..choices).filter_map(move |padding| {
        let span = padding + JUMP_LENGTH;
        let (least, most) = if length < JUMP_LENGTH {
            let fixed = code.get(length..span)?;
            let with_low_bytes = |byte| {
                let mut displacement = [byte; 4];
                displacement[4 - fixed.len()..].copy_from_slice(fixed);
                i32::from_le_bytes(displacement)
            };
            (with_low_bytes(0), with_low_bytes(0xff))
        } else {
            (i32::MIN, i32::MAX)
        };
        let end = site.checked_add(span as u64)?;
        Some((
            padding,
            end.saturating_add_signed(least.into())..=end.checked_add_signed(most.into())?,
        ))
    })
}

#[derive(Clone, Debug)]
pub struct X86_64;

impl Cpu for X86_64 {
    type General = General;
    const SP: Number = 7;
    const TRAP: &[u8] = breakpoint::TRAP;
    const ALIGNMENT: u64 = breakpoint::ALIGNMENT;

    fn get(registers: &General, number: Number) -> u64 {
        registers.get(NUMBERED[usize::from(number)].1)
    }

    fn set(registers: &mut General, number: Number, value: u64) {
        registers.set(NUMBERED[usize::from(number)].1, value);
    }

    fn restore_flags(registers: &mut General, saved: u64) {
        // `lahf` put SF, ZF, AF, PF and CF in the second byte, and `seto` put OF in the first.
        const LOW_FLAGS: u64 = 0xd5;
        const OVERFLOW_BIT: u32 = 11;
        let others = registers.get(Word::Eflags) & !(LOW_FLAGS | 1 << OVERFLOW_BIT);
        registers.set(Word::Eflags, others | saved >> 8 & LOW_FLAGS | (saved & 1) << OVERFLOW_BIT);
    }

    fn has_counted(registers: &General, _: usize) -> bool {
        const ZERO_FLAG: u64 = 0x40;
        registers.get(Word::Eflags) & ZERO_FLAG != 0
    }

    fn reach(site: u64, original: &[u8], count: usize) -> Result<RangeInclusive<u64>, Refusal> {
        let run = Original::decode_run(site, original, count)?;
        Ok(run.iter().map(Original::reach).fold(0..=u64::MAX, detour::intersect))
    }

    fn relocate(code: &mut Code, original: &[u8], count: usize) -> Result<Moved, Refusal> {
        let run = Original::decode_run(code.site, original, count)?;
        let (last, others) = run.split_last().ok_or(Refusal::Undecodable)?;
        others.iter().for_each(|other| other.relocate_and_fall_through(code));
        let moved = last.relocate(code);
        Ok(Moved { length: run.iter().map(Original::length).sum(), ..moved })
    }
}

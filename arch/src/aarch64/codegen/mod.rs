//! Detours, and the jumps to them.
//!
//! No register is free at an arbitrary instruction, and an indirect branch needs a landing pad, so
//! every way into and out of a detour is a direct branch. That keeps it within 128 MiB.

mod evaluate;
mod relocate;

use std::ops::RangeInclusive;

use super::registers::{General, PC, PSTATE, SP};
use super::{breakpoint, untag};
use crate::detour::{self, Code, Cpu, Moved, Number};
pub use crate::detour::{
    Extras, Jump, Neighbourhood, Position, Refusal, Request, Route, Stack, size_bound,
};
use relocate::Original;

pub type Detour = detour::Detour<Aarch64>;

/// The register in which Go keeps the running goroutine.
const GOROUTINE_REGISTER: Number = 28;

/// The address of the running goroutine's descriptor, if this is Go's code.
pub fn goroutine(registers: &General) -> u64 {
    Aarch64::get(registers, GOROUTINE_REGISTER)
}

/// Where a function that has just been called will return to.
pub fn return_address(registers: &General, _: &mut dyn FnMut(u64) -> Option<u64>) -> Option<u64> {
    Some(Aarch64::get(registers, 30))
}

/// Whether a program can read its thread pointer with an instruction.
pub fn can_read_thread_pointer(_hwcap2: u64) -> bool {
    true
}

const B: u32 = 0x1400_0000;

/// Where a detour for the instruction at `site` can start, at a multiple of 4. With `jump`, those
/// are also places that [`jump`] can get to.
pub fn reach(site: u64, code: &[u8], jump: bool) -> Result<Vec<RangeInclusive<u64>>, Refusal> {
    let original = Original::decode(site, code)?;
    if jump && original.is_landing_pad() {
        return Err(Refusal::LandingPad);
    }
    detour::usable([original.reach()])
}

/// The patch that sends threads from `site` to `at`, if that is within [`reach`].
pub fn jump(site: u64, code: &[u8], at: u64) -> Option<Jump> {
    let fits = reach(site, code, true).ok()?.iter().any(|window| window.contains(&at));
    let bytes = branch(site, at).to_le_bytes().to_vec();
    (fits && at.is_multiple_of(breakpoint::ALIGNMENT)).then_some(Jump { span: bytes.len(), bytes })
}

/// The ways from a site to a detour. One branch always fits.
pub fn routes(around: &Neighbourhood) -> Result<Vec<Route>, Refusal> {
    let site = around.site;
    let link = |bytes: &mut [u8], from, to| bytes.copy_from_slice(&branch(from, to).to_le_bytes());
    let route = |window| Route::new(site, vec![0; 4], site, window, link);
    Ok(reach(site, around.code, true)?.into_iter().map(route).collect())
}

fn branch(from: u64, to: u64) -> u32 {
    B | (to.wrapping_sub(from) >> 2) as u32 & 0x03ff_ffff
}

fn emit(code: &mut Code, word: u32) {
    code.emit(&word.to_le_bytes());
}

#[derive(Clone, Debug)]
pub struct Aarch64;

impl Cpu for Aarch64 {
    type General = General;
    const SP: Number = SP as Number;
    const TRAP: &[u8] = breakpoint::TRAP;
    const ALIGNMENT: u64 = breakpoint::ALIGNMENT;

    fn get(registers: &General, number: Number) -> u64 {
        registers.0.get(number.into())
    }

    fn set(registers: &mut General, number: Number, value: u64) {
        match usize::from(number) {
            PC => registers.set_pc(untag(value)),
            index => registers.0.set(index, value),
        }
    }

    fn restore_flags(registers: &mut General, saved: u64) {
        const NZCV: u64 = 0xf000_0000;
        registers.0.set(PSTATE, registers.0.get(PSTATE) & !NZCV | saved & NZCV);
    }

    fn has_counted(registers: &General, frame_registers: usize) -> bool {
        registers.0.get(frame_registers - 1) == 0
    }

    fn reach(site: u64, original: &[u8], count: usize) -> Result<RangeInclusive<u64>, Refusal> {
        let reach = Original::decode(site, original)?.reach();
        if count == 1 { Ok(reach) } else { Err(Refusal::Immovable) }
    }

    fn relocate(code: &mut Code, original: &[u8], _: usize) -> Result<Moved, Refusal> {
        Ok(Original::decode(code.site, original)?.relocate(code))
    }
}

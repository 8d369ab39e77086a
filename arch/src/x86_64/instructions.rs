//! Decoding and disassembly.

use capstone::{Arch, Capstone, Mode, Syntax};

use super::encoding::Encoding;
use crate::{Instruction, Listing, flow};

pub const MAX_LENGTH: usize = 15;

thread_local! {
    static CAPSTONE: Option<Capstone> = flow::open_capstone(Arch::X86, Mode::Mode64)
        .and_then(|mut capstone| capstone.set_syntax(Syntax::Att).ok().map(|()| capstone));
}

/// The first instruction of `code`, in AT&T syntax as gdb shows it.
pub fn disassemble(code: &[u8], address: u64) -> Option<Listing> {
    let mut listing = CAPSTONE.with(|capstone| flow::list(capstone.as_ref()?, code, address))?;
    let encoding = Encoding::new(&code[..listing.length]);
    // Capstone lists a prefix that it cannot attach as an instruction of its own.
    if encoding.body.is_empty() {
        return None;
    }
    let end = address.wrapping_add(listing.length as u64);
    listing.target = if listing.text.contains("(%rip") {
        Some(encoding.relative_operand(end)?.1)
    } else {
        encoding.branch_target(end)
    };
    Some(listing)
}

/// The first instruction of `code`.
pub fn decode(code: &[u8], address: u64) -> Option<Instruction> {
    let length = disassemble(code, address)?.length;
    let flow = Encoding::new(&code[..length]).flow(address.wrapping_add(length as u64));
    Some(Instruction { address, length, flow })
}

/// The addresses to trap on so that a thread can run `code` at full speed: each place outside that
/// it reaches directly, and each instruction inside whose destination only running it can tell.
/// `None` if it does not decode, or jumps into the middle of an instruction.
pub fn range_exits(code: &[u8], start: u64) -> Option<Vec<u64>> {
    flow::range_exits(decode, code, start)
}

/// Where an atomic sequence that starts at `pc` ends. This CPU has none.
pub fn atomic_sequence_exits(_code: &[u8], _pc: u64) -> Option<Vec<u64>> {
    None
}

/// Where the atomic sequence around `pc` starts. This CPU has none.
pub fn atomic_sequence_start(_before: &[u8], _at: &[u8], _pc: u64) -> Option<u64> {
    None
}

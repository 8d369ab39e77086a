//! Decoding and disassembly of 32-bit x86 code.

use capstone::{Arch, Capstone, Mode, Syntax};

use crate::x86_64::encoding::Encoding;
use crate::{Flow, Instruction, Listing, flow};

thread_local! {
    static CAPSTONE: Option<Capstone> = flow::open_capstone(Arch::X86, Mode::Mode32)
        .and_then(|mut capstone| capstone.set_syntax(Syntax::Att).ok().map(|()| capstone));
}

/// The first instruction of `code`, in AT&T syntax as gdb shows it.
pub fn disassemble(code: &[u8], address: u64) -> Option<Listing> {
    let listing = CAPSTONE.with(|capstone| flow::list(capstone.as_ref()?, code, address))?;
    let encoding = Encoding::new(&code[..listing.length]);
    // What is a REX prefix in 64-bit code is a whole `inc` or `dec` here.
    if encoding.body.is_empty() && !matches!(encoding.prefixes.last(), Some(0x40..=0x4f)) {
        return None;
    }
    let target = encoding.branch_target(address.wrapping_add(listing.length as u64));
    Some(Listing { target: target.map(wrap), ..listing })
}

/// The first instruction of `code`.
pub fn decode(code: &[u8], address: u64) -> Option<Instruction> {
    let length = disassemble(code, address)?.length;
    let encoding = Encoding::new(&code[..length]);
    let flow = match (encoding.body, encoding.flow(address.wrapping_add(length as u64))) {
        // The direct far call and far jump, which 64-bit code lacks.
        ([0x9a | 0xea, ..], _) => Flow::Trap,
        (_, Flow::Jump { target }) => Flow::Jump { target: wrap(target) },
        (_, Flow::Branch { target }) => Flow::Branch { target: wrap(target) },
        (_, flow) => flow,
    };
    Some(Instruction { address, length, flow })
}

fn wrap(address: u64) -> u64 {
    u64::from(address as u32)
}

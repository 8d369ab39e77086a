//! Instructions as far as control flow goes.

use std::collections::BTreeSet;

use capstone::{Arch, Capstone, Mode, NO_EXTRA_MODE};

/// Where control goes after an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    Jump {
        target: u64,
    },
    /// To the target or to the next instruction.
    Branch {
        target: u64,
    },
    Call,
    /// A return or a computed jump.
    Indirect,
    Syscall,
    /// A trap, or any other unusual way out.
    Trap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Instruction {
    pub address: u64,
    pub length: usize,
    pub flow: Flow,
}

impl Instruction {
    /// The address after it.
    pub fn end(&self) -> u64 {
        self.address.wrapping_add(self.length as u64)
    }

    /// Where it can go, if that is known without running it.
    pub(crate) fn successors(&self) -> Option<Vec<u64>> {
        match self.flow {
            Flow::Next => Some(vec![self.end()]),
            Flow::Jump { target } => Some(vec![target]),
            Flow::Branch { target } => Some(vec![target, self.end()]),
            Flow::Call | Flow::Indirect | Flow::Syscall | Flow::Trap => None,
        }
    }
}

/// An instruction for people to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub length: usize,
    pub text: String,
    /// The address that it branches to, or refers to relative to itself.
    pub target: Option<u64>,
}

pub(crate) fn open_capstone(arch: Arch, mode: Mode) -> Option<Capstone> {
    Capstone::new_raw(arch, mode, NO_EXTRA_MODE, None).ok()
}

/// The first instruction of `code`, without its target.
pub(crate) fn list(capstone: &Capstone, code: &[u8], address: u64) -> Option<Listing> {
    let decoded = capstone.disasm_count(code, address, 1).ok()?;
    let instruction = decoded.first()?;
    let text = format!("{} {}", instruction.mnemonic()?, instruction.op_str()?);
    Some(Listing { length: instruction.len(), text: text.trim_end().to_owned(), target: None })
}

pub(crate) fn range_exits(
    decode: impl Fn(&[u8], u64) -> Option<Instruction>,
    code: &[u8],
    start: u64,
) -> Option<Vec<u64>> {
    let range = start..start.checked_add(code.len() as u64)?;
    let (mut starts, mut reached, mut exits) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    let mut address = start;
    while address < range.end {
        let instruction = decode(&code[(address - start) as usize..], address)?;
        starts.insert(address);
        match instruction.successors() {
            Some(successors) => reached.extend(successors),
            None => drop(exits.insert(address)),
        }
        address = instruction.end();
    }
    for &address in reached.difference(&starts) {
        if range.contains(&address) {
            return None;
        }
        exits.insert(address);
    }
    Some(exits.into_iter().collect())
}

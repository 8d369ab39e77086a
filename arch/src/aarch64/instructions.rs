//! Decoding and disassembly.

use std::collections::BTreeSet;

use capstone::{Arch, Capstone, Mode};

use super::encoding::{Form, word};
use crate::{Instruction, Listing, flow};

pub const MAX_LENGTH: usize = 4;
/// How far a store-exclusive may be from its load. The architecture promises progress up to this.
const MAX_SEQUENCE: usize = 128;

thread_local! {
    static CAPSTONE: Option<Capstone> = flow::open_capstone(Arch::ARM64, Mode::Arm);
}

/// The first instruction of `code`.
pub fn disassemble(code: &[u8], address: u64) -> Option<Listing> {
    let listing = CAPSTONE.with(|capstone| flow::list(capstone.as_ref()?, code, address))?;
    Some(Listing { target: Form::of(word(code)?, address).target(), ..listing })
}

/// The first instruction of `code`.
pub fn decode(code: &[u8], address: u64) -> Option<Instruction> {
    let flow = Form::of(word(code)?, address).flow();
    address.is_multiple_of(4).then_some(Instruction { address, length: MAX_LENGTH, flow })
}

/// The addresses to trap on so that a thread can run `code` at full speed: each place outside that
/// it reaches directly, and each instruction inside whose destination only running it can tell.
/// `None` if it does not decode.
pub fn range_exits(code: &[u8], start: u64) -> Option<Vec<u64>> {
    flow::range_exits(decode, code, start)
}

/// When `code` starts with a load-exclusive: the addresses at which its sequence has ended. Any
/// stop before those makes the store fail, so stepping through it would never get anywhere.
/// `code` should be 128 bytes long.
pub fn atomic_sequence_exits(code: &[u8], pc: u64) -> Option<Vec<u64>> {
    let members = sequence(code, pc)?;
    let successors = members.iter().filter_map(Instruction::successors).flatten();
    let is_outside = |address: &u64| members.iter().all(|member| member.address != *address);
    Some(successors.filter(is_outside).collect::<BTreeSet<_>>().into_iter().collect())
}

/// The address of the load-exclusive, when `pc` is after it and no later than its store.
/// `before` ends at `pc` and `at` starts there; each should be 128 bytes long.
pub fn atomic_sequence_start(before: &[u8], at: &[u8], pc: u64) -> Option<u64> {
    let code = [before, at].concat();
    (4..=before.len().min(MAX_SEQUENCE)).step_by(4).find_map(|distance| {
        let start = pc.checked_sub(distance as u64)?;
        let members = sequence(&code[before.len() - distance..], start)?;
        members.iter().any(|member| member.address == pc).then_some(start)
    })
}

/// Whether a store-exclusive can follow the start of `code` with no load-exclusive before it.
pub(crate) fn reaches_store_exclusive(code: &[u8], pc: u64) -> bool {
    paths_to_store(code, pc).is_some()
}

/// The instructions of the sequence that a load-exclusive at `start` begins.
fn sequence(code: &[u8], start: u64) -> Option<Vec<Instruction>> {
    (Form::of(word(code)?, start) == Form::LoadExclusive).then(|| paths_to_store(code, start))?
}

/// The instructions on the paths from `start` to a store-exclusive. Compilers put the code for a
/// failed comparison between a load and its store as well as after them.
fn paths_to_store(code: &[u8], start: u64) -> Option<Vec<Instruction>> {
    let code = &code[..code.len().min(MAX_SEQUENCE)];
    let (mut members, mut on_the_way) = (Vec::new(), Vec::new());
    let (mut pending, mut seen) = (vec![start], BTreeSet::new());
    while let Some(address) = pending.pop() {
        let rest = code.get(address.wrapping_sub(start) as usize..).unwrap_or_default();
        let Some(instruction) = decode(rest, address).filter(|_| seen.insert(address)) else {
            continue;
        };
        match Form::of(word(rest)?, address) {
            Form::StoreExclusive => members.push(instruction),
            Form::ClearExclusive => {}
            Form::LoadExclusive if address != start => {}
            _ => {
                let successors = instruction.successors().unwrap_or_default();
                pending.extend(&successors);
                on_the_way.push((instruction, successors));
            }
        }
    }
    // Going back to the load starts a new sequence, so it does not count as leading to a store.
    let mut next = 0;
    while let Some(&Instruction { address, .. }) = members.get(next) {
        let leading =
            on_the_way.extract_if(.., |(_, to)| address != start && to.contains(&address));
        members.extend(leading.map(|(instruction, _)| instruction));
        next += 1;
    }
    (!members.is_empty()).then_some(members)
}

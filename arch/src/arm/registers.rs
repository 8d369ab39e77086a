//! The registers of a 32-bit program.
//!
//! The CPU keeps r0 to r14 in x0 to x14, but the kernel shows them in a set of another shape.
//! [`widen`] and [`narrow`] convert, so that one [`General`] serves every thread.

use crate::aarch64::registers::{General, NT_ARM_TLS, PC, PSTATE};
use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::{Fetch, Layout, bytes};

const NT_ARM_VFP: u32 = 0x400;
const VFP_SIZE: usize = 32 * 8 + 4;

pub(crate) const SYSCALL_NUMBER: usize = 7;
pub(crate) const SP: usize = 13;
pub(crate) const LR: usize = 14;
/// A 32-bit thread has no x15, which is free to carry the kernel's `orig_r0`.
const ORIG_R0: usize = 15;
/// For each word of the kernel's 32-bit set, its place in the 64-bit one.
const WORDS: [usize; 18] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, SP, LR, PC, PSTATE, ORIG_R0];

/// Bits of the status register: the thread runs 32-bit code, and that code is Thumb.
pub(crate) const AARCH32: u64 = 1 << 4;
pub(crate) const THUMB: u64 = 1 << 5;
/// The conditions that an `it` instruction has put on the next ones.
pub(crate) const IF_THEN: u64 = 0x0600_fc00;

/// The kernel's general set in its 64-bit shape, or `None` if it is no 32-bit thread's.
pub fn widen(set: &[u8]) -> Option<Vec<u8>> {
    let (words, []) = set.as_chunks::<4>() else { return None };
    let words: &[_; WORDS.len()] = words.try_into().ok()?;
    let mut wide = vec![0; General::SIZE];
    for (word, place) in words.iter().zip(WORDS) {
        bytes::set_field(&mut wide, place * 8, 8, word)?;
    }
    Some(wide)
}

/// The reverse of [`widen`], or `None` if the set is a 64-bit thread's.
pub fn narrow(set: &[u8]) -> Option<Vec<u8>> {
    let general = General::from_bytes(set).filter(General::is_32_bit)?;
    Some(WORDS.iter().flat_map(|&place| (general.0.get(place) as u32).to_le_bytes()).collect())
}

/// Finds out which registers a stopped thread has.
pub fn probe(fetch: Fetch) -> Layout {
    let mut builder = Builder::new("arm");
    builder.feature("arm.core", Types::default());
    builder.set(General::NOTE, General::SIZE);
    for index in 0..SP {
        builder.add(format!("r{index}"), 4, "uint32", Place::word(index));
    }
    builder.add("sp", 4, "data_ptr", Place::word(SP));
    builder.add("lr", 4, "", Place::word(LR));
    builder.add("pc", 4, "code_ptr", Place::word(PC));
    builder.add("cpsr", 4, "", Place::Status32 { offset: PSTATE * 8 });

    if fetch(NT_ARM_VFP, VFP_SIZE).is_some_and(|set| set.len() == VFP_SIZE) {
        builder.feature("arm.vfp", Types::default());
        builder.set(NT_ARM_VFP, VFP_SIZE);
        for index in 0..32 {
            builder.add(format!("d{index}"), 8, "ieee_double", Place::word(index));
        }
        let status = Place::Plain { offset: VFP_SIZE - 4, width: 4 };
        builder.add("fpscr", 4, "", status).attributes = r#"group="float""#;
        // From this, gdb makes the q registers of pairs of d registers.
        builder.feature("arm.neon", Types::default());
    }
    if thread_pointer(fetch).is_some() {
        builder.feature("arm.tls", Types::default());
        builder.set(NT_ARM_TLS, 4);
        builder.add("tpidruro", 4, "data_ptr", Place::Plain { offset: 0, width: 4 }).attributes =
            r#"group="system" generic="tp""#;
    }
    builder.finish(&["pc", "sp", "lr", "r7", "r11", "cpsr"])
}

/// The address from which a thread finds its thread-local storage.
pub fn thread_pointer(fetch: Fetch) -> Option<u64> {
    bytes::number(&fetch(NT_ARM_TLS, 4)?, 0, 4)
}

use ferrule_arch::{Refusal, Request, aarch64, x86_64};
use ferrule_protocol::agent::Program;
use proptest::prelude::*;

use crate::words;

const SITE: u64 = 0x5555_0000_0000;

fn x86_refusal(code: &[u8], condition: &[u8]) -> Option<Refusal> {
    let conditions = &[Program::verify(condition).unwrap()];
    x86_64::codegen::Detour::build(&Request { site: SITE, code, at: SITE + 0x1000, conditions })
        .err()
}

#[test]
fn conditions_that_cannot_be_compiled_say_why() {
    for (condition, refusal) in [
        (vec![0x2c, 0, 1, 0x27], Refusal::SideEffects),
        (vec![0x22, 0, 0x0d, 1, 0x27], Refusal::SideEffects),
        (vec![0x21, 0, 0], Refusal::Loop),
        (vec![0x26, 0, 17, 0x27], Refusal::Register),
        ([[0x22, 0].repeat(13), vec![0x27]].concat(), Refusal::TooComplex),
        ([vec![0x22, 0], vec![0x12; 2000], vec![0x27]].concat(), Refusal::TooComplex),
    ] {
        assert_eq!(x86_refusal(&[0x90], &condition), Some(refusal));
    }
}

#[test]
fn x86_64_instructions_that_cannot_move_say_why() {
    for (code, refusal) in [
        (&[0x0f, 0x05][..], Refusal::Syscall),
        (&[0xcc], Refusal::Immovable),
        (&[0x9d], Refusal::Immovable),
        (&[0x67, 0x8b, 0x05, 0, 0, 0, 0], Refusal::Immovable),
        (&[0x06], Refusal::Undecodable),
        (&[0x8b, 0x05, 0, 0, 0, 0x80], Refusal::OutOfReach),
    ] {
        assert_eq!(x86_refusal(code, &[0x27]), Some(refusal), "{code:x?}");
    }
    let locked = [0xf0, 0x0f, 0xb1, 0x4f, 0x08];
    assert_eq!(x86_64::codegen::reach(SITE, &locked, true), Err(Refusal::Locked));
    assert!(x86_64::codegen::reach(SITE, &locked, false).is_ok());
}

#[test]
fn aarch64_instructions_that_cannot_move_say_why() {
    for (code, refusal) in [
        (&[0xd400_0001][..], Refusal::Syscall),         // svc
        (&[0xd420_0000], Refusal::Immovable),           // brk
        (&[0x885f_fc01], Refusal::Atomic),              // ldaxr
        (&[0x1100_0421, 0x8802_fc01], Refusal::Atomic), // add; stlxr
        (&[0xd63f_03c0], Refusal::Immovable),           // blr x30
        (&[0xd73f_0822], Refusal::Immovable),           // blraa
        (&[0x0420_bc20], Refusal::Immovable),           // movprfx
        (&[0xd503_245f], Refusal::LandingPad),          // bti c
        (&[0xd503_233f], Refusal::LandingPad),          // paciasp
        (&[0xffff_ffff], Refusal::Undecodable),
    ] {
        assert_eq!(aarch64::codegen::reach(SITE, &words(code), true), Err(refusal), "{code:x?}");
    }
}

#[test]
fn a_short_instruction_borrows_the_bytes_after_it() {
    // mov -8(%rbp), %rdx; mov %rdx, %rax; add %rax, %rax
    let code = [0x48, 0x8b, 0x55, 0xf8, 0x48, 0x89, 0xd0, 0x48, 0x01, 0xc0];
    let windows = x86_64::codegen::reach(SITE, &code, true).unwrap();
    let sizes: Vec<u64> = windows.iter().map(|window| window.end() - window.start() + 1).collect();
    assert_eq!(sizes, [1 << 24, 1 << 16, 1 << 8, 1]);
    let jump = |at| x86_64::codegen::jump(SITE, &code, at).map(|jump| (jump.bytes, jump.span));
    assert_eq!(jump(SITE + 5 + 0x4803_0201), Some((vec![0xe9, 1, 2, 3], 5)));
    assert_eq!(jump(SITE + 6 - 0x76b8_0000), Some((vec![0x2e, 0xe9, 0, 0], 6)));
    assert_eq!(jump(SITE + 0x1000), None);
    assert_eq!(x86_64::codegen::reach(SITE, &code[..4], true), Err(Refusal::OutOfReach));
}

#[test]
fn a_distant_x86_64_detour_jumps_back_through_a_literal() {
    let request = Request { site: SITE, code: &[0x90], at: 0x10_0000, conditions: &[] };
    let expected = [&[0x90, 0xff, 0x25, 0, 0, 0, 0][..], &(SITE + 1).to_le_bytes()].concat();
    assert_eq!(x86_64::codegen::Detour::build(&request).unwrap().bytes(), expected);
}

#[test]
fn an_aarch64_detour_stays_in_reach_of_a_distant_branch_target() {
    let call_far_ahead = words(&[0x95ff_ffff]);
    let window = aarch64::codegen::reach(SITE, &call_far_ahead, true).unwrap().remove(0);
    assert!(*window.start() > SITE && *window.end() < SITE + (128 << 20));
}

/// What can come before an opcode: escapes, the vector prefixes, and legacy prefixes.
#[rustfmt::skip]
const LEADS: &[&[u8]] = &[
    &[], &[0x0f], &[0x66, 0x0f, 0x38], &[0x66, 0x0f, 0x3a], &[0xc5, 0xf9], &[0xc4, 0xe2, 0x79],
    &[0x62, 0xf1, 0x7d, 0x48], &[0x8f, 0xe9, 0x78], &[0x66], &[0xf3, 0x48, 0x0f],
];

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, ..crate::seeded() })]

    #[test]
    fn a_moved_x86_64_instruction_keeps_its_operand(
        lead in prop::sample::select(LEADS),
        opcode: u8, register in 0..8_u8, rest: [u8; 8],
    ) {
        use x86_64::instructions::disassemble;
        let code = [lead, &[opcode, register << 3 | 5], &rest].concat();
        let request = Request { site: SITE, code: &code, at: SITE + 0x1000, conditions: &[] };
        if let Ok(detour) = x86_64::codegen::Detour::build(&request) {
            prop_assert!(detour.bytes().len() <= x86_64::codegen::size_bound(&[]));
            // Capstone's own reading of the displacement, not the one that relocation relies on.
            let operand = |code: &[u8], address: u64| {
                let listing = disassemble(code, address)?;
                let (sign, digits) = listing.text.split_once("(%rip")?.0.rsplit_once("0x")?;
                let value = i64::from_str_radix(digits, 16).ok()? * if sign.ends_with('-') { -1 } else { 1 };
                Some((address + listing.length as u64).wrapping_add_signed(value))
            };
            if let Some(original) = operand(&code, SITE) {
                prop_assert_eq!(operand(detour.bytes(), request.at), Some(original));
            }
        }
    }

    #[test]
    fn any_aarch64_word_at_any_address_is_refused_or_fits_its_bound(word: u32, site: u64, shift in 0..64_u32) {
        let (site, code): (u64, _) = (site >> shift >> 2 << 2, &words(&[word]));
        for window in aarch64::codegen::reach(site, code, false).unwrap_or_default() {
            let request = Request { site, code, at: *window.end(), conditions: &[] };
            let detour = aarch64::codegen::Detour::build(&request).unwrap();
            prop_assert!(detour.bytes().len() <= aarch64::codegen::size_bound(&[]));
        }
    }
}

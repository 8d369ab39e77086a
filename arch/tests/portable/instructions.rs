use ferrule_arch::Flow::{self, *};
use ferrule_arch::aarch64::instructions as arm;
use ferrule_arch::x86_64::instructions as x86;
use proptest::prelude::*;

use crate::words;

const AT: u64 = 0x10_0000;
const LDAXR: u32 = 0x885f_fc01;
const STLXR: u32 = 0x8802_fc01;
const CLREX: u32 = 0xd503_3f5f;
const NOP: u32 = 0xd503_201f;

/// `b.ne` by a number of instructions.
fn branch(by: i32) -> u32 {
    0x5400_0001 | (by as u32 & 0x7ffff) << 5
}

#[test]
fn x86_64_flow() {
    for (code, flow) in [
        (&[0x48, 0x89, 0xe5][..], Next),
        (&[0x66, 0xff, 0xc0], Next),
        (&[0xf3, 0x0f, 0x1e, 0xfa], Next),
        (&[0xeb, 0xfe], Jump { target: AT }),
        (&[0x0f, 0x84, 0x10, 0, 0, 0], Branch { target: AT + 0x16 }),
        (&[0xe2, 0x02], Branch { target: AT + 4 }),
        (&[0x66, 0x66, 0x48, 0xe8, 0, 0, 0, 0], Call),
        (&[0x41, 0xff, 0xd3], Call),
        (&[0x3e, 0xff, 0xe0], Indirect),
        (&[0xf3, 0xc3], Indirect),
        (&[0x0f, 0x05], Syscall),
        (&[0xcd, 0x80], Syscall),
        (&[0xcc], Trap),
        (&[0x0f, 0x0b], Trap),
        (&[0xf4], Trap),
        (&[0x48, 0xcf], Trap),
        (&[0xc7, 0xf8, 0, 0, 0, 0], Trap),
    ] {
        let instruction = x86::decode(&[code, &[0x90]].concat(), AT).unwrap();
        assert_eq!((instruction.length, instruction.flow), (code.len(), flow), "{code:x?}");
    }
    assert_eq!(x86::decode(&[0xe9, 0], AT), None);
    assert_eq!(x86::decode(&[], AT), None);
}

#[test]
fn aarch64_flow() {
    for (word, flow) in [
        (NOP, Next),
        (LDAXR, Next),
        (0x17ff_ffff, Jump { target: AT - 4 }),
        (branch(-2), Branch { target: AT - 8 }),
        (0x3607_ffe0, Branch { target: AT - 4 }),
        (0x9400_0001, Call),
        (0xd73f_0822, Call),
        (0xd65f_0bff, Indirect),
        (0xd400_0001, Syscall),
        (0xd420_0000, Trap),
        (0xd69f_03e0, Trap),
        (0, Trap),
    ] {
        assert_eq!(arm::decode(&words(&[word]), AT).unwrap().flow, flow, "{word:#x}");
    }
}

#[test]
fn a_listing_has_text_and_the_address_referred_to() {
    let lea = x86::disassemble(&[0x48, 0x8d, 0x05, 0x10, 0, 0, 0], AT).unwrap();
    assert_eq!((&*lea.text, lea.target), ("leaq 0x10(%rip), %rax", Some(AT + 0x17)));
    let adrp = arm::disassemble(&words(&[0xb000_0005]), AT + 8).unwrap();
    assert_eq!((&*adrp.text, adrp.target), ("adrp x5, #0x101000", Some(AT + 0x1000)));
}

#[test]
fn a_range_exits_at_outside_targets_calls_and_its_end() {
    // A loop; a branch out; a call; a jump back to the start.
    let code = [0xff, 0xc8, 0x75, 0xfc, 0x74, 0x40, 0xff, 0xd0, 0xeb, 0xf6];
    assert_eq!(x86::range_exits(&code, AT), Some(vec![AT + 6, AT + 0x46]));
    assert_eq!(x86::range_exits(&code[..4], AT), Some(vec![AT + 4]));
    assert_eq!(x86::range_exits(&code[..3], AT), None);
    assert_eq!(x86::range_exits(&[0x74, 0x01, 0xf0, 0xff, 0x00], AT), None);
    assert_eq!(arm::range_exits(&words(&[branch(-1), branch(-1)]), AT), Some(vec![AT - 4, AT + 8]));
}

#[test]
fn an_atomic_sequence_ends_after_its_store_or_where_it_gives_up() {
    let exits = |code: &[u32]| {
        let exits = arm::atomic_sequence_exits(&words(code), AT)?;
        Some(exits.into_iter().map(|exit| (exit - AT) / 4).collect::<Vec<_>>())
    };
    assert_eq!(exits(&[LDAXR, NOP, STLXR, branch(-3)]), Some(vec![3]));
    assert_eq!(exits(&[LDAXR, NOP, branch(3), STLXR, branch(-4), NOP]), Some(vec![4, 5]));
    assert_eq!(exits(&[LDAXR, branch(3), CLREX, 0x1400_0010, STLXR]), Some(vec![2, 5]));
    assert_eq!(exits(&[LDAXR, branch(-1), STLXR]), Some(vec![3]));
    assert_eq!(exits(&[LDAXR, NOP, 0xd65f_03c0, STLXR]), None);
    assert_eq!(exits(&[NOP, STLXR]), None);
}

#[test]
fn an_atomic_sequence_is_found_from_inside() {
    let code = words(&[NOP, LDAXR, branch(3), STLXR, branch(-3), NOP]);
    let start = |index: usize| {
        let (before, at) = code.split_at(4 * index);
        arm::atomic_sequence_start(before, at, AT + before.len() as u64)
    };
    assert_eq!([0, 1, 2, 3, 4, 5].map(start), [None, None, Some(AT + 4), Some(AT + 4), None, None]);
}

/// The last number in an instruction's text.
fn printed_target(text: &str) -> Option<u64> {
    u64::from_str_radix(text.rsplit_once("0x")?.1, 16).ok()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 20_000, ..crate::seeded() })]

    #[test]
    fn aarch64_targets_agree_with_capstone(word: u32) {
        if let Some(listing) = arm::disassemble(&words(&[word]), 1 << 40) {
            let near = printed_target(&listing.text).filter(|value| value.abs_diff(1 << 40) <= 1 << 32);
            let is_mask = ["and", "orr", "eor", "tst", "mov", "dup"].iter().any(|name| listing.text.starts_with(name));
            prop_assert_eq!(listing.target, near.filter(|_| !is_mask), "{}", listing.text);
        }
    }

    #[test]
    fn x86_64_flow_agrees_with_capstone(code: [u8; 15]) {
        if let Some(listing) = x86::disassemble(&code, 1 << 40) {
            let flow: Flow = x86::decode(&code, 1 << 40).unwrap().flow;
            let leaves = |word: &str| ["j", "loop", "call", "ret"].iter().any(|start| word.starts_with(start));
            prop_assert!(flow == Trap || listing.text.split(' ').any(leaves) == (flow != Next && flow != Syscall), "{}", listing.text);
            if let Jump { target } | Branch { target } = flow {
                prop_assert_eq!(printed_target(&listing.text), Some(target));
            }
        }
    }
}

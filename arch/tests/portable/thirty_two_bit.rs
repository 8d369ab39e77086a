use ferrule_arch::InstructionSet::{A32, I386, Thumb};
use ferrule_arch::aarch64::debug_registers::DebugRegisters;
use ferrule_arch::{DebugWrite, RegisterError, Watch, WatchKind};
use ferrule_arch::{aarch64, arm, i386, siginfo, x86_64};
use proptest::prelude::*;

use crate::words;

fn halves(halves: &[u16]) -> Vec<u8> {
    halves.iter().flat_map(|half| half.to_le_bytes()).collect()
}

/// The kernel's set for a Thumb thread in an `it` block, in which rN holds 100 + N.
fn thumb_set() -> Vec<u8> {
    words(&[(100..116).collect(), vec![0xc30, 7]].concat())
}

#[test]
fn an_arm_thread_has_the_general_registers_of_its_own_numbering() {
    let wide = arm::registers::widen(&thumb_set()).unwrap();
    assert_eq!(arm::registers::narrow(&wide), Some(thumb_set()));
    let mut general = aarch64::registers::General::from_bytes(&wide).unwrap();
    assert_eq!((general.instruction_set(), general.pc(), general.sp()), (Thumb, 115, 113));
    assert_eq!([14, 15, 16].map(|number| general.dwarf(number)), [Some(114), Some(115), None]);
    assert_eq!(general.syscall(), (107, [100, 101, 102, 103, 104, 105]));
    general.rewind_syscall(107);
    let rewound = arm::registers::narrow(general.as_bytes()).unwrap();
    assert_eq!(rewound[60..68], words(&[113, 0xc30]));
}

#[test]
fn an_arm_thread_cannot_be_made_a_64_bit_one() {
    let layout = arm::registers::probe(&mut |_, _| None);
    let mut set = arm::registers::widen(&thumb_set()).unwrap();
    assert_eq!(layout.write(16, &mut set, &[0x20, 0, 0, 0]), Err(RegisterError::BadValue));
    assert_eq!(layout.write(16, &mut set, &[0x10, 0, 0, 0]), Ok(()));
}

#[test]
fn a_restored_eax_restarts_its_system_call() {
    let layout = i386::registers::probe(&mut |_, _| None);
    let mut set = vec![0; 27 * 8];
    layout.write(0, &mut set, &(-516_i32).to_le_bytes()).unwrap();
    assert_eq!(set[80..88], (-516_i64).to_le_bytes());
    assert_eq!((layout.general_count(), layout.assumed_count()), (16, 42));
    layout.write(10, &mut set, &[0x23, 0, 0, 0]).unwrap();
    layout.write(3, &mut set, &[9, 0, 0, 0]).unwrap();
    let general = x86_64::registers::General::from_bytes(&set).unwrap();
    assert_eq!((general.instruction_set(), general.syscall().1[0]), (I386, 9));
    assert!(general.restarts_syscall());
}

#[test]
fn i386_code_is_not_read_as_64_bit_code() {
    assert_eq!(I386.disassemble(&[0x40, 0x90], 0).unwrap().text, "incl %eax");
    // inc, a branch back to it, and a far jump.
    let code = [0x40, 0x75, 0xfd, 0xea, 0, 0, 0, 0, 0x33, 0];
    assert_eq!(I386.range_exits(&code, 0x1000), Some(vec![0x1003]));
}

#[test]
fn a_thumb_trap_is_as_long_as_its_instruction() {
    assert_eq!(Thumb.trap(&halves(&[0xe7fe])), halves(&[0xde01]));
    assert_eq!(Thumb.trap(&halves(&[0xe851, 0x0f00])), halves(&[0xf7f0, 0xa000]));
}

#[test]
fn an_atomic_sequence_ends_after_its_store_and_at_its_branches() {
    // ldrex, cmp, bne.w, it, strexeq
    let compare = halves(&[0xe851, 0x0f00, 0x4290, 0xf040, 0x8005, 0xbf08, 0xe841, 0x4300]);
    assert_eq!(Thumb.atomic_sequence_exits(&compare, 0), Some(vec![0x10, 0x14]));
    assert_eq!(Thumb.atomic_sequence_exits(&compare[4..], 4), None);
    // ldaexb, cbnz, stlexb
    let lock = halves(&[0xe8d1, 0x0fcf, 0xb910, 0xe8c1, 0x4fc3]);
    assert_eq!(Thumb.atomic_sequence_exits(&lock, 0x14), Some(vec![0x1e, 0x20]));
    // ldrexd, itt, strexdeq, moveq
    let block = halves(&[0xe8d2, 0x017f, 0xbf04, 0xe8c2, 0x4573, 0x2001]);
    assert_eq!(Thumb.atomic_sequence_exits(&block, 0x20), Some(vec![0x2c]));
    // ldrex, cmp, bne, strex
    let arm = words(&[0xe191_0f9f, 0xe150_0002, 0x1a00_0001, 0xe181_3f94]);
    assert_eq!(A32.atomic_sequence_exits(&arm, 0x38), Some(vec![0x48, 0x4c]));
}

#[test]
fn arm_and_thumb_calls_are_listed_with_their_targets() {
    for (set, code, address, text, target) in [
        (Thumb, halves(&[0xf7ff, 0xffe8]), 0x12c, "bl #0x100", 0x100),
        (Thumb, halves(&[0xf7ff, 0xbfe6]), 0x130, "b.w #0x100", 0x100),
        (Thumb, halves(&[0xf000, 0xe800]), 0x136, "blx #0x138", 0x138),
        (Thumb, halves(&[0xd1f5]), 0x112, "bne #0x100", 0x100),
        (A32, words(&[0xebff_fff9]), 0x14c, "bl #0x138", 0x138),
    ] {
        let listing = set.disassemble(&code, address).unwrap();
        assert_eq!((&*listing.text, listing.target), (text, Some(target)));
    }
}

#[test]
fn an_arm_thread_gets_only_the_slots_that_the_kernel_allows_it() {
    let mut registers = DebugRegisters::probe(&mut |note, _| match note {
        1 => arm::registers::widen(&thumb_set()),
        _ => Some(vec![2; 8]),
    });
    let empty = registers.clone();
    registers.insert(Watch { kind: WatchKind::Execute, address: 0x1002, length: 1 }).unwrap();
    registers.insert(Watch { kind: WatchKind::Write, address: 0x2001, length: 3 }).unwrap();
    let selected_bytes = |write: &DebugWrite| match write {
        DebugWrite::Set { bytes, .. } => bytes[8..]
            .chunks(16)
            .map(|slot| u16::from_le_bytes([slot[8], slot[9]]) >> 5)
            .collect::<Vec<_>>(),
        DebugWrite::User { .. } => unreachable!(),
    };
    let selected: Vec<_> = registers.writes(Some(&empty)).iter().map(selected_bytes).collect();
    assert_eq!(selected, [vec![0b1100], vec![0b10, 0b1100]]);
}

#[test]
fn a_siginfo_keeps_its_fields_in_both_forms() {
    let padded = |fields: &[u32]| {
        let mut info = words(fields);
        info.resize(siginfo::SIZE, 0);
        siginfo::Siginfo::try_from(info).unwrap()
    };
    for (wide, narrow) in [
        (&[11, 0, 1, 0, 0xf000_1230, 0][..], &[11, 0, 1, 0xf000_1230][..]),
        (&[17, 0, 1, 0, 50, 60, 7, 0, 8, 0, 9], &[17, 0, 1, 50, 60, 7, 8, 9]),
        (&[34, 0, u32::MAX, 0, 50, 60, 70], &[34, 0, u32::MAX, 50, 60, 70]),
        (&[29, 0, 1, 0, 65, 0, 4], &[29, 0, 1, 65, 4]),
    ] {
        assert_eq!(siginfo::narrow(&padded(wide)), padded(narrow));
        assert_eq!(siginfo::widen(&padded(narrow)), padded(wide));
    }
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_branch_target_is_the_one_that_capstone_prints(code: [u8; 4], thumb: bool) {
        let set = if thumb { Thumb } else { A32 };
        if let Some(listing) = set.disassemble(&code, 0x4000_0000)
            && let Some(target) = listing.target
        {
            prop_assert!(listing.text.ends_with(&format!("#{target:#x}")), "{listing:?}");
        }
    }
}

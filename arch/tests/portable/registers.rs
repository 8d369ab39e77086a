use ferrule_arch::{Layout, RegisterError, aarch64, x86_64};
use proptest::prelude::*;

const SVE: u32 = 0x405;

fn number(layout: &Layout, name: &str) -> usize {
    layout.registers().iter().position(|register| register.name == name).unwrap()
}

fn names(layout: &Layout, numbers: impl IntoIterator<Item = usize>) -> String {
    numbers.into_iter().map(|n| &*layout.registers()[n].name).collect::<Vec<_>>().join(" ")
}

/// An SVE set with only SIMD state, in which each byte of vN is N + 1 and fpcr is 9.
fn simd_payload(length: u8) -> Vec<u8> {
    let mut set = vec![0x20, 2, 0, 0, 0, 0, 0, 0, length, 0, 64, 0, 0, 0, 0, 0];
    set.extend((1..=32).flat_map(|byte| [byte; 16]));
    set.extend([0, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]);
    set
}

fn arm(hwcaps: u64, notes: &[u32]) -> Layout {
    aarch64::registers::probe(hwcaps, hwcaps, &mut |note, size| {
        notes.contains(&note).then(|| if note == SVE { simd_payload(32) } else { vec![0; size] })
    })
}

fn full_arm() -> Layout {
    arm(u64::MAX, &[2, 0x401, SVE, 0x406, 0x409])
}

#[test]
fn each_aarch64_set_is_probed_by_itself() {
    let after_general = |layout: &Layout, count: usize| names(layout, 34..34 + count);
    assert_eq!(after_general(&full_arm(), 6), "tpidr tpidr2 pauth_dmask pauth_cmask tag_ctl z0");
    assert_eq!(after_general(&arm(0, &[2, 0x401, SVE, 0x406, 0x409]), 2), "tpidr v0");
    assert_eq!(after_general(&arm(u64::MAX, &[2, 0x409]), 2), "tag_ctl v0");
    assert_eq!(arm(u64::MAX, &[]).registers().len(), 34);
}

#[test]
fn stops_and_short_replies_carry_the_general_registers() {
    let (x86, arm) = (x86_64::registers::probe(0, 0, &mut |_, _| None), full_arm());
    assert_eq!(names(&x86, x86.expedited().iter().copied()), "rip rsp rbp");
    assert_eq!(names(&arm, arm.expedited().iter().copied()), "pc sp x29 x30 vg");
    assert_eq!((x86.pc_number(), x86.general_count()), (16, 24));
    assert_eq!((arm.pc_number(), arm.general_count()), (32, 34));
}

#[test]
fn the_description_lists_every_register_in_order() {
    let layout = full_arm();
    let xml = layout.target_xml();
    let listed: Vec<_> =
        xml.split("<reg name=\"").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert_eq!(listed.join(" "), names(&layout, 0..layout.registers().len()));
    for part in [
        r#"<osabi>GNU/Linux</osabi>"#,
        r#"<field name="BTYPE" start="10" end="11"/>"#,
        r#"<field name="N" start="31" end="31"/></flags>"#,
        r#"<reg name="x0" bitsize="64"/>"#,
        r#"<field name="QC" start="27" end="27"/>"#,
        r#"<field name="AHP" start="26" end="26"/>"#,
        r#"<reg name="z31" bitsize="256" type="vecz"/>"#,
    ] {
        assert!(xml.contains(part), "{part}");
    }
    assert!(xml.lines().all(|line| line.len() < 990), "gdb could not read its trace files");
}

#[test]
fn simd_state_becomes_sve_state_only_when_a_value_needs_it() {
    let layout = full_arm();
    let read = |name, set: &[u8]| layout.read(number(&layout, name), set).unwrap();
    let mut set = simd_payload(32);
    assert_eq!(read("p3", &set), [0; 4]);
    layout.write(number(&layout, "z0"), &mut set, &[[7; 16], [0; 16]].concat()).unwrap();
    assert_eq!((set.len(), set[12], set[16]), (544, 0, 7));

    layout.write(number(&layout, "ffr"), &mut set, &[1, 2, 3, 4]).unwrap();
    // 16 of header, 32 vectors of 32, 17 predicates of 4, padding, and the two status words.
    assert_eq!((set.len(), set[12], &set[1104..1108], set[1124]), (1136, 1, &[1, 2, 3, 4][..], 9));
    assert_eq!(read("z31", &set), [[32; 16], [0; 16]].concat());
}

#[test]
fn writing_vg_changes_the_vector_length() {
    let layout = full_arm();
    let (vg, mut set) = (number(&layout, "vg"), simd_payload(32));
    for bad in [0, 3, 10, u64::MAX] {
        assert_eq!(layout.write(vg, &mut set, &bad.to_le_bytes()), Err(RegisterError::BadValue));
    }
    assert!(!layout.is_stale(&mut |_, _| Some(set.clone())));
    layout.write(vg, &mut set, &8_u64.to_le_bytes()).unwrap();
    assert_eq!(set, simd_payload(64));
    assert!(layout.is_stale(&mut |_, _| Some(set.clone())));
}

#[test]
fn a_bad_write_names_its_cause() {
    let layout = full_arm();
    let mask = number(&layout, "pauth_cmask");
    assert_eq!(layout.write(999, &mut vec![], &[]), Err(RegisterError::Unknown));
    assert_eq!(layout.write(0, &mut vec![0; 272], &[1]), Err(RegisterError::WrongSize));
    assert_eq!(layout.write(0, &mut vec![], &[1; 8]), Err(RegisterError::Unavailable));
    assert_eq!(layout.write(mask, &mut vec![0; 16], &[1; 8]), Err(RegisterError::ReadOnly));
    assert_eq!(layout.write(mask, &mut vec![0; 16], &[0; 8]), Ok(()));
}

#[test]
fn a_32_bit_thread_has_no_general_set() {
    assert_eq!(x86_64::registers::General::from_bytes(&[0; 68]), None);
    assert_eq!(aarch64::registers::General::from_bytes(&[0; 72]), None);
}

#[test]
fn an_x86_64_system_call_restarts_until_it_is_rewound() {
    let mut set = [0; 27];
    (set[10], set[15], set[16]) = (-516_i64, 35, 0x1002);
    let mut general =
        x86_64::registers::General::from_bytes(set.map(i64::to_le_bytes).as_flattened()).unwrap();
    assert!(general.restarts_syscall());
    general.rewind_syscall(35);
    assert_eq!((general.pc(), general.dwarf(0), general.dwarf(17)), (0x1000, Some(35), None));
    assert_eq!(general.as_bytes()[120..128], [0xff; 8]);
    assert!(!general.restarts_syscall());
}

#[test]
fn untagging_keeps_user_and_kernel_addresses_apart() {
    assert_eq!(aarch64::untag(0xf300_7fff_0000_1234), 0x7fff_0000_1234);
    assert_eq!(aarch64::untag(0x03ff_8000_0000_0000), 0xffff_8000_0000_0000);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, ..crate::seeded() })]

    #[test]
    fn a_set_of_any_size_takes_a_write_whole_or_refuses_it(
        length in 0..1200_usize, full: bool, number in 34..91_usize, byte: u8,
    ) {
        let layout = full_arm();
        let mut set = simd_payload(32);
        (set[1], set[12]) = (0xff, full.into());
        set.resize(length, 0);
        let value = vec![byte; layout.registers()[number].size];
        if layout.write(number, &mut set, &value).is_ok() {
            prop_assert_eq!(layout.read(number, &set), Some(value));
        }
    }
}

use ferrule_arch::WatchKind::{Access, Execute, Read, Write};
use ferrule_arch::{DebugError, DebugWrite, Watch, WatchKind, aarch64, x86_64};

fn watch(kind: WatchKind, address: u64, length: u64) -> Watch {
    Watch { kind, address, length }
}

fn x86() -> x86_64::debug_registers::DebugRegisters {
    x86_64::debug_registers::DebugRegisters::probe(&mut |_, _| None)
}

fn arm(watches: &[Watch]) -> aarch64::debug_registers::DebugRegisters {
    let mut state = aarch64::debug_registers::DebugRegisters::probe(&mut |_, _| Some(vec![4; 8]));
    watches.iter().for_each(|&watch| state.insert(watch).unwrap());
    state
}

fn poke(register: usize, value: u64) -> DebugWrite {
    DebugWrite::User { offset: 848 + 8 * register, value }
}

#[test]
fn x86_64_covers_an_unaligned_range_exactly() {
    let mut state = x86();
    state.insert(watch(Write, 0x1003, 15)).unwrap();
    let addresses = [poke(0, 0x1003), poke(1, 0x1004), poke(2, 0x1008), poke(3, 0x1010)];
    assert_eq!(
        state.writes(None),
        [&[poke(7, 0)][..], &addresses, &[poke(7, 0x59d1_0055)]].concat()
    );
    assert_eq!(state.writes(Some(&state)), []);
    assert_eq!(state.hits(0b0110, 4, 0, 0), [(watch(Write, 0x1003, 15), 0x1004)]);
}

#[test]
fn x86_64_resets_a_slot_before_it_moves_and_leaves_the_others() {
    let mut old = x86();
    old.insert(watch(Write, 0x1000, 8)).unwrap();
    old.insert(watch(Execute, 0x2001, 1)).unwrap();
    let mut new = old.clone();
    assert!(new.remove(watch(Write, 0x1000, 8)));
    new.insert(watch(Access, 0x3001, 1)).unwrap();
    assert_eq!(new.writes(Some(&old)), [poke(7, 0x4), poke(0, 0x3001), poke(7, 0x3_0005)]);
}

#[test]
fn a_refused_watch_changes_nothing() {
    let mut state = x86();
    state.insert(watch(Write, 0x1000, 24)).unwrap();
    let before = state.clone();
    for (refused, error) in [
        (watch(Write, 0x2000, 16), DebugError::NoRoom),
        (watch(Write, 0x2000, 1 << 40), DebugError::NoRoom),
        (watch(Read, 0x2000, 8), DebugError::Unsupported),
        (watch(Write, 0x2000, 0), DebugError::Unsupported),
        (watch(Write, u64::MAX, 2), DebugError::Unsupported),
    ] {
        assert_eq!(state.insert(refused), Err(error));
        assert_eq!(state, before);
    }
}

#[test]
fn a_shared_slot_lasts_until_its_last_watch_goes() {
    let (wide, narrow) = (watch(Write, 0x1000, 32), watch(Write, 0x1008, 8));
    let mut state = x86();
    for watch in [wide, narrow, narrow] {
        state.insert(watch).unwrap();
    }
    assert_eq!(state.hits(0b10, 4, 0, 0), [(wide, 0x1008), (narrow, 0x1008)]);
    assert!(state.remove(wide));
    assert_eq!(state.hits(0b1111, 4, 0, 0), [(narrow, 0x1008)]);
    assert!(state.remove(narrow) && !state.remove(narrow));
    assert_eq!(state, x86());
}

#[test]
fn aarch64_selects_bytes_within_doublewords() {
    let state = arm(&[watch(Write, 0x0500_0000_0000_1006, 3)]);
    let bytes =
        [0, 0x1000, 0xc0 << 5 | 0x15, 0x1008, 0x01 << 5 | 0x15].map(u64::to_le_bytes).concat();
    assert_eq!(state.writes(Some(&arm(&[]))), [DebugWrite::Set { note: 0x403, bytes }]);
    assert_eq!(state.writes(Some(&state)), []);
    assert_eq!(state.writes(None).len(), 2);
}

#[test]
fn aarch64_without_debug_registers_refuses_watches() {
    let mut state = aarch64::debug_registers::DebugRegisters::probe(&mut |_, _| None);
    assert_eq!(state.insert(watch(Write, 0x1000, 1)), Err(DebugError::Unsupported));
    assert_eq!((state.capacity(), state.writes(None)), (0, vec![]));
}

#[test]
fn aarch64_finds_the_watch_from_an_inexact_address() {
    const TAG: u64 = 0x0500 << 48;
    let (low, high, read) =
        (watch(Write, TAG | 0x1008, 4), watch(Write, 0x1010, 4), watch(Read, 0x1018, 4));
    let state = arm(&[low, high, read, watch(Write, 0x9000, 8), watch(Execute, 0x4000, 4)]);
    let hits = |address| state.hits(0, 4, address, 0x5000);
    assert_eq!(hits(0x0a00 << 48 | 0x1009), [(low, TAG | 0x1009), (high, 0x1010)]);
    // A pair stored from below the watch, and a block zeroed with its far end reported.
    assert_eq!(hits(0x1000), [(low, TAG | 0x1008), (high, 0x1010)]);
    assert_eq!(hits(0x903f), [(watch(Write, 0x9000, 8), 0x9007)]);
    assert_eq!(hits(0x1014)[0], (read, 0x1018));
    assert_eq!(state.hits(0, 4, 0x4000, 0x4000), [(watch(Execute, 0x4000, 4), 0x4000)]);
    assert_eq!(state.hits(0, 2, 0x1008, 0x5000), []);
}

use proptest::prelude::*;

use super::{pieces, seeded, shard, text};
use crate::symbols::demangle::Demangler;

#[test]
fn names_are_demangled_without_return_types_or_hashes() {
    for (linkage, name) in [
        ("_Z3fooIL1E0EEvv", "foo<(E)0>()"),
        ("_ZN1AC2IiEET_S1_", "A::A<int>(int, int)"),
        ("_ZN1A1fERNS_1BE", "A::f(A::B&)"),
        ("_Z1fPFviERA3_KcM1AKFivE", "f(void (*)(int), char const (&) [3], int (A::*)() const)"),
        ("_Z1fIJRicEEvDpOT_", "f<int&, char>(int&, char&&)"),
        ("_ZZ1fvENKUlvE_clEv", "f()::{lambda()#1}::operator()() const"),
        (
            "_ZN12_GLOBAL__N_11fB5cxx11Ev.cold",
            "(anonymous namespace)::f[abi:cxx11]() [clone .cold]",
        ),
        ("_ZThn8_N1AD1Ev", "non-virtual thunk to A::~A()"),
        ("_Z1fIiEDTcl1gfp_EET_", "f<int>(int)"),
        ("_ZN3app4main17h0123456789abcdefE", "app::main"),
        ("_RNvCs1234_3app4main", "app::main"),
    ] {
        let mut out = Vec::new();
        assert!(Demangler::default().demangle(linkage.as_bytes(), &mut out), "{linkage}");
        assert_eq!(text(&out), name);
    }
}

#[test]
fn a_name_that_would_explode_or_overflow_the_stack_keeps_its_linkage_name() {
    let doubling: String =
        (0..36).map(|n| format!("S_IS{0}_S{0}_E", char::from_digit(n, 36).unwrap())).collect();
    for linkage in
        [format!("_Z1f1AIiE{}", doubling.to_uppercase()), format!("_Z1f{}i", "P".repeat(60_000))]
    {
        assert_eq!(shard(&[&linkage]).name(0), linkage.as_bytes());
    }
}

const MANGLED_PIECES: &[&str] = &[
    "1a", "N", "E", "I", "J", "S_", "S0_", "T_", "Dp", "P", "K", "R", "O", "F", "A1_", "M", "Z",
    "i", "v", "Ul", "_", "C1", "Ss", "Li1E", "cv",
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_mangled_name_panics(name in pieces(MANGLED_PIECES)) {
        for start in ["_Z", "_Z1f", "_Z1fIJiRcEEv"] {
            let linkage = format!("{start}{name}");
            prop_assert_eq!(shard(&[&linkage]).with_linkage(linkage.as_bytes()).count(), 1);
        }
    }
}

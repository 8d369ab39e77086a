//! Go's and GNAT's names.

use super::*;
use crate::symbols::ada;

#[test]
fn a_go_name_may_leave_out_its_package_receiver_and_abi() {
    let (futex, serve) = ("runtime.futex.abi0", "net/http.(*Server).Serve");
    let (generic, closure) = ("main.Map[go.shape.[]int]", "main.main.func1");
    let names = [futex, "runtime.futexsleep", "runtime.mallocgc", serve, generic, closure];
    check(
        &names,
        EXACT,
        &[
            ("runtime.futex", &[futex]),
            ("futex", &[futex]),
            (futex, &[futex]),
            ("mallocgc", &["runtime.mallocgc"]),
            ("time.mallocgc", &[]),
            ("Serve", &[serve]),
            ("Server.Serve", &[serve]),
            ("http.(*Server).Serve", &[serve]),
            ("serve", &[]),
            ("main.Map", &[generic]),
            ("main.func1", &[closure]),
            ("abi0", &[]),
        ],
    );
    check(&names, QUALIFIED, &[("mallocgc", &[]), ("runtime.futex", &[futex])]);
    check(&names, PREFIX, &[("fut", &[futex, "runtime.futexsleep"]), ("Server.Se", &[serve])]);
}

#[test]
fn a_c_function_is_found_by_its_clones_when_only_they_are_left() {
    let names = ["gone.isra.0", "gone.part.0.cold", "kept", "kept.cold"];
    check(&names, EXACT, &[("gone", &names[..2]), ("kept", &["kept"]), ("cold", &[])]);
}

#[test]
fn gnats_overloads_bodies_and_clones_are_found() {
    let found = [
        "a__pck__inspect.5",
        "a__pck__inspect__2.4.constprop.0",
        "pck__inspect.cold",
        "pck__inspectXb",
        "pck__inspect__3_1Xnb.isra.0",
        "pck__inspectN",
        "pck__inspect$4",
    ];
    let names = [&found[..], &["pck__inspect_2", "pck__inspect2", "pck__Oadd"]].concat();
    check(&names, EXACT, &[("Pck.Inspect", &found), ("pck.\"+\"", &["pck__Oadd"])]);
}

#[test]
fn gnats_names_are_decoded_and_others_are_not() {
    let decoded = |name: &str| ada::decode(name.as_bytes()).map(|name| text(&name));
    for (name, plain) in [
        ("_ada_hello", "hello"),
        ("work__pck__inspect__2.4.constprop.0", "work.pck.inspect"),
        ("pck__workerTKB", "pck.worker"),
        ("pck__workerTK__B_2__step_1.3", "pck.worker.step_1"),
        ("pck__Oadd__2", "pck.\"+\""),
    ] {
        assert_eq!(decoded(name).as_deref(), Some(plain));
        assert!(ada::is_evident(name.as_bytes()), "{name}");
    }
    assert_eq!(["main", "__libc_start_main", "a__B", "f___x"].map(decoded), [const { None }; 4]);
    assert!(!ada::is_evident(b"uv__io_poll") && !ada::is_evident(b"uv__read.part.0"));
}

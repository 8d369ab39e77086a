use std::os::unix::ffi::OsStringExt;

use proptest::prelude::*;

use super::*;

fn words(line: &str) -> Vec<OsString> {
    line.split_whitespace().map(OsString::from).collect()
}

fn serve(args: Vec<OsString>) -> Config {
    match parse(args) {
        Ok(Invocation::Serve(config)) => *config,
        other => panic!("{other:?}"),
    }
}

fn launch(program: &str, args: &str) -> Start {
    Start::Launch { program: program.into(), args: words(args) }
}

#[test]
fn every_form_of_gdbservers_command_line_is_taken() {
    let by_name = |wait| Start::Attach(AttachTarget::Name { name: "app".into(), wait });
    for (line, start) in [
        ("f :1 app --once -- -x", launch("app", "--once -- -x")),
        ("f --once - app", launch("app", "")),
        ("f --multi :1", Start::Nothing),
        ("f --multi :1 app", launch("app", "")),
        ("f -- :1 -app", launch("-app", "")),
        ("f --attach :1 42", Start::Attach(AttachTarget::Pid(42))),
        ("f :1 --attach 42", Start::Attach(AttachTarget::Pid(42))),
        ("f --attach :1 app", by_name(false)),
        ("f --attach --wait :1 app", by_name(true)),
        ("f --attach :1 app --wait", by_name(true)),
    ] {
        assert_eq!(serve(words(line)).start, start, "{line}");
    }
}

#[test]
fn options_go_on_after_a_wrapper() {
    let config = serve(words("f --wrapper env -u A --help -- --once :1 app -- b"));
    assert_eq!(config.wrapper, words("env -u A --help"));
    assert!(config.once);
    assert_eq!(config.start, launch("app", "-- b"));
}

#[test]
fn the_last_of_two_opposite_flags_wins() {
    let config = serve(words(
        "f --no-startup-with-shell --startup-with-shell \
         --disable-randomization --no-disable-randomization :1 app",
    ));
    assert!(config.startup_with_shell && !config.disable_randomization);
}

#[test]
fn debug_components_add_and_subtract() {
    for (flags, expected) in [
        ("--debug", (true, false)),
        ("--debug=remote", (false, true)),
        ("--debug=all,-remote", (true, false)),
        ("--debug=-all", (false, false)),
        ("--debug --remote-debug", (true, true)),
    ] {
        let log = serve(words(&format!("f {flags} :1 app"))).log;
        assert_eq!((log.debug, log.remote_debug), expected, "{flags}");
    }
}

#[test]
fn mistakes_are_named() {
    for (line, message) in [
        ("f :1", "Nothing to debug"),
        ("f --attach :1", "one process id or name"),
        ("f --attach :1 0", "0 is not a valid process id"),
        ("f --attach :1 99999999999", "not a valid process id"),
        ("f --wait :1 app", "--wait needs"),
        ("f --onse :1 app", "--once"),
        ("f --debug=x :1 app", "Unknown debug option \"x\""),
        ("f --disable-packet=x :1 app", "qfThreadInfo"),
        ("f --baud 9600 :1 app", "serial line"),
        ("f --detach-after nan :1 app", "number of seconds"),
        ("f --allow 10.0.0.0/33 :1 app", "10.0.0.0/33"),
    ] {
        let error = parse(words(line)).unwrap_err().to_string();
        assert!(error.contains(message), "{line}: {error}");
    }
}

proptest! {
    #[test]
    fn program_arguments_are_untouched(
        args in prop::collection::vec(
            prop_oneof![Just(b"--".to_vec()), Just(b"--help".to_vec()), any::<Vec<u8>>()],
            0..5,
        )
    ) {
        let args: Vec<_> = args.into_iter().map(OsString::from_vec).collect();
        let config = serve([words("f :1 app"), args.clone()].concat());
        prop_assert_eq!(config.start, Start::Launch { program: "app".into(), args });
    }
}

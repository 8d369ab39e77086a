use super::{Scratch, Session, check};
use crate::monitor::Monitor;

#[test]
fn an_action_applies_to_the_signals_before_it() {
    check(
        r#"
        > handle SIGUSR1 SIGABRT nostop
        Signal   Stop  Print  Pass  Set by   Description
        SIGABRT  No    No     Yes   monitor  Aborted
        SIGUSR1  No    No     Yes   monitor  User defined signal 1
        > handle USR1 nopass sigusr2
        Signal...
        SIGUSR1  No    No     No    monitor ...
        SIGUSR2  Yes   Yes    Yes   client ...
        > handle 3-2 ign
        Signal...
        SIGINT   Yes   Yes    No ...
        SIGQUIT  Yes   Yes    No ...
        > handle all default
        Signal...
        SIGHUP ...
        SIGQUIT    Yes   Yes    Yes   client ...
        SIG64 ...
        > handle INT
        Signal...
        SIGINT  Yes   Yes    No ...
        > handle stop
        > handle
        error: An argument is required...
        > handle USR2 nostop bogus
        error: Unknown signal or action "bogus"...
        > handle 65
        error: Bad signal number...
        > handle USR2
        Signal...
        SIGUSR2  Yes ...
        "#,
    );
}

#[test]
fn a_pipe_splits_at_its_first_delimiter() {
    check(
        "
        > pipe echo abc | tr a-z A-Z
        ABC
        > |echo abc|tr a-z A-Z|tr B -
        A-C
        > pipe -d XX echo a|b XX cat
        a|b
        > pipe -d | echo a | cat
        a
        > echo again
        again
        > ||tr a A
        AgAin
        > ||tr n N
        agaiN
        > with language c
        again
        ",
    );
}

#[test]
fn each_bad_pipe_has_its_own_error() {
    check(
        r#"
        > ||cat
        error: There is no previous command to repeat.
        > pipe
        error: Usage: ...
        > pipe -d
        error: -d needs a delimiter.
        > pipe -dX echo a X cat
        error: Put a blank between -d and the delimiter.
        > pipe echo a
        error: The delimiter "|" is missing...
        > pipe -d XX echo a | cat
        error: The delimiter "XX" is missing...
        > pipe echo a |
        error: The shell command is missing...
        > define half = echo a; nonsense
        > pipe half | tr a A
        A
        error: Unknown monitor command "nonsense"...
        "#,
    );
    assert!(Session::new().run("shell a\0b").starts_with("error: Cannot start \"a\0b\": "));
}

#[test]
fn the_shells_status_is_kept_in_one_of_two_variables() {
    check(
        "
        > pipe echo a | exit 3
        > show $_shell_exitcode
        $_shell_exitcode = 3
        > show $_shell_exitsignal
        $_shell_exitsignal is not set.
        > shell kill -9 $$
        > show
        ...
        $_shell_exitsignal = 9
        > show $_shell_exitcode
        $_shell_exitcode is not set.
        ",
    );
}

#[test]
fn a_pipe_neither_blocks_on_much_output_nor_minds_a_reader_that_leaves() {
    check(
        "
        > define many = shell seq 200000
        > pipe many | head -1
        1
        > define copied = pipe many | cat
        > pipe copied | wc -l
        200000
        > shell cat; echo error >&2
        error
        ",
    );
}

#[test]
fn shell_commands_can_be_turned_off() {
    Session { monitor: Monitor::new(false), ..Session::new() }.check(
        "
        > !echo a
        error: Shell commands are turned off...
        > |echo a|cat
        error: Shell commands are turned off...
        ",
    );
}

#[test]
fn flags_decide_what_an_error_in_one_thread_does() {
    check(
        r#"
        > thread apply 1-3 -q -q registers
        id        0x01
        error: thread 2 has gone
        > thread apply 2 3 -c registers

        Thread 2 "":
        thread 2 has gone

        Thread 3 "":
        id        0x03
        > thread apply 2 3 -s -q registers
        id        0x03
        > thread apply all -s set language c
        > thread apply all -q -ascending -c registers
        id        0x01
        ...
        id        0x05
        > thread apply all -q -c registers
        id        0x05
        ...
        > thread apply all -c -q -s echo
        error: thread apply all: -c and -s are mutually exclusive.
        > frame apply 1 -s -c echo
        error: frame apply: -c and -s are mutually exclusive.
        > thread apply all -qc echo
        error: Unknown option "-qc"...
        "#,
    );
}

#[test]
fn thread_lists_take_numbers_ranges_and_variables() {
    check(
        r#"
        > set $n = 3
        > thread apply 1 $n-4 -q registers
        id        0x01
        id        0x03
        id        0x04
        > thread apply 1 5 -q thread apply 3 4 -q -s |echo x|cat
        x
        x
        x
        x
        > thread apply 5-4000000000 999 -q registers
        id        0x05
        warning: thread 999 was not found.
        > thread apply -1 echo
        error: Invalid thread ID: "-1" is negative.
        > thread apply -$unknown echo
        error: Invalid thread ID: The variable $unknown is not set to an integer.
        > info threads 0
        error: Expected numbers from 1 up or $variables...
        > info threads a
        error: Expected numbers from 1 up or $variables...
        > info threads 999
        Thread 999 was not found.
        "#,
    );
}

#[test]
fn a_bad_value_leaves_a_setting_as_it_was() {
    check(
        r#"
        > set compile-threshold 7
        > set compile-threshold -1
        error: Expected a number from 0 to 4294967295.
        > show compile-threshold
        compile-threshold is 7.
        > set page-watchpoints o
        error: Ambiguous value "o": on, off.
        > set max-completions 0
        error: Expected a number from 1 up or "unlimited", but got "0".
        > with page-watchpoints -- nonsense
        error: Unknown monitor command...
        > show page-watchpoints
        page-watchpoints is off.
        > with nonsense 1 -- echo
        error: "nonsense 1" names no setting...
        "#,
    );
}

#[test]
fn a_script_is_read_however_it_was_saved_and_an_error_names_its_line() {
    let scratch = Scratch::new("scripts");
    let script = "echo é\n\n  # note\necho\u{a0}b\t\nnonsense\necho never";
    let marked = format!("\u{feff}{script}").replace('\n', "\r\n");
    let little: fn(&str) -> Vec<u8> =
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: fn(&str) -> Vec<u8> = |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    let forms = [script.into(), script.replace('\n', "\r").into(), marked.clone().into()];
    for bytes in
        forms.into_iter().chain([little(&marked), big(&marked), little(script), big(script)])
    {
        std::fs::write(scratch.0.join("init"), bytes).unwrap();
        scratch
            .check("> source DIR/init\né\nb\nerror: DIR/init, line 5: Unknown monitor command...");
    }
    std::fs::write(scratch.0.join("odd"), b"\xff\xfee\0c").unwrap();
    std::fs::write(scratch.0.join("loop"), format!("source {}/loop", scratch.0.display())).unwrap();
    scratch.check(
        "
        > source DIR/odd
        error: Cannot read DIR/odd: it starts as UTF-16, but is not
        > source DIR
        error: Cannot read DIR: it is not a regular file
        > source DIR/loop
        error: DIR/loop, line 1: ...nested too deeply...
        ",
    );
}

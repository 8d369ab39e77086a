use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Session, check};
use crate::monitor::Monitor;
use crate::monitor::language::arguments::{split, take_flag};
use crate::monitor::language::numbers::{NumberList, Variables};
use crate::monitor::language::text::{decode, encode};

#[test]
fn each_word_of_a_name_can_be_abbreviated() {
    check(
        r#"
        > info bre
        The stub holds no breakpoints...
        > se ba l 7
        > sho b l
        backtrace limit is 7.
        > w ba l u -- sho b l
        backtrace limit is unlimited.
        > a
        error: Ambiguous command "a": addr, alias, apropos.
        > info li
        error: Ambiguous info command "li": libraries, link.
        > xxxx
        error: Unknown monitor command "xxxx". Try "monitor help".
        > info xxxx
        error: Unknown monitor command "info xxxx". Try "monitor help info".
        > help ec
        Print a line of text...
        > help a
        error: Ambiguous command "a"...
        > thread apply all -asc -q -s registers
        id        0x01
        ...
        "#,
    );
}

#[test]
fn an_exact_name_beats_an_abbreviation() {
    check(
        "
        > alias s = echo short
        > s
        short
        > alias pi = echo 3.14
        > pi
        3.14
        > pip echo a | cat
        a
        ",
    );
}

#[test]
fn a_name_ends_at_the_first_other_character_and_comments_start_lines_only() {
    check(
        "
        > ec/10i main
        /10i main
        > !echo hi
        hi
        > # nothing
        > echo {lambda()#1} # kept
        {lambda()#1} # kept
        ",
    );
    assert_eq!(Session::new().run("  echo \t a  b \t"), "a  b\n");
}

#[test]
fn an_empty_line_prints_help() {
    let output = Session::new().run("");
    assert!(output.starts_with("The following monitor commands"), "{output}");
}

#[test]
fn the_splitter_handles_quotes_and_backslashes() {
    let words = split(r#"a b\ \"c 'd "e' "f 'g" ''"#).unwrap();
    assert_eq!(words, ["a", "b \"c", "d \"e", "f 'g", ""]);
    assert!(split("a 'b").is_err());
}

#[test]
fn a_flag_is_one_letter_and_a_miss_takes_nothing() {
    let take = |mut text| (take_flag(&mut text, "qcs"), text);
    assert_eq!(take("-q x"), (Some(1), "x"));
    assert_eq!(take("  -s"), (Some(3), ""));
    for miss in ["-qc", "-quiet", "-x", "-Q", "-1", "--", "-", ""] {
        assert_eq!(take(miss), (None, miss));
    }
}

#[test]
fn a_number_list_ends_at_the_first_other_word() {
    let variables = Variables::from([("v".into(), -2), ("n".into(), 4)]);
    let mut text = "1 3-5 -$v 2-$n -q echo";
    assert_eq!(NumberList::take(&mut text, &variables).unwrap().0, [1..=1, 3..=5, 2..=2, 2..=4]);
    assert_eq!(text, "-q echo");
    let parse = |text| NumberList::parse(text, &variables);
    assert!(parse("").unwrap().selects(7));
    assert!(!parse("1 8-9").unwrap().selects(7));
    for bad in ["a", "0", "-1", "-$n", "$v", "5-3", "1-", "1--2", "$unknown"] {
        assert!(parse(bad).is_err(), "{bad}");
    }
}

#[test]
fn limits_are_refused_by_name() {
    let mut session = Session::new();
    session.check(
        "
        > alias r = with language c -- r
        > r
        error: Commands are nested too deeply: the limit is 64 levels.
        > show language
        language is auto.
        > define twice = twice $@ $@
        > twice x
        error: The line is too long...
        > define again = thread apply all -q -c again
        > again
        error: Commands are nested too deeply...
        > define d0 = # nothing
        ",
    );
    for level in 1..30 {
        session.run(&format!("define d{level} = d{0}; d{0}", level - 1));
    }
    session.check("> d29\nerror: Too many commands in one request...");
    assert!(session.run(&"x".repeat(300_000)).contains("too long"));
    let deep = "complete ".repeat(10_000);
    assert_eq!(session.tab(&deep), deep + "|\n");
}

const PIECES: &[&str] = &[
    "alias",
    "define",
    "document",
    "uplevel",
    "with",
    "set",
    "show",
    "help",
    "complete",
    "echo",
    "thread apply",
    "frame apply",
    "all",
    "handle",
    "sym",
    "source",
    "pipe",
    "apropos",
    " ",
    " ",
    " ",
    "=",
    "--",
    "-",
    "-a",
    "-d",
    "|",
    ";",
    "$@",
    "$",
    "x",
    "1",
    "'",
    "\"",
    "\\",
    "é",
    ":",
    "(",
];

proptest! {
    #![proptest_config(Config { cases: 500, rng_seed: RngSeed::Fixed(5), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_bytes_survive_as_text(bytes in prop::collection::vec(prop::sample::select(&b"a\xf4\x8f\xbf\xbe\x80\xff"[..]), 0..12)) {
        prop_assert_eq!(encode(&decode(&bytes)).into_owned(), bytes);
    }

    #[test]
    fn no_line_panics_and_completion_never_shortens_one(
        lines in prop::collection::vec(prop::collection::vec(prop::sample::select(PIECES), 1..10), 1..20),
    ) {
        let mut session = Session { monitor: Monitor { is_confined: true, ..Monitor::new(false) }, ..Session::new() };
        for line in lines.iter().flat_map(|pieces| [pieces.concat(), pieces.join(" ")]) {
            prop_assert!(session.tab(&line).lines().next().unwrap().len() > line.len());
            session.run(&line);
        }
    }
}

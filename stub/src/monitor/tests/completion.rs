use std::rc::Rc;

use anyhow::bail;

use super::{Scratch, Session, check};
use crate::monitor::language::arguments::last_word;
use crate::monitor::language::completion::{Callback, Completer, Tracker};
use crate::monitor::language::registry::{Command, Handler};

fn with_callback(callback: Callback) -> Session {
    let mut session = Session::new();
    let handlers = vec![Handler::Builtin(Rc::new(|_, _| Ok(())))];
    let command =
        Command { handlers, completer: Completer::Callback(callback), ..Command::default() };
    session.monitor.registry.register("cmd", command).unwrap();
    session
}

#[test]
fn the_limit_counts_distinct_matches_and_a_cut_list_adds_nothing() {
    with_callback(|_, tracker, text| {
        tracker
            .offer(text, ["cl13", "cl11", "cl11", "cl12", "dl21", "dl210", "dl22", "dl23", "dl24"]);
        Ok(())
    })
    .check(
        "
        > set max-completions 3
        ? cmd c|
        cmd cl1|
        cl11 cl12 cl13
        ? cmd d|
        cmd d|
        dl21 dl210 dl22 (cut)
        ? cmd cl12|
        cmd cl12 |
        > complete cmd d
        cmd dl21
        cmd dl210
        cmd dl22
        *** The list is truncated...
        ? handle SIG|
        handle SIG|
        SIG... (cut)
        ",
    );
}

#[test]
fn matches_are_relative_to_the_word_that_the_completer_chose() {
    for (word, name, start) in [("oo", "oobar", 5), ("baz/foo", "baz/foobar", 0)] {
        let mut tracker = Tracker::new(9);
        tracker.offer(word, [name]);
        let found = tracker.finish(b"baz/foo");
        assert_eq!((found.start, &found.prefix[..]), (start, name.as_bytes()));
    }
}

#[test]
fn a_common_prefix_never_splits_a_character() {
    let mut tracker = Tracker::new(9);
    tracker.offer("c", ["café", "cafè"]);
    assert_eq!(tracker.finish(b"c").prefix, b"caf");
}

#[test]
fn a_callbacks_list_is_used_as_it_is_whatever_the_words_length() {
    let mut session = with_callback(|_, tracker, text| {
        let name = format!("<{}>", last_word(text));
        let _ = tracker.add(last_word(text), name.as_bytes(), name.as_bytes(), true);
        Ok(())
    });
    for word in ["", "a", "12345678", "123456789"] {
        assert_eq!(session.tab(&format!("cmd a {word}")), format!("cmd a <{word}> |\n"));
    }
}

#[test]
fn a_failing_completer_has_no_matches_and_leaves_nothing_behind() {
    with_callback(|_, tracker, text| {
        tracker.offer(text, ["value1"]);
        bail!("failed")
    })
    .check(
        r#"
        ? cmd |
        cmd |
        ? sym -function "fun|
        sym -function "fun|
        ? echo |
        echo |
        > complete "set case-sensitive "
        set case-sensitive off
        set case-sensitive on
        "#,
    );
}

#[test]
fn paths_complete_alike_whether_declared_or_delegated() {
    let scratch = Scratch::new("paths");
    for directory in ["one", "two", "x-testdir"] {
        std::fs::create_dir(scratch.0.join(directory)).unwrap();
    }
    for file in ["bar", "baz", "my file"] {
        std::fs::write(scratch.0.join(file), "echo read").unwrap();
    }
    scratch.check(
        r"
        ? source DIR/on|
        source DIR/one/|
        > complete source DIR/on
        source DIR/one/
        ? source DIR/one/ DIR/tw|
        source DIR/one/ DIR/two/|
        ? source DIR/b|
        source DIR/ba|
        DIR/bar DIR/baz
        ? shell a b >>DIR/bar|
        shell a b >>DIR/bar |
        ? source DIR/my|
        source DIR/my\ file |
        ? source DIR/my\ f|
        source DIR/my\ file |
        ? source 'DIR/my f|
        source 'DIR/my file|
        > source DIR/my\ file
        read
        ",
    );
    let mut session = with_callback(|context, tracker, text| {
        if text.ends_with("-t") { Completer::Command } else { Completer::File }
            .run(context, tracker, text)
    });
    let directory = scratch.0.display();
    assert_eq!(session.tab(&format!("cmd {directory}/on")), format!("cmd {directory}/one/|\n"));
    assert_eq!(session.tab(&format!("cmd {directory}/x-t")), format!("cmd {directory}/x-t|\n"));
}

#[test]
fn commands_options_and_nested_lines_complete() {
    check(
        "
        ? sy|
        sym |
        ? info bre|
        info breakpoints |
        ? i li|
        i li|
        libraries link
        ? set|
        set |
        ? set lang|
        set language |
        ? set language c|
        set language c|
        c c++
        ? with lang|
        with language |
        ? with language r|
        with language rust |
        ? with language c -- ec|
        with language c -- echo |
        ? sym -q|
        sym -qualified |
        ? thread apply |
        thread apply |
        1 2 3 4 5 all
        ? thread apply 1 3-4 -q back|
        thread apply 1 3-4 -q backtrace |
        ? thread apply all -a|
        thread apply all -ascending |
        ? frame apply 2 -q reg|
        frame apply 2 -q registers |
        ? |ec|
        |echo |
        ? pipe -d XX info thr|
        pipe -d XX info threads |
        ? help user|
        help user-defined |
        ? define x = echo a; uplevel 2 ec|
        define x = echo a; uplevel 2 echo |
        > define completelimit1 = echo
        > define completelimit2 = echo
        > complete completel
        completelimit1
        completelimit2
        > set $count = 3
        ? show $c|
        show $count |
        ",
    );
}

#[test]
fn handle_completes_signals_and_keywords_in_every_position() {
    check(
        "
        ? handle SIGINT a|
        handle SIGINT all |
        ? handle SIGINT SIGAB|
        handle SIGINT SIGABRT |
        ? handle SIGINT no|
        handle SIGINT no|
        noignore nopass noprint nostop
        ? handle sigab|
        handle SIGABRT |
        ? handle NO|
        handle NO|
        ? handle usr|
        handle USR|
        USR1 USR2
        ",
    );
}

#[test]
fn an_alias_completes_on_both_sides_and_like_its_target() {
    check(
        "
        ? alias set backt|
        alias set backtrace |
        ? alias -|
        alias -a |
        ? alias -a -- ec|
        alias -a -- echo |
        ? alias x = set backtrace li|
        alias x = set backtrace limit |
        ? alias x = sym -function -qual|
        alias x = sym -function -qualified |
        ? alias x=ec|
        alias x=echo |
        > alias -a zhidden = echo hidden
        > alias zshown = thread apply all -q
        ? z|
        zshown |
        ? zshown ec|
        zshown echo |
        > zhidden
        hidden
        ",
    );
}

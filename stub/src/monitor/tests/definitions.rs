use super::{Session, check};
use crate::monitor::language::registry::Command;

#[test]
fn a_subcommand_needs_a_prefix_and_every_name_is_checked() {
    let registry = &mut Session::new().monitor.registry;
    for name in ["nothing b", "echo b", "!", "42", "a+"] {
        assert!(registry.register(name, Command::default()).is_err(), "{name}");
    }
    check(
        r#"
        > define ! = echo
        error: Invalid command name "!"...
        > define echo b = echo
        error: "echo" is not a command that has subcommands.
        > define info mine = echo mine
        > i mi
        mine
        > help info mine
        define info mine = echo mine
        This command is not documented.
        "#,
    );
}

#[test]
fn every_built_in_command_has_a_summary_and_examples() {
    let session = Session::new();
    for (name, command) in session.monitor.registry.all().filter(|(_, c)| c.alias().is_none()) {
        let doc = command.doc.as_deref().unwrap();
        assert!(doc.lines().next().unwrap().ends_with('.'), "{name}");
        assert!(doc.contains("\nExamples:\n  "), "{name}");
    }
}

#[test]
fn help_lists_classes_and_their_commands() {
    check(
        "
        > help
        The following monitor commands...
        stack -- Stacks: backtrace, frame
        ...
        > help stack
        backtrace, bt -- Print the thread's stack, unwound on the target.
        frame -- ...
        frame apply -- ...
        frame apply all -- Run a command in every frame.
        > help info
        Describe the program...
        info threads -- ...
        > apropos regular.expr
        apropos -- List the commands whose name or help matches a regular expression.
        > apropos -v ^echo$
        echo
        Print a line of text...
        > apropos (
        error: Bad regular expression: ...
        ",
    );
}

#[test]
fn default_arguments_go_before_the_callers() {
    check(
        "
        > alias hi = echo a
        > alias ho = echo z
        > hi
        a
        > hi b
        a b
        > echo

        > alias sbl = set b l
        > sbl 50
        > alias s2=show
        > s2 backtrace limit
        backtrace limit is 50.
        > alias verylong = echo v
        > very
        v
        > alias bac = backtrace
        > alias set backtrace lmt = set backtrace limit
        > set backtrace lmt 9
        > alias p10 = with language c -- with backtrace limit 10 -- show
        > p10 backtrace
        backtrace limit is 10.
        > show backtrace
        backtrace limit is 9.
        > alias thread apply asc = thread apply all -ascending -q
        > thread apply asc -s registers
        id        0x01
        ...
        > alias t = thread apply 1 -q foo
        > define foo = echo late
        > t
        late
        > alias -a -- -a = echo dash
        > -a
        dash
        > alias sl = show $x
        > sl language
        language is auto.
        > sl
        $x is not set.
        ",
    );
}

#[test]
fn a_bad_alias_is_refused_with_its_reason() {
    check(
        r#"
        > alias info lmt = set language
        error: The prefixes do not match...
        > alias q1 q2 = echo
        error: The alias has 2 words, but "echo" has 1.
        > alias foo=bar
        error: Unknown monitor command "bar"...
        > alias w = xxxx yyyy -opt
        error: Unknown monitor command "xxxx"...
        > alias w = a
        error: Ambiguous command...
        > alias w = info li
        error: Ambiguous info command...
        > alias w
        error: Usage: ...
        > alias w =
        error: Usage: ...
        > alias = echo
        error: Usage: ...
        > alias -z w = echo
        error: Unknown option "-z"...
        > alias s2 = set
        > alias s2 = show
        error: The alias "s2" already exists.
        > alias echo = set
        error: "echo" is the name of an existing command.
        > alias (bad name) = set
        error: Invalid command name "(bad"...
        > alias good = (bad name)
        error: Unknown monitor command "(bad"...
        > alias 42 = echo
        error: Invalid command name "42"...digit...
        > alias + = echo
        error: Invalid command name "+"...
        "#,
    );
}

#[test]
fn an_alias_of_an_alias_points_at_the_command_and_arguments_never_pile_up() {
    check(
        r#"
        > alias aaa = echo
        > alias bbb = aaa hi
        > bbb
        hi
        > alias ddd = bbb
        error: "bbb" has default arguments...
        > help aliases
        aaa -- Print a line of text.
        bbb -- Print a line of text.
        alias bbb = echo hi
        "#,
    );
}

#[test]
fn help_shows_an_alias_with_its_target_until_it_is_documented() {
    check(
        r#"
        > alias hi = echo a
        > alias ho = echo
        > help hi
        echo, hi, ho
        alias hi = echo a
        Print a line of text...
        > apropos line.of.text
        echo, hi, ho -- Print a line of text.
        alias hi = echo a
        > document hi Greet the wombat.\nUsage: hi
        > help hi
        alias hi = echo a
        Greet the wombat.
        Usage: hi
        > help echo
        echo, ho
        Print a line of text...
        > apropos wombat
        hi -- Greet the wombat.
        alias hi = echo a
        > alias info so = info libraries
        > document info so Libraries.
        > help info so
        alias info so = info libraries
        Libraries.
        > document echo Mine.
        error: "echo" is built in...
        > document bt Mine.
        error: "bt" is built in...
        "#,
    );
}

#[test]
fn overrides_stack_and_uplevel_only_goes_down() {
    check(
        r#"
        > alias early = echo
        > define echo = uplevel echo in1; uplevel echo $@; uplevel echo out1
        > alias middle = echo
        > define echo = uplevel 2 echo in2; uplevel echo $@; uplevel 2 echo out2
        > define echo = uplevel 3 echo in3; uplevel echo $@; uplevel 3 echo out3
        > ec "a;  b"
        in3
        in2
        in1
        "a;  b"
        out1
        out2
        out3
        > early x
        in3...out3
        > middle x
        in3...out3
        > define fresh = uplevel fresh
        > fresh
        error: "fresh" overrides nothing.
        > uplevel echo x
        error: "uplevel" works only inside a definition.
        "#,
    );
}

#[test]
fn an_overridden_alias_reaches_its_targets_newest_handler() {
    check(
        "
        > alias x = echo a
        > define x = uplevel x b $@
        > define echo = uplevel echo new $@
        > x c
        new a b c
        ",
    );
}

#[test]
fn a_semicolon_can_be_quoted_or_escaped() {
    check(
        r"
        > define x = echo 'a;b'; echo c\;d; echo don't; echo won't
        > x
        'a;b'
        c;d
        don't
        won't
        ",
    );
}

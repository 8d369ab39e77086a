//! The table of options, from which the parser and the help are made.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Arg, ArgAction, Command, value_parser};

use super::subcommands;
use crate::transport::{Flow, Network};

const USAGE: &str = "\
ferrule [OPTIONS] COMM PROG [ARGS]...
       ferrule [OPTIONS] --attach COMM PID|NAME
       ferrule [OPTIONS] --multi COMM
       ferrule COMMAND [ARGS]...";

const COMM: &str = "\
Where the debugger connects:
  :PORT           TCP on loopback; port 0 picks a free one
  HOST:PORT       TCP on that address; also [::1]:PORT, and
                  the prefixes tcp:, tcp4: and tcp6:
  unix:PATH       a Unix socket
  /dev/ttyS0      a serial line
  - or stdio      standard input and output";

const EXAMPLES: &str = "\
Examples:
  ferrule :2345 ./app --verbose            then: gdb ./app -ex 'target remote :2345'
  ferrule --attach :2345 nginx             attach by name or process id
  ferrule stacks 4242                      where every thread is, with no debugger
  ferrule core 4242 app.core               a core, while the program runs on
  ferrule --multi :2345                    then: target extended-remote :2345
  ferrule --baud 115200 /dev/ttyS0 ./app   over a serial line
  gdb -ex 'target remote | ferrule connect -- ssh -T board ferrule - ./app'
  ferrule gdb-script > ferrule.py          commands for gdb: source ferrule.py";

/// Public for the `manuals` example, which makes the man page and the completions from it.
pub fn command() -> Command {
    serving()
        .subcommands(subcommands::ALL.iter().map(|subcommand| (subcommand.command)()))
        .disable_help_subcommand(true)
        .args_conflicts_with_subcommands(true)
}

/// The stub's own command line.
pub(super) fn serving() -> Command {
    Command::new("ferrule")
        .version(env!("CARGO_PKG_VERSION"))
        .about("A remote debug stub for gdb and lldb that takes gdbserver's command lines")
        .override_usage(USAGE)
        .after_help(EXAMPLES)
        .args_override_self(true)
        .arg(word("comm", "COMM", COMM).required(true))
        .arg(
            word("program", "PROG", "The program and its arguments, or the process to attach to")
                .num_args(1..)
                .trailing_var_arg(true),
        )
        .next_help_heading("Modes")
        .args(modes())
        .next_help_heading("Starting programs")
        .args(launching())
        .next_help_heading("The link")
        .args(line_settings())
        .args(admission())
        .arg(key("Serve only `ferrule connect` with this key, and encrypt the link"))
        .arg(
            option(
                "reconnect-time",
                "SECONDS",
                "How long to wait for a bridge whose link is lost (default: 30)",
            )
            .value_parser(seconds),
        )
        .next_help_heading("Monitor commands")
        .args(monitor())
        .next_help_heading("Debugging the stub")
        .args(diagnostics())
}

fn modes() -> [Arg; 9] {
    [
        flag("attach", "Attach to a running process, by id or by unique name"),
        flag("wait", "With --attach NAME, wait for the process to appear"),
        flag("snapshot", "With --attach, debug a frozen copy while the process runs on")
            .requires("attach")
            .conflicts_with_all(["multi", "run"]),
        super::looks::copy_limit_option(),
        flag("run", "Let the program run at once, and hold it for a client if it crashes")
            .conflicts_with("multi"),
        flag("never-kill", "Detach from an attached program when a client asks to kill it"),
        flag("multi", "Need no program, and stay until `monitor exit`"),
        flag("once", "Exit when the first connection closes"),
        option("detach-after", "SECONDS", "Let the program go if no client returns in time")
            .value_parser(seconds),
    ]
}

fn launching() -> [Arg; 7] {
    [
        option("wrapper", "WORD", "Start programs through this command, which ends at `--`")
            .value_parser(value_parser!(OsString))
            .num_args(1..)
            .allow_hyphen_values(true)
            .value_terminator("--"),
        flag(
            "disable-randomization",
            "Turn address randomization off (default, except with --run)",
        ),
        flag("no-disable-randomization", "Leave address randomization on")
            .overrides_with("disable-randomization"),
        flag("startup-with-shell", "Start programs through a shell (default)"),
        flag("no-startup-with-shell", "Execute programs directly")
            .overrides_with("startup-with-shell"),
        flag("no-escape-args", "Let the shell expand ARGS"),
        flag("forward-output", "Show the program's output in the debugger's console"),
    ]
}

pub(super) fn line_settings() -> [Arg; 2] {
    [
        option("baud", "RATE", "Speed of a serial line (default: as it is)")
            .value_parser(value_parser!(u32).range(1..)),
        option("flow", "none|rtscts", "Flow control of a serial line (default: as it is)")
            .value_parser(str::parse::<Flow>),
    ]
}

pub(super) fn key(help: &'static str) -> Arg {
    option("key", "FILE", help).value_parser(value_parser!(PathBuf))
}

pub(super) fn admission() -> [Arg; 2] {
    [
        list("allow", "CIDR", "Beyond loopback, admit only these networks")
            .value_parser(str::parse::<Network>),
        flag("allow-any-user", "Admit every local user, not just this one and root"),
    ]
}

fn monitor() -> [Arg; 2] {
    [
        option("init", "FILE", "Run the monitor commands in FILE at start")
            .value_parser(value_parser!(PathBuf)),
        flag("no-shell-commands", "Turn off the monitor's `shell` and `pipe`"),
    ]
}

fn diagnostics() -> [Arg; 6] {
    [
        list("debug", "PART", "Log all, threads (default), event-loop or remote; -PART omits one")
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("threads"),
        flag("remote-debug", "Log every packet"),
        flag("event-loop-debug", "The same as --debug=event-loop").hide(true),
        option("debug-format", "FORMAT", "What to add to log lines: all, none or timestamp"),
        option("debug-file", "FILE", "Write the log to FILE").value_parser(value_parser!(PathBuf)),
        list("disable-packet", "NAME", "Withhold parts of the protocol").value_parser([
            "vCont",
            "vConts",
            "T",
            "Tthread",
            "qC",
            "qfThreadInfo",
            "threads",
        ]),
    ]
}

pub(super) fn word(id: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(id).value_name(value).help(help).value_parser(value_parser!(OsString))
}

pub(super) fn flag(name: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).help(help).action(ArgAction::SetTrue)
}

pub(super) fn option(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    Arg::new(name).long(name).value_name(value).help(help)
}

/// An option that may be repeated, or given a comma-separated list.
pub(super) fn list(name: &'static str, value: &'static str, help: &'static str) -> Arg {
    option(name, value, help).action(ArgAction::Append).value_delimiter(',')
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    // The bound keeps a deadline that far ahead from overflowing the clock.
    match text.parse::<f64>() {
        Ok(seconds @ 0.0..=1e9) => Ok(Duration::from_secs_f64(seconds.abs())),
        _ => Err("expected a number of seconds"),
    }
}

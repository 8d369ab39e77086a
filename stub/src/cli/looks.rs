//! `ferrule stacks` and `ferrule core`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};

use super::command::{flag, option, word};
use super::subcommands::Subcommand;
use super::{AttachTarget, Error, Invocation, attach_target, one};

const DEFAULT_COPY_LIMIT_MIB: u32 = 64;
const DEFAULT_FRAMES: u32 = 1000;

/// One look at a running process, with no client.
#[derive(Debug)]
pub(crate) enum Look {
    Stacks {
        json: bool,
        with_lines: bool,
        max_frames: usize,
        debug_directories: Vec<PathBuf>,
    },
    /// `None` is standard output.
    Core {
        file: Option<PathBuf>,
        stop: bool,
        copy_limit: u64,
    },
}

pub(super) const STACKS: Subcommand = Subcommand {
    command: || {
        Command::new("stacks")
            .about("Print every thread's stack, stopping the program for an instant")
            .arg(process())
            .arg(flag("json", "Print JSON, for tools"))
            .arg(flag("no-lines", "Read no DWARF, so show no lines or inlined calls"))
            .arg(
                option("frames", "COUNT", "The most frames of each stack (default: 1000)")
                    .value_parser(value_parser!(u32).range(1..=100_000)),
            )
            .arg(
                option(
                    "debug-file-directory",
                    "DIR",
                    "Where separate debug files are (default: /usr/lib/debug)",
                )
                .value_parser(value_parser!(PathBuf))
                .action(clap::ArgAction::Append),
            )
    },
    read: |matches| {
        let look = Look::Stacks {
            json: matches.get_flag("json"),
            with_lines: !matches.get_flag("no-lines"),
            max_frames: one(matches, "frames").unwrap_or(DEFAULT_FRAMES) as usize,
            debug_directories: super::many(matches, "debug-file-directory"),
        };
        invocation(matches, look)
    },
};

pub(super) const CORE: Subcommand = Subcommand {
    command: || {
        Command::new("core")
            .about("Write an ELF core, stopping the program for an instant")
            .arg(process())
            .arg(word("file", "FILE", "Where to write it; - is standard output").required(true))
            .arg(flag("stop", "Make no copy: stop the program for the whole dump"))
            .arg(copy_limit_option())
    },
    read: |matches| {
        let file = one::<OsString>(matches, "file").filter(|file| file != "-").map(PathBuf::from);
        let (stop, copy_limit) = (matches.get_flag("stop"), copy_limit(matches));
        invocation(matches, Look::Core { file, stop, copy_limit })
    },
};

fn process() -> Arg {
    word("process", "PID|NAME", "The process, by id or by unique name").required(true)
}

fn invocation(matches: &ArgMatches, look: Look) -> Result<Invocation, Error> {
    let word: OsString = one(matches, "process").unwrap_or_default();
    let target: AttachTarget =
        attach_target(&word, false).map_err(|_| Error::Pid(format!("{word:?}")))?;
    Ok(Invocation::Look(target, look))
}

pub(super) fn copy_limit_option() -> Arg {
    option("copy-limit", "MIB", "How much memory to copy that a fork does not freeze (default: 64)")
        .value_parser(value_parser!(u32))
}

/// In bytes.
pub(super) fn copy_limit(matches: &ArgMatches) -> u64 {
    u64::from(one(matches, "copy-limit").unwrap_or(DEFAULT_COPY_LIMIT_MIB)) << 20
}

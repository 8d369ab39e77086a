//! The command line, which is gdbserver's and a little more, as one typed configuration.

mod bridge;
pub(crate) mod command;
mod looks;
mod subcommands;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ArgMatches;
use clap::error::ErrorKind;

use crate::logging;
use crate::transport::{Access, Endpoint, EndpointError};
pub(crate) use looks::Look;

const RECONNECT_TIME: Duration = Duration::from_secs(30);

/// What the user asked for.
#[derive(Debug)]
pub(crate) enum Invocation {
    Serve(Box<Config>),
    Connect(Box<crate::bridge::connect::Config>),
    NewKey(PathBuf),
    /// Text for standard output, which ends with a newline.
    Print(String),
    Look(AttachTarget, Look),
    GdbScript,
}

#[derive(Debug)]
pub(crate) struct Config {
    pub(crate) endpoint: Endpoint,
    pub(crate) access: Access,
    pub(crate) start: Start,
    /// The stub was started under the name `gdbserver`, and does as that would.
    pub(crate) as_gdbserver: bool,
    pub(crate) multi: bool,
    pub(crate) snapshot: bool,
    /// How many bytes a snapshot may copy of what a fork does not freeze.
    pub(crate) copy_limit: u64,
    pub(crate) run: bool,
    pub(crate) never_kill: bool,
    pub(crate) once: bool,
    pub(crate) wrapper: Vec<OsString>,
    pub(crate) disable_randomization: bool,
    pub(crate) startup_with_shell: bool,
    pub(crate) escape_args: bool,
    pub(crate) disabled_packets: DisabledPackets,
    pub(crate) log: logging::Options,
    pub(crate) forward_output: bool,
    pub(crate) init: Option<PathBuf>,
    pub(crate) shell_commands: bool,
    pub(crate) detach_after: Option<Duration>,
    pub(crate) key: Option<PathBuf>,
    /// How long to wait for a bridge whose link is lost.
    pub(crate) reconnect_time: Duration,
}

/// What to debug before any client connects.
#[derive(Debug, PartialEq)]
pub(crate) enum Start {
    Nothing,
    Launch { program: OsString, args: Vec<OsString> },
    Attach(AttachTarget),
}

#[derive(Debug, PartialEq)]
pub(crate) enum AttachTarget {
    Pid(i32),
    Name { name: OsString, wait: bool },
}

/// Parts of the protocol to withhold, so that a client's fallbacks can be tested.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct DisabledPackets {
    pub(crate) vcont: bool,
    /// The `s` and `S` actions in the reply to `vCont?`.
    pub(crate) vcont_step: bool,
    /// The `thread:` field of stop replies.
    pub(crate) t_thread: bool,
    pub(crate) qc: bool,
    pub(crate) qf_thread_info: bool,
    /// `T` stop replies, leaving `S`.
    pub(crate) t: bool,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{}", .0.to_string().trim_start_matches("error: ").trim_end())]
    Syntax(clap::Error),
    #[error(transparent)]
    Endpoint(#[from] EndpointError),
    #[error(transparent)]
    Log(#[from] logging::UnknownOption),
    #[error("Nothing to debug: name a program, or use --attach or --multi. See --help.")]
    NothingToDebug,
    #[error("--attach takes one process id or name, after COMM.")]
    AttachTarget,
    #[error("{0} is not a valid process id.")]
    Pid(String),
    #[error("--wait needs --attach and the name of a process.")]
    Wait,
    #[error("--listen takes :PORT, HOST:PORT or unix:PATH.")]
    ListenOnLine,
    #[error(
        "Standard input and output cannot lead to both the stub and the debugger: add --listen."
    )]
    StdioTwice,
}

/// Parses a whole command line, the program's own name included.
pub(crate) fn parse(args: Vec<OsString>) -> Result<Invocation, Error> {
    // Only the first word can name a subcommand, so a program may have the name of one.
    if let Some(subcommand) = args.get(1).and_then(|word| subcommands::named(word)) {
        let command = (subcommand.command)();
        let name = format!("ferrule {}", command.get_name());
        return match command.bin_name(name).try_get_matches_from(&args[1..]) {
            Ok(matches) => (subcommand.read)(&matches),
            Err(error) if error.kind() == ErrorKind::DisplayHelp => {
                Ok(Invocation::Print(error.to_string()))
            }
            Err(error) => Err(Error::Syntax(error)),
        };
    }
    let own_name = args.first().and_then(|path| Path::new(path).file_name());
    let as_gdbserver = own_name.is_some_and(|name| name == "gdbserver");
    match command::serving().try_get_matches_from(args) {
        Ok(matches) => Ok(Invocation::Serve(Box::new(config(&matches, as_gdbserver)?))),
        Err(error) => match error.kind() {
            ErrorKind::DisplayHelp => {
                Ok(Invocation::Print(command::command().render_help().to_string()))
            }
            ErrorKind::DisplayVersion => Ok(Invocation::Print(error.to_string())),
            _ => Err(Error::Syntax(error)),
        },
    }
}

fn config(matches: &ArgMatches, as_gdbserver: bool) -> Result<Config, Error> {
    let comm = one::<OsString>(matches, "comm").unwrap_or_default();
    let endpoint = Endpoint::parse(&comm, as_gdbserver)?
        .with_line_settings(one(matches, "baud"), one(matches, "flow"))?;
    let detach_after = one(matches, "detach-after");
    Ok(Config {
        endpoint,
        access: Access { needs_key: matches.contains_id("key"), ..access(matches) },
        start: start(matches)?,
        as_gdbserver,
        multi: matches.get_flag("multi"),
        snapshot: matches.get_flag("snapshot"),
        copy_limit: looks::copy_limit(matches),
        run: matches.get_flag("run"),
        never_kill: matches.get_flag("never-kill"),
        once: matches.get_flag("once"),
        wrapper: many(matches, "wrapper"),
        // A service should not lose a defence for the sake of a client that may never come.
        disable_randomization: match matches.get_flag("run") {
            true => matches.get_flag("disable-randomization"),
            false => !matches.get_flag("no-disable-randomization"),
        },
        startup_with_shell: !matches.get_flag("no-startup-with-shell"),
        escape_args: !matches.get_flag("no-escape-args"),
        disabled_packets: disabled_packets(matches),
        log: log_options(matches)?,
        forward_output: matches.get_flag("forward-output"),
        init: one(matches, "init"),
        shell_commands: !matches.get_flag("no-shell-commands"),
        detach_after,
        key: one(matches, "key"),
        reconnect_time: one(matches, "reconnect-time")
            .unwrap_or(RECONNECT_TIME.min(detach_after.unwrap_or(Duration::MAX))),
    })
}

fn access(matches: &ArgMatches) -> Access {
    let any_user = matches.get_flag("allow-any-user");
    Access { any_user, networks: many(matches, "allow"), needs_key: false }
}

fn one<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, id: &str) -> Option<T> {
    matches.get_one(id).cloned()
}

fn many<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, id: &str) -> Vec<T> {
    matches.get_many(id).into_iter().flatten().cloned().collect()
}

fn start(matches: &ArgMatches) -> Result<Start, Error> {
    let words: Vec<OsString> = many(matches, "program");
    let wait = matches.get_flag("wait");
    match (matches.get_flag("attach"), words.as_slice()) {
        (true, [target]) => attach_target(target, wait).map(Start::Attach),
        // Options end at the first word after COMM, but this order is too natural to refuse.
        (true, [target, flag]) if flag == "--wait" => {
            attach_target(target, true).map(Start::Attach)
        }
        (true, _) => Err(Error::AttachTarget),
        (false, _) if wait => Err(Error::Wait),
        (false, [program, args @ ..]) => {
            Ok(Start::Launch { program: program.clone(), args: args.to_vec() })
        }
        (false, []) if matches.get_flag("multi") => Ok(Start::Nothing),
        (false, []) => Err(Error::NothingToDebug),
    }
}

fn attach_target(word: &OsStr, wait: bool) -> Result<AttachTarget, Error> {
    if word.is_empty() {
        return Err(Error::AttachTarget);
    }
    if !word.as_encoded_bytes().iter().all(u8::is_ascii_digit) {
        return Ok(AttachTarget::Name { name: word.to_owned(), wait });
    }
    let digits = word.to_string_lossy();
    match digits.parse() {
        Ok(1..) if wait => Err(Error::Wait),
        Ok(pid @ 1..) => Ok(AttachTarget::Pid(pid)),
        _ => Err(Error::Pid(digits.into_owned())),
    }
}

fn disabled_packets(matches: &ArgMatches) -> DisabledPackets {
    let names: Vec<String> = many(matches, "disable-packet");
    let named = |name: &str| names.iter().any(|given| given == name);
    let threads = named("threads");
    DisabledPackets {
        vcont: threads || named("vCont"),
        vcont_step: named("vConts"),
        t_thread: threads || named("Tthread"),
        qc: threads || named("qC"),
        qf_thread_info: threads || named("qfThreadInfo"),
        t: named("T"),
    }
}

fn log_options(matches: &ArgMatches) -> Result<logging::Options, Error> {
    let mut options = logging::Options {
        debug: matches.get_flag("event-loop-debug"),
        remote_debug: matches.get_flag("remote-debug"),
        timestamps: false,
        file: one(matches, "debug-file"),
    };
    for component in many::<String>(matches, "debug") {
        options.select(&component)?;
    }
    if let Some(format) = one::<String>(matches, "debug-format") {
        options.timestamps = logging::format_has_timestamps(&format)?;
    }
    Ok(options)
}

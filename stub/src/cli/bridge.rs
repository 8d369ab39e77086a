//! The command lines of `ferrule connect` and `ferrule new-key`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use super::command::{admission, flag, key, line_settings, option, word};
use super::subcommands::Subcommand;
use super::{Error, Invocation, access, many, one};
use crate::bridge::connect::{Address, Config, StoreSettings};
use crate::transport::{Endpoint, EndpointError};

pub(super) const CONNECT: Subcommand = Subcommand { command: connect, read: read_connect };

pub(super) const NEW_KEY: Subcommand = Subcommand {
    command: || {
        Command::new("new-key")
            .about("Make a secret for --key, readable by you alone")
            .arg(word("file", "FILE", "Where to put it; the file must not exist").required(true))
    },
    read: |matches| {
        Ok(Invocation::NewKey(one::<OsString>(matches, "file").unwrap_or_default().into()))
    },
};

const ADDRESS: &str = "\
Where the stub is:
  HOST:PORT       TCP; also :PORT, [::1]:PORT and the tcp: prefixes
  unix:PATH       a Unix socket
  /dev/ttyUSB0    a serial line
  - or stdio      standard input and output, with --listen";

const EXAMPLES: &str = "\
Examples:
  (gdb) target remote | ferrule connect --key board.key board:2345
  (gdb) target remote | ferrule connect --baud 115200 /dev/ttyUSB0
  (gdb) target remote | ferrule connect -- ssh -T board ferrule - ./app
  ferrule connect --listen :2345 /dev/ttyUSB0        for editors and lldb";

fn connect() -> Command {
    Command::new("connect")
        .about("Bridge a debugger on this machine to a stub at the end of a slow link")
        .override_usage("ferrule connect [OPTIONS] ADDRESS\n       ferrule connect [OPTIONS] -- COMMAND [ARGS]...")
        .after_help(EXAMPLES)
        .args_override_self(true)
        .arg(word("address", "ADDRESS", ADDRESS).required_unless_present("command").conflicts_with("command"))
        .arg(word("command", "COMMAND", "A command whose input and output lead to the stub").num_args(1..).last(true))
        .next_help_heading("The link to the stub")
        .args(line_settings())
        .arg(key("Authenticate and encrypt the link with the key that the stub has"))
        .next_help_heading("The debugger's side")
        .arg(option("listen", "COMM", "Take debuggers at :PORT or unix:PATH, not on standard input").value_parser(value_parser!(OsString)))
        .args(admission().map(|arg| arg.requires("listen")))
        .arg(flag("once", "Exit when the first debugger has left"))
        .next_help_heading("The target's files")
        .args(files())
        .next_help_heading("Debugging the bridge")
        .arg(option("debug-file", "FILE", "Log each packet, and each message on the link, to FILE").value_parser(value_parser!(PathBuf)))
}

fn files() -> [Arg; 2] {
    [
        option("sysroot", "DIR", "Use the files under DIR that are the same as the target's")
            .value_parser(directory)
            .action(ArgAction::Append),
        option("cache-size", "MIB", "How much of them to keep; 0 keeps nothing")
            .value_parser(value_parser!(u32))
            .default_value("1024"),
    ]
}

fn directory(text: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(text)).filter(|path| path.is_dir()).ok_or("it is not a directory")
}

fn read_connect(matches: &ArgMatches) -> Result<Invocation, Error> {
    let endpoint =
        |id| one::<OsString>(matches, id).map(|comm| Endpoint::parse(&comm, false)).transpose();
    let (baud, flow) = (one(matches, "baud"), one(matches, "flow"));
    let address = match endpoint("address")? {
        Some(endpoint) => Address::Endpoint(endpoint.with_line_settings(baud, flow)?),
        None if baud.is_some() || flow.is_some() => return Err(EndpointError::NotSerial.into()),
        None => Address::Command(many(matches, "command")),
    };
    let listen = endpoint("listen")?.filter(|listen| *listen != Endpoint::Stdio);
    if matches!(listen, Some(Endpoint::Serial(_))) {
        return Err(Error::ListenOnLine);
    }
    if listen.is_none() && address == Address::Endpoint(Endpoint::Stdio) {
        return Err(Error::StdioTwice);
    }
    let limit = u64::from(one::<u32>(matches, "cache-size").unwrap_or(0)) << 20;
    Ok(Invocation::Connect(Box::new(Config {
        address,
        key: one(matches, "key"),
        debug_file: one(matches, "debug-file"),
        listen,
        access: access(matches),
        once: matches.get_flag("once"),
        store: StoreSettings { limit, sysroots: many(matches, "sysroot") },
    })))
}

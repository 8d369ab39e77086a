//! The other things that the binary does, each named by the first word of its command line.

use std::ffi::OsStr;

use clap::{ArgMatches, Command};

use super::{Error, Invocation};

pub(super) struct Subcommand {
    /// Its name, options and help.
    pub(super) command: fn() -> Command,
    pub(super) read: fn(&ArgMatches) -> Result<Invocation, Error>,
}

pub(super) const ALL: &[Subcommand] = &[
    // In the order of the help.
    super::bridge::CONNECT,
    super::bridge::NEW_KEY,
    super::looks::STACKS,
    super::looks::CORE,
    GDB_SCRIPT,
];

const GDB_SCRIPT: Subcommand = Subcommand {
    command: || {
        Command::new("gdb-script").about("Print the Python script that adds commands to gdb")
    },
    read: |_| Ok(Invocation::GdbScript),
};

pub(super) fn named(word: &OsStr) -> Option<&'static Subcommand> {
    ALL.iter().find(|subcommand| word == (subcommand.command)().get_name())
}

//! The Ferrule debug stub. The library target exists for the binary and the fuzzers alone.

mod bridge;
mod busy;
mod cli;
mod coredump;
mod gdb_script;
mod host;
mod inferior;
mod logging;
mod look;
mod monitor;
mod server;
mod session;
mod stacks;
mod state;
mod symbols;
mod sys;
mod transport;

use std::io::Write;
use std::process::ExitCode;

use cli::Invocation;
pub use cli::command::command;
use inferior::guardian;
#[cfg(fuzzing)]
pub use {
    bridge::{fuzz_bridges_end, fuzz_stubs_end},
    monitor::fuzz_monitor_lines,
    symbols::fuzz_name_matching,
};

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    if std::env::args_os().next().is_some_and(|name| name == guardian::NAME) {
        return guardian::run().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let print = |text: &str| {
        Ok(std::io::stdout().write_all(text.as_bytes()).map(|()| ExitCode::SUCCESS)?)
    };
    let outcome = match cli::parse(std::env::args_os().collect()) {
        Ok(Invocation::Serve(config)) => server::run(*config),
        Ok(Invocation::Connect(config)) => bridge::connect::run(*config),
        Ok(Invocation::NewKey(path)) => bridge::key::Key::create(&path).map(|()| ExitCode::SUCCESS),
        Ok(Invocation::Look(target, look)) => look::run(target, look),
        Ok(Invocation::Print(text)) => print(&text),
        Ok(Invocation::GdbScript) => print(monitor::GDB_SCRIPT),
        Err(error) => Err(error.into()),
    };
    outcome.unwrap_or_else(|error| {
        logging::say!("{error}");
        ExitCode::FAILURE
    })
}

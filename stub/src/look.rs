//! `ferrule stacks` and `ferrule core`: one look at a running process, with no client.

use std::io::{ErrorKind, IsTerminal, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal};

use crate::cli::{AttachTarget, Look};
use crate::coredump::{self, Fraction, Output};
use crate::host::{self, process};
use crate::inferior::{Engine, Pid};
use crate::logging::say;
use crate::stacks;
use crate::state::{self, explain_attach};
use crate::symbols::Symbols;
use crate::sys::{pending, spawn};

pub(crate) fn run(target: AttachTarget, look: Look) -> Result<ExitCode> {
    host::require_own_proc()?;
    let id = match target {
        AttachTarget::Pid(id) => id,
        AttachTarget::Name { name, .. } => host::find_process_now(&name)?,
    };
    let pid = process::Status::of(id).number("Tgid").map(|pid| Pid(pid as i32));
    let pid = pid.ok_or_else(|| anyhow!(host::explain_attach_failure(id, Errno::ESRCH)))?;
    spawn::restore_child_signal()?;
    SigSet::from(Signal::SIGCHLD).thread_block()?;
    match look {
        Look::Stacks { json, with_lines, max_frames, debug_directories } => {
            let mut symbols = Symbols::default();
            if !debug_directories.is_empty() {
                symbols.set_debug_directories(debug_directories);
            }
            let options = stacks::Options { with_lines, max_frames };
            let report = stacks::of_running(pid, &mut symbols, options, |work| glance(pid, work))?;
            print(&if json { report.json() } else { report.text() })?;
        }
        Look::Core { file, stop, copy_limit } => {
            let output = file.as_deref().map_or_else(Output::standard, Output::create)?;
            let dump = |engine: &mut Engine| core(engine, pid, output, stop, copy_limit);
            shielded(|| with_engine(dump))??.iter().for_each(|line| say!("{line}"));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn print(text: &str) -> Result<()> {
    let mut output = std::io::stdout();
    match output.write_all(text.as_bytes()).and_then(|()| output.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(anyhow!("Cannot write the stacks: {error}"))
        }
        _ => Ok(()),
    }
}

/// Holds back the signals that would end or stop the stub with the program in its hands.
fn shielded<T>(work: impl FnOnce() -> T) -> Result<T> {
    use Signal::*;
    let held = [SIGTERM, SIGINT, SIGQUIT, SIGHUP, SIGTSTP, SIGTTOU].into_iter();
    // An ignored signal that is blocked would be pending, and be taken for an order to end.
    let held: SigSet = held.filter(|&signal| !spawn::is_ignored(signal)).collect();
    held.thread_block()?;
    let outcome = work();
    held.thread_unblock()?;
    Ok(outcome)
}

/// Lets go of the program afterwards, even after a panic.
fn with_engine<T>(work: impl FnOnce(&mut Engine) -> Result<T>) -> Result<T> {
    let mut engine = Engine::default();
    let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut engine)));
    engine.shut_down();
    outcome.unwrap_or_else(|_| {
        Err(anyhow!("Ferrule met an internal error, and has let the program go"))
    })
}

fn attach(engine: &mut Engine, pid: Pid, patience: Duration) -> Result<()> {
    engine.attach_to_read(pid, patience).map_err(|error| anyhow!(explain_attach(pid.0, error)))
}

/// The tracer is a thread of its own, whose exit lets go even of threads that never stopped.
fn glance(pid: Pid, work: stacks::Work) -> Result<Duration> {
    const SLEEPER_PATIENCE: Duration = Duration::from_millis(20);
    let trace = || {
        let began = with_engine(|engine| {
            engine.prepare_pause(pid);
            let began = Instant::now();
            attach(engine, pid, SLEEPER_PATIENCE).map(|()| work(engine)).map(|()| began)
        })?;
        Ok(began.elapsed())
    };
    shielded(|| {
        std::thread::scope(|scope| {
            let tracer = std::thread::Builder::new().spawn_scoped(scope, trace)?;
            tracer.join().unwrap_or_else(|_| Err(anyhow!("Ferrule met an internal error")))
        })
    })?
}

fn core(
    engine: &mut Engine,
    pid: Pid,
    output: Output,
    stop: bool,
    copy_limit: u64,
) -> Result<Vec<String>> {
    let mut meter = Meter::new();
    let progress = &mut |fraction| {
        anyhow::ensure!(!pending::is_termination_pending(), "Interrupted.");
        meter.show(fraction);
        Ok(())
    };
    if stop {
        attach(engine, pid, Duration::from_secs(5))?;
        return coredump::of_stopped(engine, pid, output, progress);
    }
    let otherwise = "It runs on. With --stop, it is stopped for the whole dump instead.";
    state::core_of_copy(engine, pid, copy_limit, otherwise, output, progress)
}

/// Progress on standard error: one line that is redrawn on a terminal, and a line now and then in a log.
struct Meter {
    is_terminal: bool,
    due: Instant,
}

impl Meter {
    /// A dump that fails at once shows only why.
    const FIRST: Duration = Duration::from_millis(200);

    fn new() -> Meter {
        Meter { is_terminal: std::io::stderr().is_terminal(), due: Instant::now() + Self::FIRST }
    }

    fn show(&mut self, fraction: Fraction) {
        if Instant::now() >= self.due {
            self.due =
                Instant::now() + Duration::from_millis(if self.is_terminal { 100 } else { 2000 });
            // Progress that cannot be shown is no reason to lose the core.
            let _ = write!(
                std::io::stderr(),
                "{fraction}{}",
                if self.is_terminal { "\x1b[K\r" } else { "\n" }
            );
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        if self.is_terminal {
            let _ = write!(std::io::stderr(), "\x1b[K");
        }
    }
}

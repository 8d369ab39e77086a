//! Lines for the user, and the debug log.
//!
//! Packets are logged through `tracing` with the target `"remote"`; every other target is general
//! debug output. Both can be switched while the stub runs.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

use tracing::{Event, Subscriber};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

static DEBUG: AtomicBool = AtomicBool::new(false);
static REMOTE_DEBUG: AtomicBool = AtomicBool::new(false);
static TIMESTAMPS: AtomicBool = AtomicBool::new(false);
static SILENT: AtomicBool = AtomicBool::new(false);
static FILE: Mutex<Option<(PathBuf, File)>> = Mutex::new(None);

/// Like `eprintln!`, but in one write, and a failure is ignored.
macro_rules! say {
    ($($argument:tt)*) => {
        $crate::logging::say_line(format_args!($($argument)*))
    };
}
pub(crate) use say;

#[derive(Debug, Default)]
pub(crate) struct Options {
    pub(crate) debug: bool,
    pub(crate) remote_debug: bool,
    pub(crate) timestamps: bool,
    pub(crate) file: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UnknownOption {
    #[error("Unknown debug option {0:?}: expected all, threads, event-loop or remote.")]
    Component(String),
    #[error("Unknown debug-format argument {0:?}: expected all, none or timestamp.")]
    Format(String),
}

impl Options {
    /// Applies one word of `--debug=`: a component to log, or with a leading `-` one to omit.
    pub(crate) fn select(&mut self, word: &str) -> Result<(), UnknownOption> {
        let on = !word.starts_with('-');
        match word.strip_prefix('-').unwrap_or(word) {
            "all" => (self.debug, self.remote_debug) = (on, on),
            "threads" | "event-loop" => self.debug = on,
            "remote" => self.remote_debug = on,
            _ => return Err(UnknownOption::Component(word.to_owned())),
        }
        Ok(())
    }
}

pub(crate) fn init(options: &Options) -> io::Result<()> {
    set_file(options.file.as_deref())?;
    DEBUG.store(options.debug, Relaxed);
    REMOTE_DEBUG.store(options.remote_debug, Relaxed);
    TIMESTAMPS.store(options.timestamps, Relaxed);
    // Each call site caches the filter's verdict, so one that is off costs an atomic load.
    let filter = filter_fn(|site| if site.target() == "remote" { remote_debug() } else { debug() });
    let lines = tracing_subscriber::fmt::layer().event_format(LineFormat).with_writer(|| Log);
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(filter))
        .map_err(io::Error::other)
}

pub(crate) fn debug() -> bool {
    DEBUG.load(Relaxed)
}

pub(crate) fn set_debug(on: bool) {
    DEBUG.store(on, Relaxed);
    tracing::callsite::rebuild_interest_cache();
}

pub(crate) fn remote_debug() -> bool {
    REMOTE_DEBUG.load(Relaxed)
}

pub(crate) fn set_remote_debug(on: bool) {
    REMOTE_DEBUG.store(on, Relaxed);
    tracing::callsite::rebuild_interest_cache();
}

pub(crate) fn timestamps() -> bool {
    TIMESTAMPS.load(Relaxed)
}

pub(crate) fn set_format(format: &str) -> Result<(), UnknownOption> {
    TIMESTAMPS.store(format_has_timestamps(format)?, Relaxed);
    Ok(())
}

/// Reads a comma-separated debug format, in which later words override earlier ones.
pub(crate) fn format_has_timestamps(format: &str) -> Result<bool, UnknownOption> {
    format.split(',').map(str::trim).try_fold(false, |so_far, word| match word {
        "all" | "timestamp" => Ok(true),
        "none" => Ok(false),
        "" => Ok(so_far),
        _ => Err(UnknownOption::Format(word.to_owned())),
    })
}

pub(crate) fn file() -> Option<PathBuf> {
    log_file().as_ref().map(|(path, _)| path.clone())
}

/// Sends the log to a new file, or back to standard error. A failure changes nothing.
pub(crate) fn set_file(path: Option<&Path>) -> io::Result<()> {
    let create = |path: &Path| match File::create(path) {
        Ok(file) => Ok((path.to_owned(), file)),
        Err(error) => {
            Err(io::Error::new(error.kind(), format!("Cannot open {}: {error}", path.display())))
        }
    };
    *log_file() = path.map(create).transpose()?;
    Ok(())
}

/// Stops all writing to standard error, for when that is the link itself.
pub(crate) fn silence_terminal() {
    SILENT.store(true, Relaxed);
}

pub(crate) fn say_line(line: fmt::Arguments<'_>) {
    write_to_terminal(format!("{line}\n").as_bytes());
}

fn write_to_terminal(bytes: &[u8]) {
    if !SILENT.load(Relaxed) {
        let _ = io::stderr().write_all(bytes);
    }
}

fn log_file() -> MutexGuard<'static, Option<(PathBuf, File)>> {
    FILE.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Wherever the log goes at the moment. It never fails, as there is nowhere to report that.
struct Log;

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match log_file().as_mut() {
            Some((_, file)) => drop(file.write_all(line)),
            None => write_to_terminal(line),
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct LineFormat;

impl<S, N> FormatEvent<S, N> for LineFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        if timestamps() {
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            write!(line, "{}.{:06} ", now.as_secs(), now.subsec_micros())?;
        }
        write!(line, "[{}] ", event.metadata().target().trim_start_matches("ferrule::"))?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

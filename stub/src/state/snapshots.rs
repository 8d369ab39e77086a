//! Snapshots and cores, for `--snapshot` and the monitor.

use anyhow::{Result, anyhow, ensure};

use crate::coredump::{self, Output, Progress};
use crate::host;
use crate::inferior::{self, Engine, Pid, SnapshotError};

pub(crate) fn explain_attach(pid: i32, error: inferior::Error) -> String {
    match error {
        inferior::Error::System(errno) => host::explain_attach_failure(pid, errno),
        other => format!("Cannot attach to process {pid}: {other}"),
    }
}

/// `otherwise` says what would work instead.
fn explain_snapshot(pid: i32, error: SnapshotError, otherwise: &str) -> anyhow::Error {
    match error {
        SnapshotError::Attach(error) => anyhow!(explain_attach(pid, error)),
        SnapshotError::Copy(why) => anyhow!("Cannot copy process {pid}: {why}. {otherwise}"),
    }
}

/// Shows the client a fresh snapshot, and returns the lines that say so.
pub(super) fn show(engine: &mut Engine, pid: i32, limit: u64) -> Result<Vec<String>> {
    let otherwise = match engine.has_processes() {
        true => "Nothing has changed.",
        false => "It runs on. Without --snapshot, it is stopped for the whole session.",
    };
    let snapshot =
        engine.snapshots().show(pid, limit).map_err(|it| explain_snapshot(pid, it, otherwise))?;
    let summary = format!(
        "Took a snapshot of process {}, which stood still for {:.1} ms and runs on.",
        snapshot.portrait.pid,
        snapshot.pause.as_secs_f64() * 1e3
    );
    Ok(snapshot.warnings.iter().map(|text| format!("warning: {text}")).chain([summary]).collect())
}

fn is_running(engine: &Engine, pid: Pid) -> bool {
    engine.threads_of(pid).any(|tid| engine.is_resumed(tid))
}

/// `monitor snapshot`. A live program is let go, so the client must be done with running it.
pub(super) fn renew(engine: &mut Engine, pid: Pid, limit: u64) -> Result<Vec<String>> {
    ensure!(
        engine.process(pid).was_attached()?,
        "The stub launched this program, and a snapshot would let it go. Try \"monitor core FILE\"."
    );
    ensure!(engine.processes().count() == 1, "Detach from the other processes first.");
    ensure!(
        engine.snapshot().is_some() || !is_running(engine, pid),
        "Interrupt the program's threads first."
    );
    show(engine, pid.0, limit)
}

/// `monitor core`: of the snapshot, of the stopped program, or of a copy of one that is running.
pub(super) fn write_core(
    engine: &mut Engine,
    pid: Pid,
    limit: u64,
    output: Output,
    progress: Progress,
) -> Result<Vec<String>> {
    if let Some(snapshot) = engine.snapshot() {
        return coredump::of_snapshot(snapshot, output, progress);
    }
    if !is_running(engine, pid) {
        return coredump::of_stopped(engine, pid, output, progress);
    }
    let otherwise = "Stop it for the whole dump with \"interrupt -a\".";
    core_of_copy(engine, pid, limit, otherwise, output, progress)
}

/// `otherwise` says what would work where no copy can be made.
pub(crate) fn core_of_copy(
    engine: &mut Engine,
    pid: Pid,
    limit: u64,
    otherwise: &str,
    output: Output,
    progress: Progress,
) -> Result<Vec<String>> {
    let snapshot = engine
        .snapshots()
        .take(pid.0, limit)
        .map_err(|it| explain_snapshot(pid.0, it, otherwise))?;
    // The loop does not run meanwhile, so threads that are still traced are kept going from here.
    let lines = coredump::of_snapshot(&snapshot, output, &mut |fraction| {
        engine.child_signalled(None);
        engine.advance();
        progress(fraction)
    });
    let pause = format!("It stood still for {:.1} ms.", snapshot.pause.as_secs_f64() * 1e3);
    engine.discard(snapshot);
    Ok(lines?.into_iter().chain([pause]).collect())
}

//! Seizing the threads of a running process.

use nix::errno::Errno;
use nix::sys::ptrace::{Options, interrupt, seize};

use crate::host::process;
use crate::inferior::tracee::{Activity, Tracees};
use crate::inferior::{Error, Pid, Result, Tid};

/// The events that every traced thread stops for.
pub(crate) const OPTIONS: Options = Options::PTRACE_O_TRACECLONE
    .union(Options::PTRACE_O_TRACEFORK)
    .union(Options::PTRACE_O_TRACEVFORK)
    .union(Options::PTRACE_O_TRACEVFORKDONE)
    .union(Options::PTRACE_O_TRACEEXEC)
    .union(Options::PTRACE_O_TRACEEXIT)
    .union(Options::PTRACE_O_TRACESYSGOOD);

/// A thread that has been asked to stop, and what it was doing.
pub(crate) type Seized = (Tid, Option<Activity>);

/// The process that has this thread.
pub(crate) fn process_of(tid: Tid) -> Result<Pid> {
    status_number(tid, "Tgid").map(Pid).ok_or(Error::System(Errno::ESRCH))
}

/// Seizes one thread. A leader that has exited cannot be seized, though the rest of the process can.
pub(crate) fn seize_first(pid: Pid) -> Result<Seized> {
    let mut refusal = None;
    let mut threads = std::iter::once(pid.leader()).chain(tasks(pid));
    let first = threads.find_map(|tid| {
        seize_and_interrupt(tid).inspect_err(|&errno| _ = refusal.get_or_insert(errno)).ok()
    });
    first.ok_or(Error::System(refusal.unwrap_or(Errno::ESRCH)))
}

/// Seizes those of `listed` that are not traced yet, and returns them.
pub(crate) fn seize_rest(tracees: &Tracees, listed: &[Tid]) -> (Vec<Seized>, Result<()>) {
    let mut seized = Vec::new();
    // The newest threads are the likeliest to start another and exit.
    for &tid in listed.iter().rev().filter(|&&tid| tracees.thread(tid).is_err()) {
        match seize_and_interrupt(tid) {
            Ok(thread) => seized.push(thread),
            // It has exited, or is the child of a seized thread and so ours already.
            Err(_) if !is_traced_by_another(tid) => {}
            Err(errno) => return (seized, Err(Error::System(errno))),
        }
    }
    (seized, Ok(()))
}

/// Whether `listed` was every thread of the process, and all are traced.
///
/// Reading a directory can skip entries while others vanish from it, and a thread that vanished
/// may have left a successor, which keeps the count the same.
pub(crate) fn has_all(tracees: &Tracees, pid: Pid, listed: &[Tid]) -> bool {
    status_number(pid.leader(), "Threads") == Some(listed.len() as i32)
        && listed.iter().all(|&tid| tid == pid.leader() || tracees.thread(tid).is_ok())
}

pub(crate) fn tasks(pid: Pid) -> Vec<Tid> {
    process::threads(pid.0).into_iter().map(Tid).collect()
}

fn seize_and_interrupt(tid: Tid) -> nix::Result<Seized> {
    seize(tid.nix(), OPTIONS)?;
    let activity = Activity::before_stop(tid);
    // If this fails the thread is dying, and its status is on the way all the same.
    let _ = interrupt(tid.nix());
    Ok((tid, activity))
}

fn status_number(tid: Tid, name: &str) -> Option<i32> {
    process::Status::of(tid.0).number(name)?.try_into().ok()
}

fn is_traced_by_another(tid: Tid) -> bool {
    status_number(tid, "TracerPid")
        .is_some_and(|tracer| tracer != 0 && tracer != nix::unistd::gettid().as_raw())
}

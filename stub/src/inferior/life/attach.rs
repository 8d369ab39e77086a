//! Seizing the threads of a running process.

use std::collections::HashMap;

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

/// For how long each thread has run. Stopping the busiest last, and letting them go first, keeps
/// the pause short for those that would feel it. By default it knows of none.
#[derive(Default)]
pub(crate) struct RunTimes(HashMap<Tid, u64>);

impl RunTimes {
    pub(crate) fn read(pid: Pid) -> Self {
        let of = |tid: Tid| {
            let text = std::fs::read_to_string(tid.proc("schedstat")).ok()?;
            Some((tid, text.split(' ').next()?.parse().ok()?))
        };
        Self(tasks(pid).into_iter().filter_map(of).collect())
    }

    pub(crate) fn of(&self, tid: Tid) -> u64 {
        self.0.get(&tid).copied().unwrap_or(0)
    }

    fn idlest(&self, threads: &[Tid]) -> Option<Tid> {
        threads
            .iter()
            .copied()
            .filter(|tid| self.0.contains_key(tid))
            .min_by_key(|&tid| self.of(tid))
    }
}

/// The process that has this thread.
pub(crate) fn process_of(tid: Tid) -> Result<Pid> {
    status_number(tid, "Tgid").map(Pid).ok_or(Error::System(Errno::ESRCH))
}

/// Seizes one thread. A leader that has exited cannot be seized, though the rest of the process can.
pub(crate) fn seize_first(pid: Pid, run_times: &RunTimes) -> Result<Seized> {
    let mut refusal = None;
    let listed = tasks(pid);
    let mut threads = run_times.idlest(&listed).into_iter().chain([pid.leader()]).chain(listed);
    let first = threads.find_map(|tid| {
        seize_and_interrupt(tid)
            .inspect_err(|&errno| {
                refusal = refusal.filter(|&known| known != Errno::ESRCH).or(Some(errno))
            })
            .ok()
    });
    first.ok_or(Error::System(refusal.unwrap_or(Errno::ESRCH)))
}

/// Seizes those of `listed` that are not traced yet, and returns them.
pub(crate) fn seize_rest(
    tracees: &Tracees,
    listed: &[Tid],
    run_times: &RunTimes,
) -> (Vec<Seized>, Result<()>) {
    let mut seized = Vec::new();
    // The newest threads are the likeliest to start another and exit.
    let mut rest: Vec<Tid> =
        listed.iter().rev().copied().filter(|&tid| tracees.thread(tid).is_err()).collect();
    rest.sort_by_key(|&tid| run_times.of(tid));
    for tid in rest {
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

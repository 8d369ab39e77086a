//! Collecting wait statuses.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;

use super::TaskStat;
use crate::inferior::{Error, Exit, Result, Signal, Tid};
use crate::sys::ptrace;

/// How long a thread gets to stop. One in uninterruptible sleep must not hang the stub.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
/// How long to wait for one thread alone. It may need others to be reaped first, as an exec does.
const EXCLUSIVE_WAIT: Duration = Duration::from_millis(20);

const FEW_THREADS: usize = 256;
const SWEEP_REST_PER_THREAD: Duration = Duration::from_micros(1);
const SUSPECTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Ended(Exit),
    Signal(Signal),
    Syscall,
    /// `PTRACE_EVENT_STOP`, with the stop signal if the process is in a job-control stop.
    Paused(Option<Signal>),
    /// Any other `PTRACE_EVENT`.
    Event(i32),
}

impl Status {
    fn decode(raw: i32) -> Self {
        let signal = |number| Signal::new(number).unwrap_or(Signal::KILL);
        if libc::WIFEXITED(raw) {
            return Self::Ended(Exit::Code(libc::WEXITSTATUS(raw) as u8));
        }
        if libc::WIFSIGNALED(raw) {
            return Self::Ended(Exit::Signal(signal(libc::WTERMSIG(raw))));
        }
        match (raw >> 16, libc::WSTOPSIG(raw)) {
            (0, number) if number == libc::SIGTRAP | 0x80 => Self::Syscall,
            (0, number) => Self::Signal(signal(number)),
            (libc::PTRACE_EVENT_STOP, libc::SIGTRAP) => Self::Paused(None),
            (libc::PTRACE_EVENT_STOP, number) => Self::Paused(Some(signal(number))),
            (event, _) => Self::Event(event),
        }
    }
}

/// SIGCHLDs merge, so each calls for a sweep with `waitpid(-1)`, which takes time in proportion to
/// the number of threads. With many, sweeps are spaced out, and only likely threads are asked between.
#[derive(Default)]
pub(crate) struct Reaper {
    signalled: bool,
    /// The threads that were resumed or sent a SIGCHLD most recently.
    suspects: VecDeque<Tid>,
    next_sweep: Option<Instant>,
    sweep_owed: bool,
    /// Statuses that have been collected, and that the loop has yet to absorb.
    backlog: VecDeque<(Tid, Status)>,
}

impl Reaper {
    pub(super) fn suspect(&mut self, tid: Tid) {
        self.suspects.retain(|&other| other != tid);
        self.suspects.push_front(tid);
        self.suspects.truncate(SUSPECTS);
    }

    /// Notes that a SIGCHLD came.
    pub(crate) fn note_signal(&mut self, sender: Option<Tid>) {
        self.signalled = true;
        sender.into_iter().for_each(|tid| self.suspect(tid));
    }

    /// Whether there may be statuses that no further SIGCHLD will announce.
    pub(crate) fn has_work(&self) -> bool {
        self.signalled || !self.backlog.is_empty()
    }

    /// When to call [`Self::note_signal`] even if no SIGCHLD comes, since a sweep has been put off.
    pub(crate) fn sweep_due(&self) -> Option<Instant> {
        self.next_sweep.filter(|_| self.sweep_owed)
    }

    /// Moves the statuses that are ready to the backlog, if a SIGCHLD has come.
    pub(crate) fn collect(&mut self, threads: usize) {
        if !std::mem::take(&mut self.signalled) {
            return;
        }
        self.sweep_owed = self.next_sweep.is_some_and(|due| Instant::now() < due);
        if self.sweep_owed {
            let ready = self.suspects.iter().filter_map(|tid| try_wait(tid.0).ok()?);
            return self.backlog.extend(ready);
        }
        self.sweep();
        let rest = SWEEP_REST_PER_THREAD * threads as u32;
        self.next_sweep = (threads > FEW_THREADS).then(|| Instant::now() + rest);
    }

    /// Moves every status that is ready to the backlog.
    pub(crate) fn sweep(&mut self) {
        self.backlog.extend(std::iter::from_fn(|| try_wait(-1).ok()?));
    }

    /// Leaves a status for the loop.
    pub(super) fn defer(&mut self, tid: Tid, status: Status) {
        self.backlog.push_back((tid, status));
    }

    pub(crate) fn pop(&mut self) -> Option<(Tid, Status)> {
        self.backlog.pop_front()
    }

    /// One thread's next status, unless a short time passes with no news of any thread.
    pub(crate) fn poll(&mut self, tid: Tid) -> Result<Option<Status>> {
        if let Some(index) = self.backlog.iter().position(|&(other, _)| other == tid) {
            return Ok(self.backlog.remove(index).map(|(_, status)| status));
        }
        // This consumes SIGCHLDs that may be meant for other threads.
        self.signalled = true;
        loop {
            // Waiting for a known thread takes constant time, and waiting for any takes linear time.
            if let Some((_, status)) = try_wait(tid.0)? {
                return Ok(Some(status));
            }
            if !ptrace::await_child_signal(EXCLUSIVE_WAIT) {
                return Ok(None);
            }
        }
    }

    /// Waits for one thread's next status, and leaves those of the others alone.
    pub(crate) fn next_of(&mut self, tid: Tid, patience: Duration) -> Result<Status> {
        let deadline = Instant::now() + patience;
        loop {
            if let Some(status) = self.poll(tid)? {
                return Ok(status);
            }
            // A dead leader has no status until the other threads have been reaped.
            if TaskStat::of(tid).is_some_and(|stat| stat.state == b'Z') {
                return self.poll(tid)?.ok_or(Error::Gone);
            }
            if Instant::now() > deadline {
                return Err(Errno::ETIMEDOUT.into());
            }
        }
    }
}

fn try_wait(tid: i32) -> Result<Option<(Tid, Status)>> {
    let found = ptrace::try_wait(tid).map_err(|_| Error::Gone)?;
    Ok(found.map(|(tid, raw)| (Tid(tid), Status::decode(raw))))
}

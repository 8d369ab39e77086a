//! Collecting wait statuses, and bringing threads to a stop.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::libc;

use super::thread::{State, Thread};
use super::{Engine, Error, Exit, Pid, Result, Signal, Tid};
use crate::sys::ptrace;

/// How long a thread gets to stop. One in uninterruptible sleep must not hang the stub.
const PATIENCE: Duration = Duration::from_secs(5);
/// How long to wait for one thread alone. It may need others to be reaped first, as an exec does.
const EXCLUSIVE_WAIT: Duration = Duration::from_millis(20);

const FEW_THREADS: usize = 256;
const SWEEP_REST_PER_THREAD: Duration = Duration::from_micros(1);
const SUSPECTS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Status {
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
pub(super) struct Reaper {
    pub(super) signalled: bool,
    /// The threads that were resumed or sent a SIGCHLD most recently.
    suspects: VecDeque<Tid>,
    next_sweep: Option<Instant>,
    sweep_owed: bool,
}

impl Reaper {
    pub(super) fn suspect(&mut self, tid: Tid) {
        self.suspects.retain(|&other| other != tid);
        self.suspects.push_front(tid);
        self.suspects.truncate(SUSPECTS);
    }
}

impl Engine {
    /// Notes that a SIGCHLD came.
    pub(crate) fn child_signalled(&mut self, sender: Option<Tid>) {
        self.reaper.signalled = true;
        sender.into_iter().for_each(|tid| self.reaper.suspect(tid));
    }

    /// When to call `child_signalled` even if no SIGCHLD comes, since a sweep has been put off.
    pub(crate) fn sweep_due(&self) -> Option<Instant> {
        self.reaper.next_sweep.filter(|_| self.reaper.sweep_owed)
    }

    /// Takes every status that is ready. No thread is resumed meanwhile, so none can crowd out the rest.
    pub(super) fn reap(&mut self) {
        if !std::mem::take(&mut self.reaper.signalled) {
            return;
        }
        self.reaper.sweep_owed = self.reaper.next_sweep.is_some_and(|due| Instant::now() < due);
        if self.reaper.sweep_owed {
            for tid in self.reaper.suspects.clone() {
                if let Ok(Some((_, raw))) = ptrace::try_wait(tid.0) {
                    self.absorb(tid, Status::decode(raw));
                }
            }
            return;
        }
        self.reap_until(None);
        let rest = SWEEP_REST_PER_THREAD * self.threads.len() as u32;
        self.reaper.next_sweep = (self.threads.len() > FEW_THREADS).then(|| Instant::now() + rest);
    }

    /// Absorbs ready statuses, but returns that of `wanted` untouched.
    fn reap_until(&mut self, wanted: Option<Tid>) -> Option<Status> {
        while let Ok(Some((tid, raw))) = ptrace::try_wait(-1) {
            if Some(Tid(tid)) == wanted {
                return Some(Status::decode(raw));
            }
            self.absorb(Tid(tid), Status::decode(raw));
        }
        None
    }

    /// Waits for the next status of one thread, and leaves it to the caller.
    pub(super) fn next_status(&mut self, tid: Tid) -> Result<Status> {
        self.status_before(tid, Instant::now() + PATIENCE)
    }

    pub(super) fn status_before(&mut self, tid: Tid, deadline: Instant) -> Result<Status> {
        // This consumes SIGCHLDs that may be meant for other threads.
        self.reaper.signalled = true;
        loop {
            if let Some(status) = self.newborns.remove(&tid) {
                return Ok(status);
            }
            // Waiting for a known thread takes constant time, and waiting for any takes linear time.
            match ptrace::try_wait(tid.0) {
                Ok(Some((_, raw))) => return Ok(Status::decode(raw)),
                Ok(None) => {}
                Err(_) => return Err(Error::Gone),
            }
            if !ptrace::await_child_signal(EXCLUSIVE_WAIT) {
                if let Some(status) = self.reap_until(Some(tid)) {
                    return Ok(status);
                }
                if Instant::now() > deadline {
                    return Err(Errno::ETIMEDOUT.into());
                }
            }
        }
    }

    /// Asks a running thread to stop, with no signal that the program could see.
    pub(super) fn request_stop(&mut self, tid: Tid) {
        if let Some(thread) =
            self.threads.get_mut(&tid).filter(|thread| thread.state == State::Running)
        {
            // If it fails the thread is dying, and its status is on the way all the same.
            let _ = nix::sys::ptrace::interrupt(tid.nix());
            thread.state = State::Stopping;
        }
    }

    /// Stops these threads. Those with an order go on again at the next `advance`.
    pub(super) fn halt(&mut self, threads: &[Tid]) {
        threads.iter().for_each(|&tid| self.request_stop(tid));
        let deadline = Instant::now() + PATIENCE;
        for &tid in threads {
            self.await_stop(tid, deadline, |thread| {
                thread.is_running() && !thread.awaits_vfork_child()
            });
        }
    }

    /// Absorbs the thread's statuses for as long as `pending` holds.
    pub(super) fn await_stop(&mut self, tid: Tid, deadline: Instant, pending: fn(&Thread) -> bool) {
        while self.thread(tid).is_ok_and(pending) {
            match self.status_before(tid, deadline) {
                Ok(status) => self.absorb(tid, status),
                Err(_) => return,
            }
        }
    }

    /// Waits for a thread that was restarted for one instruction.
    pub(super) fn finish_step(&mut self, tid: Tid) {
        self.await_stop(tid, Instant::now() + PATIENCE, Thread::is_running);
    }

    /// Makes sure that no thread executes an instruction in this process's memory.
    pub(super) fn pause(&mut self, pid: Pid) {
        let mut threads = self.threads_sharing(pid);
        threads.retain(|&tid| self.thread(tid).is_ok_and(Thread::may_run_code));
        self.halt(&threads);
    }

    /// Stops every thread. They keep their orders.
    pub(crate) fn halt_all(&mut self) {
        let running = self
            .threads
            .iter()
            .filter(|(_, thread)| thread.is_running() && self.is_attended(thread));
        let running: Vec<Tid> = running.map(|(&tid, _)| tid).collect();
        self.halt(&running);
    }
}

/// Whether the stub has been told to end. It keeps those signals blocked, to read them from a descriptor.
pub(super) fn termination_pending() -> bool {
    let pending = crate::host::process::Status::read("self").map_or(0, |own| own.mask("ShdPnd"));
    [libc::SIGTERM, libc::SIGINT, libc::SIGHUP]
        .iter()
        .any(|number| pending >> (number - 1) & 1 == 1)
}

//! Taking statuses from the kernel, and bringing threads to a stop.

use std::time::{Duration, Instant};

use nix::errno::Errno;
use tracing::debug;

use super::Engine;
use crate::inferior::space::kernel_forces_writes;
use crate::inferior::spaces::Space;
use crate::inferior::tracee::{Loan, PATIENCE, Status, TaskStat, Thread};
use crate::inferior::{Error, Pid, Result, Tid};

impl Engine {
    /// Notes that a SIGCHLD came.
    pub(crate) fn child_signalled(&mut self, sender: Option<Tid>) {
        self.tracees.reaper_mut().note_signal(sender);
    }

    /// When to call `child_signalled` even if no SIGCHLD comes.
    pub(crate) fn sweep_due(&self) -> Option<Instant> {
        self.tracees.reaper().sweep_due()
    }

    /// Takes every status that is ready. No thread is resumed meanwhile, so none can crowd out the rest.
    pub(super) fn reap(&mut self) {
        let (threads, is_woken) = (self.tracees.threads().len(), self.tracees.reaper().has_work());
        self.tracees.reaper_mut().collect(threads);
        while let Some((tid, status)) = self.tracees.reaper_mut().pop() {
            self.absorb(tid, status);
        }
        if is_woken {
            self.wake_paths();
        }
    }

    /// Waits for the next status of one thread, and leaves it to the caller.
    pub(super) fn status_before(&mut self, tid: Tid, deadline: Instant) -> Result<Status> {
        loop {
            if let Some(status) = self.strangers.take_newborn(tid) {
                return Ok(status);
            }
            if let Some(status) = self.tracees.reaper_mut().poll(tid)? {
                return Ok(status);
            }
            // It may need a watched page to be opened, or others to be reaped, as an exec does.
            self.wake_paths();
            self.tracees.reaper_mut().sweep();
            while let Some((other, status)) = self.tracees.reaper_mut().pop() {
                if other == tid {
                    return Ok(status);
                }
                self.absorb(other, status);
            }
            if Instant::now() > deadline {
                return Err(Errno::ETIMEDOUT.into());
            }
        }
    }

    /// Absorbs the thread's statuses for as long as `pending` holds.
    pub(super) fn await_stop(&mut self, tid: Tid, deadline: Instant, pending: fn(&Thread) -> bool) {
        while self.tracees.thread(tid).is_ok_and(pending) {
            match self.status_before(tid, deadline) {
                Ok(status) => self.absorb(tid, status),
                Err(_) => return,
            }
        }
    }

    /// Stops these threads. Those with an order go on again at the next `advance`.
    pub(in crate::inferior) fn halt(&mut self, threads: &[Tid]) {
        threads.iter().for_each(|&tid| self.tracees.request_stop(tid));
        let began = Instant::now();
        for &tid in threads {
            while let Some(deadline) = self.next_look(tid, began) {
                self.await_stop(tid, deadline, Thread::is_expected_to_stop);
                if self.sleeper_patience.is_none() || Instant::now() < deadline {
                    break;
                }
            }
            self.tracees.thread_mut(tid).into_iter().for_each(Thread::note_overdue);
        }
    }

    /// Until when to wait for a thread that was asked to stop at `began`, if at all.
    fn next_look(&self, tid: Tid, began: Instant) -> Option<Instant> {
        const STEP: Duration = Duration::from_millis(1);
        self.tracees.thread(tid).ok().filter(|thread| thread.is_expected_to_stop())?;
        let Some(patience) = self.sleeper_patience else { return Some(began + PATIENCE) };
        let waited = began.elapsed();
        let sleeps = || TaskStat::of(tid).is_some_and(|stat| stat.state == b'D');
        (waited < patience || (waited < PATIENCE && !sleeps())).then(|| Instant::now() + STEP)
    }

    /// Makes sure that no thread executes an instruction in this process's memory, or copies it.
    pub(in crate::inferior) fn pause(&mut self, pid: Pid) {
        let Ok(Space { memory, .. }) = self.spaces.of(pid) else { return };
        // A child's copy of the patches is mended by the ledger as it is at the fork's event.
        let is_forking = |thread: &Thread| {
            let name = thread.syscall().map(|call| call.name(memory));
            thread.is_expected_to_stop() && matches!(name, Some("fork" | "clone" | "clone3"))
        };
        let running = self.tracees.sharers(pid).filter(|it| it.may_run_code() || is_forking(it));
        self.halt(&running.map(Thread::tid).collect::<Vec<_>>());
    }

    /// Where only ptrace can write to code, makes sure that it has a stopped thread to do so through.
    pub(in crate::inferior) fn make_writable(&mut self, pid: Pid) {
        if !kernel_forces_writes() && self.tracees.stopped_thread(pid).is_err() {
            self.halt(&self.tracees.tids_of(pid));
        }
    }

    /// Lets the fast paths deal with what their own descriptors have to say.
    pub(in crate::inferior) fn wake_paths(&mut self) {
        for pid in self.tracees.pids().collect::<Vec<_>>() {
            if self
                .spaces
                .of_mut(pid)
                .is_ok_and(|space| space.fast.each().any(|path| path.listens()))
                && let Err(error) = self.tell_paths(pid, |path, scene| path.at_wakeup(scene))
            {
                debug!("process {pid}: {error}");
            }
        }
    }

    /// Stops every thread. They keep their orders.
    pub(crate) fn halt_all(&mut self) {
        let attended = self.tracees.threads().filter(|it| self.agenda.is_attended(it.pid()));
        self.halt(&attended.filter(|it| it.is_running()).map(Thread::tid).collect::<Vec<_>>());
    }

    /// Has the thread make the call that it has entered afresh, where that is allowed. A wait would
    /// otherwise take the stub's waking it for a signal.
    pub(super) fn undo_entry(&mut self, tid: Tid) -> Result<()> {
        match self.lend(tid, |mut loan| loan.settle()) {
            Err(Error::Refused(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Lends the thread to `act`, and absorbs the stop that this leaves it in.
    pub(super) fn lend(&mut self, tid: Tid, act: impl FnOnce(Loan) -> Result<()>) -> Result<()> {
        let space = self.spaces.of_mut(self.tracees.pid_of(tid)?)?;
        let outcome = act(self.tracees.lend(tid, &mut space.memory)?);
        self.await_stop(tid, Instant::now() + PATIENCE, Thread::is_running);
        outcome.and(self.tracees.is_stopped(tid).then_some(()).ok_or(Error::Gone))
    }
}

//! Stopping a program for an instant, and entering a snapshot in the tables as if it were a process.

use std::time::Duration;

use super::Engine;
use crate::inferior::life::attach::RunTimes;
use crate::inferior::life::guardian::Guardianship;
use crate::inferior::snapshot::{Portrait, Snapshot, reaping};
use crate::inferior::spaces::Space;
use crate::inferior::tracee::{Origin, Stop};
use crate::inferior::{Pid, Result};
use crate::logging::say;

/// A snapshot lacks a thread that sleeps through this, so it waits longer than a disk does.
const SLEEPER_PATIENCE: Duration = Duration::from_millis(250);

impl Engine {
    /// Attaches for a caller that changes nothing, and so leaves nothing for a guardian to undo.
    /// `patience` is how long to wait for threads in uninterruptible sleep.
    pub(crate) fn attach_to_read(&mut self, pid: Pid, patience: Duration) -> Result<()> {
        (self.guardianship, self.sleeper_patience) = (Guardianship::waived(), Some(patience));
        self.attach(pid.0).map(drop)
    }

    /// Does what can be done ahead of a short pause.
    pub(crate) fn prepare_pause(&mut self, pid: Pid) {
        self.run_times = RunTimes::read(pid);
    }

    pub(in crate::inferior) fn start_guardian(&mut self) {
        self.guardianship.journal();
    }

    /// Threads that have orders go on at the next `advance`.
    pub(in crate::inferior) fn while_stopped<T>(
        &mut self,
        pid: Pid,
        work: impl FnOnce(&mut Self) -> T,
    ) -> Result<T> {
        let was_traced = self.tracees.process(pid).is_ok();
        self.sleeper_patience = Some(SLEEPER_PATIENCE);
        let stopped = match was_traced {
            true => {
                self.halt(&self.tracees.tids_of(pid));
                Ok(())
            }
            false => self.attach(pid.0).map(drop),
        };
        self.sleeper_patience = None;
        stopped?;
        let outcome = work(self);
        if !was_traced && self.release(pid).is_err() {
            self.forget_exit(pid);
        }
        // Waiting for a copy takes SIGCHLDs that may have been meant for the loop.
        self.child_signalled(None);
        Ok(outcome)
    }

    /// Ends a snapshot that is not being shown.
    pub(crate) fn discard(&mut self, snapshot: Snapshot) {
        let pid = snapshot.portrait.pid;
        if let Some(child) = snapshot.discard() {
            let reap = |engine: &mut Self| {
                engine.in_scene(pid, |scene, _| scene.call("wait4", reaping(child)))
            };
            if let Err(error) = self.while_stopped(pid, reap).flatten() {
                say!("Process {pid} is left with a zombie child: {error}");
            }
        }
        self.child_signalled(None);
    }

    /// The snapshot that the client sees as a process.
    pub(crate) fn snapshot(&self) -> Option<&Snapshot> {
        self.snapshot.as_ref()
    }

    /// Its threads are not traced, so nothing that is done to them can reach the program.
    pub(in crate::inferior) fn enter_snapshot(&mut self, snapshot: &Snapshot) -> Result<()> {
        let Portrait { pid, layout, threads, .. } = &snapshot.portrait;
        // The kernel's threads make way for the snapshot's. Those left are detached when they wake.
        self.tracees.tids_of(*pid).into_iter().for_each(|tid| self.strangers.add_straggler(tid));
        self.remove_process(*pid);
        let space = self.spaces.add(Space::new(snapshot.open_memory()?));
        self.add_process(*pid, Origin::Attached, space, Default::default())?;
        self.tracees.process_mut(*pid)?.set_layout(Some(layout.clone()));
        for state in threads {
            let thread = self.add_thread(*pid, state.tid, true)?;
            thread.note_stop(Stop::Plain);
            thread.registers()?.freeze(state.sets.clone());
            self.agenda.hold(state.tid, None)?;
        }
        Ok(())
    }

    pub(in crate::inferior) fn withdraw_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take().inspect(|snapshot| self.remove_process(snapshot.portrait.pid))
    }

    /// If `pid` is only a snapshot, ends that and says so: there is nothing to let go or to kill.
    pub(super) fn end_snapshot(&mut self, pid: Pid) -> bool {
        let is_shown = self.snapshot_of(pid).is_some();
        is_shown.then(|| self.withdraw_snapshot()).flatten().map(|it| self.discard(it)).is_some()
    }

    pub(in crate::inferior) fn snapshot_of(&self, pid: Pid) -> Option<&Portrait> {
        self.snapshot.as_ref().map(|snapshot| &snapshot.portrait).filter(|it| it.pid == pid)
    }
}

//! Taking a snapshot, and showing one to the client in the place of its process.

use std::time::{Duration, Instant};

use super::{Engine, Space};
use crate::host::process;
use crate::host::smaps::read_regions;
use crate::inferior::life::attach;
use crate::inferior::life::guardian::Guardianship;
use crate::inferior::snapshot::{Portrait, Snapshot, SnapshotError, Survey, reaping};
use crate::inferior::tracee::{Crew, Origin, Stop};
use crate::inferior::{Error, Event, Pid, Result, Tid};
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

    /// Copies the process that has this thread, and leaves it as it was: traced, or not.
    /// `limit` is how many bytes to copy of what a fork does not freeze.
    pub(crate) fn take_snapshot(&mut self, id: i32, limit: u64) -> Result<Snapshot, SnapshotError> {
        let pid = attach::process_of(Tid(id)).map_err(SnapshotError::Attach)?;
        // The guardian is started now, so that it does not compete with the pause.
        self.guardianship.journal();
        let survey = Survey::of(pid, limit)?;
        let began = Instant::now();
        let frozen = self.while_stopped(pid, |engine| {
            let portrait = engine.portray_threads(pid)?;
            let (tracees, Space { memory, .. }, _) = engine.split(pid)?;
            survey.freeze(portrait, &mut Crew::new(tracees, pid), memory)
        });
        let mut snapshot = frozen.map_err(SnapshotError::Attach)??;
        snapshot.pause = began.elapsed();
        match snapshot.complete() {
            Ok(()) => Ok(snapshot),
            Err(error) => {
                self.discard(snapshot);
                Err(error)
            }
        }
    }

    /// Threads that have orders go on at the next `advance`.
    fn while_stopped<T>(&mut self, pid: Pid, work: impl FnOnce(&mut Self) -> T) -> Result<T> {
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

    /// Describes a process whose threads are stopped. Its memory is for [`Self::read_memory`].
    pub(crate) fn portray(&mut self, pid: Pid) -> Result<Portrait> {
        let mut portrait = self.portray_threads(pid)?;
        portrait.regions = read_regions(portrait.source.0)?;
        portrait.read_names();
        Ok(portrait)
    }

    fn portray_threads(&mut self, pid: Pid) -> Result<Portrait> {
        let source = self.tracees.stopped_thread(pid)?;
        let (abi, layout, auxv) = (self.abi(pid)?, self.layout(source)?, self.auxv(pid)?);
        let (threads, absent, regions) = Default::default();
        let mut portrait = Portrait { pid, abi, layout, auxv, threads, absent, regions, source };
        portrait.add_threads(self.threads_of(pid));
        for thread in &mut portrait.threads {
            if let Some(Event::Signal(signal)) = self.last_report(thread.tid).map(|it| it.event) {
                thread.signal = Some((signal, self.program_siginfo(thread.tid)?));
            }
        }
        Ok(portrait)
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

    /// Shows a fresh snapshot of the process, in the place of an older one or of the process
    /// itself, which is let go. After an error, all is as it was.
    pub(crate) fn show_snapshot(
        &mut self,
        id: i32,
        limit: u64,
    ) -> Result<&Snapshot, SnapshotError> {
        let late = self.snapshot.iter().flat_map(|old| &old.portrait.absent);
        if late.into_iter().any(|tid| process::Status::of(tid.0).number("TracerPid") > Some(0)) {
            return Err(Error::Refused("a thread of it is still asleep from the last time").into());
        }
        let old = self.withdraw_snapshot();
        let (shown, outcome) = match (self.take_snapshot(id, limit), old) {
            (Ok(fresh), old) => {
                old.into_iter().for_each(|old| self.discard(old));
                // It fails unless the process was being debugged.
                let _ = self.release(fresh.portrait.pid);
                (fresh, Ok(()))
            }
            (Err(error), Some(old)) => (old, Err(error)),
            (Err(error), None) => return Err(error),
        };
        let entered = self.enter_snapshot(&shown);
        let shown = self.snapshot.insert(shown);
        outcome.and(entered.map_err(Into::into)).map(|()| &*shown)
    }

    /// Its threads are not traced, so nothing that is done to them can reach the program.
    fn enter_snapshot(&mut self, snapshot: &Snapshot) -> Result<()> {
        let Portrait { pid, layout, threads, .. } = &snapshot.portrait;
        // The kernel's threads make way for the snapshot's. Those left are detached when they wake.
        self.tracees.tids_of(*pid).into_iter().for_each(|tid| self.strangers.add_straggler(tid));
        self.remove_process(*pid);
        let space = self.add_space(Space::new(snapshot.open_memory()?));
        self.add_process(*pid, Origin::Attached, space, Default::default());
        self.tracees.process_mut(*pid)?.set_layout(Some(layout.clone()));
        for state in threads {
            let thread = self.add_thread(*pid, state.tid, true)?;
            thread.note_stop(Stop::Plain);
            thread.registers()?.freeze(state.sets.clone());
            self.agenda.hold(state.tid, None)?;
        }
        Ok(())
    }

    fn withdraw_snapshot(&mut self) -> Option<Snapshot> {
        self.snapshot.take().inspect(|snapshot| self.remove_process(snapshot.portrait.pid))
    }

    /// If `pid` is only a snapshot, ends that and says so: there is nothing to let go or to kill.
    pub(super) fn end_snapshot(&mut self, pid: Pid) -> bool {
        let is_shown = self.snapshot_of(pid).is_some();
        is_shown.then(|| self.withdraw_snapshot()).flatten().map(|it| self.discard(it)).is_some()
    }

    pub(super) fn snapshot_of(&self, pid: Pid) -> Option<&Portrait> {
        self.snapshot.as_ref().map(|snapshot| &snapshot.portrait).filter(|it| it.pid == pid)
    }
}

//! Taking a snapshot, and showing one to the client in the place of its process.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::host::process;
use crate::host::smaps::read_regions;
use crate::inferior::life::attach;
use crate::inferior::snapshot::{Portrait, Snapshot, SnapshotError, Survey, TakenSignal};
use crate::inferior::tracee::Crew;
use crate::inferior::{Engine, Error, Event, Pid, Result, Tid};

pub(crate) struct Snapshots<'a> {
    pub(super) engine: &'a mut Engine,
}

impl<'a> Snapshots<'a> {
    /// Copies the process that has this thread, and leaves it as it was: traced, or not.
    /// `limit` is how many bytes to copy of what a fork does not freeze.
    pub(crate) fn take(&mut self, id: i32, limit: u64) -> Result<Snapshot, SnapshotError> {
        let pid = attach::process_of(Tid(id)).map_err(SnapshotError::Attach)?;
        // The guardian is started now, so that it does not compete with the pause.
        self.engine.start_guardian();
        self.engine.prepare_pause(pid);
        let survey = Survey::of(pid, limit)?;
        let began = Instant::now();
        let frozen = self.engine.while_stopped(pid, |engine| {
            let (portrait, signals) =
                (engine.snapshots().outline(pid)?, engine.snapshots().signals(pid)?);
            let threads: Vec<Tid> = engine.threads_of(pid).collect();
            let memory = &mut engine.spaces.of_mut(pid)?.memory;
            let crew = &mut Crew::new(&mut engine.tracees, pid);
            let mut snapshot = survey.freeze(portrait, &threads, crew, memory)?;
            snapshot.portrait.add_signals(signals);
            Ok::<_, SnapshotError>(snapshot)
        });
        let mut snapshot = frozen.map_err(SnapshotError::Attach)??;
        snapshot.pause = began.elapsed();
        match snapshot.complete() {
            Ok(()) => Ok(snapshot),
            Err(error) => {
                self.engine.discard(snapshot);
                Err(error)
            }
        }
    }

    /// Describes a process whose threads are stopped. Its memory is read from the process.
    pub(crate) fn portray(&mut self, pid: Pid) -> Result<Portrait> {
        let mut portrait = self.outline(pid)?;
        portrait.add_threads(&self.engine.threads_of(pid).collect::<Vec<_>>());
        portrait.add_signals(self.signals(pid)?);
        portrait.regions = read_regions(portrait.source.0)?;
        portrait.read_names();
        Ok(portrait)
    }

    /// A portrait with no threads and no regions.
    fn outline(&mut self, pid: Pid) -> Result<Portrait> {
        let source = self.engine.tracees.stopped_thread(pid)?;
        let layout = self.engine.tracees.layout(source)?;
        let (abi, auxv) = (self.engine.process(pid).abi()?, self.engine.process(pid).auxv()?);
        let (threads, absent, regions) = Default::default();
        Ok(Portrait { pid, abi, layout, auxv, threads, absent, regions, source })
    }

    fn signals(&mut self, pid: Pid) -> Result<BTreeMap<Tid, TakenSignal>> {
        let mut signals = BTreeMap::new();
        for tid in self.engine.threads_of(pid).collect::<Vec<_>>() {
            if let Some(Event::Signal(signal)) = self.engine.last_report(tid).map(|it| it.event) {
                signals.insert(tid, (signal, self.engine.thread(tid).program_siginfo()?));
            }
        }
        Ok(signals)
    }

    /// Shows a fresh snapshot of the process, in the place of an older one or of the process
    /// itself, which is let go. After an error, all is as it was.
    pub(crate) fn show(mut self, id: i32, limit: u64) -> Result<&'a Snapshot, SnapshotError> {
        let late = self.engine.snapshot.iter().flat_map(|old| &old.portrait.absent);
        if late.into_iter().any(|tid| process::Status::of(tid.0).number("TracerPid") > Some(0)) {
            return Err(Error::Refused("a thread of it is still asleep from the last time").into());
        }
        let old = self.engine.withdraw_snapshot();
        let (shown, outcome) = match (self.take(id, limit), old) {
            (Ok(fresh), old) => {
                old.into_iter().for_each(|old| self.engine.discard(old));
                // It fails unless the process was being debugged.
                let _ = self.engine.release(fresh.portrait.pid);
                (fresh, Ok(()))
            }
            (Err(error), Some(old)) => (old, Err(error)),
            (Err(error), None) => return Err(error),
        };
        let entered = self.engine.enter_snapshot(&shown);
        let shown = self.engine.snapshot.insert(shown);
        outcome.and(entered.map_err(Into::into)).map(|()| &*shown)
    }
}

//! Taking a snapshot, and showing one to the client in the place of its process.

use std::time::Instant;

use crate::host::process;
use crate::host::smaps::read_regions;
use crate::inferior::life::attach;
use crate::inferior::snapshot::{Portrait, Snapshot, SnapshotError, Survey};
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
            let portrait = engine.snapshots().portray_threads(pid)?;
            let memory = &mut engine.spaces.of_mut(pid)?.memory;
            survey.freeze(portrait, &mut Crew::new(&mut engine.tracees, pid), memory)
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
        let mut portrait = self.portray_threads(pid)?;
        portrait.regions = read_regions(portrait.source.0)?;
        portrait.read_names();
        Ok(portrait)
    }

    fn portray_threads(&mut self, pid: Pid) -> Result<Portrait> {
        let source = self.engine.tracees.stopped_thread(pid)?;
        let layout = self.engine.tracees.layout(source)?;
        let (abi, auxv) = (self.engine.process(pid).abi()?, self.engine.process(pid).auxv()?);
        let (threads, absent, regions) = Default::default();
        let mut portrait = Portrait { pid, abi, layout, auxv, threads, absent, regions, source };
        portrait.add_threads(self.engine.threads_of(pid));
        for thread in &mut portrait.threads {
            if let Some(Event::Signal(signal)) =
                self.engine.last_report(thread.tid).map(|it| it.event)
            {
                thread.signal = Some((signal, self.engine.thread(thread.tid).program_siginfo()?));
            }
        }
        Ok(portrait)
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

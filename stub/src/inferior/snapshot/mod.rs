//! A process at one instant: its threads' registers, and a forked copy of its memory.
//!
//! All that can be done before or after the program's pause is: a [`Survey`] comes first,
//! [`Survey::freeze`] alone needs the threads stopped, and [`Snapshot::complete`] comes last.

mod copy;
mod hazards;
mod portrait;
mod unfrozen;

use std::time::Duration;

use copy::Copy;
pub(super) use copy::reaping;
pub(crate) use portrait::{Portrait, TakenSignal, ThreadState};
use unfrozen::Unfrozen;

use super::space::Memory;
use super::tracee::Crew;
use super::{Error, Pid, Tid};
use crate::host::smaps::{Region, read_regions, region_at};

#[derive(Debug, thiserror::Error)]
pub(crate) enum SnapshotError {
    #[error(transparent)]
    Attach(Error),
    /// Why no copy can be made.
    #[error("{0}")]
    Copy(String),
}

impl From<Error> for SnapshotError {
    fn from(error: Error) -> Self {
        Self::Copy(hazards::explain(&error))
    }
}

impl From<std::io::Error> for SnapshotError {
    fn from(error: std::io::Error) -> Self {
        Error::from(error).into()
    }
}

/// What is learnt of a program while it still runs.
pub(crate) struct Survey {
    regions: Vec<Region>,
    unfrozen: Unfrozen,
}

impl Survey {
    /// `limit` is how many bytes to copy of what a fork does not freeze.
    pub(crate) fn of(pid: Pid, limit: u64) -> Result<Survey, SnapshotError> {
        // A dead leader's files are empty. The attach that follows explains any refusal.
        let mut threads = std::iter::once(pid.0).chain(crate::host::process::threads(pid.0));
        let found = threads
            .find_map(|tid| Some((tid, read_regions(tid).ok().filter(|it| !it.is_empty())?)));
        let (tid, regions) = found.unwrap_or((pid.0, Vec::new()));
        let room = hazards::check(Tid(tid), &regions).map_err(SnapshotError::Copy)?;
        // Those bytes are held twice for a moment: by the stub, and by the copy.
        let unfrozen = Unfrozen::prepare(Tid(tid), &regions, limit.min(room / 2));
        Ok(Survey { regions, unfrozen })
    }

    /// Every one of `threads` that can stop must be stopped. They are added to the portrait.
    pub(crate) fn freeze(
        mut self,
        mut portrait: Portrait,
        threads: &[Tid],
        crew: &mut Crew,
        memory: &mut Memory,
    ) -> Result<Snapshot, SnapshotError> {
        let mappings = crate::host::maps::read_maps(crew.live_thread()?.0)?;
        self.unfrozen.read(memory, &mappings);
        let parent = Copy::choose_parent(crew, memory)?;
        let (borrowed, others): (Vec<Tid>, _) = threads.iter().partition(|&&tid| tid == parent);
        portrait.add_threads(&borrowed);
        let copy = Copy::fork(crew, memory, parent, || portrait.add_threads(&others))?;
        portrait.regions = mappings.into_iter().map(|it| Region::new(it, "dc")).collect();
        portrait.source = copy.tid();
        Ok(Snapshot {
            portrait,
            copy,
            survey: Some(self),
            warnings: Vec::new(),
            pause: Duration::ZERO,
        })
    }
}

pub(crate) struct Snapshot {
    pub(crate) portrait: Portrait,
    /// Each says what is not as it was at that instant.
    pub(crate) warnings: Vec<String>,
    /// For how long the program stood still.
    pub(crate) pause: Duration,
    copy: Copy,
    /// Until it is complete.
    survey: Option<Survey>,
}

impl Snapshot {
    /// Does what remains once the program is running again.
    pub(super) fn complete(&mut self) -> Result<(), SnapshotError> {
        let Some(Survey { regions: surveyed, unfrozen }) = self.survey.take() else {
            return Ok(());
        };
        self.portrait.read_names();
        self.copy.stand_apart();
        let forked = read_regions(self.copy.tid().0)?;
        for region in &mut self.portrait.regions {
            // What the copy lacks was marked `MADV_DONTFORK`, perhaps since the survey.
            let start = region.mapping.range.start;
            let earlier = region_at(&surveyed, start).filter(|it| it.has("dc"));
            if let Some(known) = region_at(&forked, start).or(earlier) {
                let mapping = region.mapping.clone();
                *region = known.clone();
                region.mapping = mapping;
            }
        }
        self.warnings = unfrozen.settle(&mut self.copy, &mut self.portrait.regions);
        self.warnings.extend(self.portrait.warning());
        Ok(())
    }

    /// Reads the program's own bytes, and says how many.
    pub(crate) fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        self.copy.memory().read(address, buffer)
    }

    /// The kernel kills the copy first when memory runs out.
    pub(crate) fn is_lost(&self) -> bool {
        !self.copy.is_alive()
    }

    /// Another way to the copy's memory, for the engine's tables.
    pub(super) fn open_memory(&self) -> super::Result<Memory> {
        self.copy.memory().fork(self.copy.tid())
    }

    /// Ends the copy. If it was the program's child, returns its pid as the program knows it.
    pub(super) fn discard(self) -> Option<u64> {
        self.copy.end(self.portrait.pid)
    }
}

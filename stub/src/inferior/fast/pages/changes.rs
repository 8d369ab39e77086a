//! Finding what has changed in the watched bytes, and keeping it until a thread can report it.

use std::collections::HashSet;

use super::hits::Unreported;
use super::watched::Watched;
use crate::inferior::Tid;
use crate::inferior::fast::{Finding, Scene};
use crate::inferior::space::Memory;
use crate::inferior::tracee::{Activity, Thread};

#[derive(Default)]
pub(super) struct Changes {
    pub(super) watched: Watched,
    pub(super) unreported: Unreported,
    /// The threads that have reported a change, and have not been given an order since.
    pub(super) reporters: HashSet<Tid>,
}

impl Changes {
    /// Gives the thread any changes, and says whether it now has some to report.
    pub(super) fn blame(&mut self, memory: &Memory, tid: Tid) -> bool {
        self.unreported.add(tid, self.watched.take_changes(memory));
        self.unreported.has(tid)
    }

    /// Gives any changes to a thread that could have made them unseen: `in_call`, whose system call
    /// writes there, or else one that was left asleep and has woken.
    pub(super) fn blame_running_threads(&mut self, scene: &mut Scene, in_call: Option<Tid>) {
        let free = scene.crew.running_freely();
        let Some(suspect) = in_call.or(free.first().copied()) else { return };
        let changes = self.watched.take_changes(scene.memory);
        if changes.is_empty() {
            return;
        }
        let awake = free.into_iter().find(|&tid| Activity::of(tid) == Some(Activity::Running));
        let culprit = in_call.or(awake).unwrap_or(suspect);
        self.unreported.add(culprit, changes);
        scene
            .crew
            .thread(culprit)
            .into_iter()
            .filter(|it| it.runs_freely())
            .for_each(Thread::request_stop);
    }

    /// What the thread has to report at its present stop.
    pub(super) fn finding(&mut self, tid: Tid, with_repeats: bool) -> Option<Finding> {
        let hits = self.unreported.take(tid, with_repeats, |(watch, _)| self.watched.has(*watch));
        self.reporters.extend(hits.first().map(|_| tid));
        (!hits.is_empty()).then_some(Finding::Wrote(hits))
    }
}

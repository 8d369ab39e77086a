//! Who needs the watched pages open, and why. It is plain data.

use std::collections::BTreeMap;

use crate::inferior::Tid;

/// Steps taken for another's sake, after which the program counts as being stepped.
const MANY_STEPS: u32 = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Need {
    /// Its instruction faulted on this address.
    Write(u64),
    /// It is about to be stepped, or to have a signal frame built.
    Step,
    /// It is in this system call.
    Call(&'static str),
    /// The kernel writes for a dying thread, and cannot wait.
    Exit,
}

#[derive(Default)]
pub(super) struct Openers {
    needs: BTreeMap<Tid, Need>,
    /// Threads for whose sake the pages cannot be closed at all, with the reason.
    vetoes: BTreeMap<Tid, String>,
    /// The same for the program as a whole, until it next changes its mappings.
    obstacle: Option<String>,
    steps: u32,
    /// The last thing that made the program step for long.
    last_holdup: Option<String>,
}

impl Openers {
    pub(super) fn is_empty(&self) -> bool {
        self.needs.is_empty() && self.standing_reason().is_none()
    }

    pub(super) fn need(&self, tid: Tid) -> Option<&Need> {
        self.needs.get(&tid)
    }

    pub(super) fn set_need(&mut self, tid: Tid, need: Option<Need>) -> Option<Need> {
        match need {
            Some(need) => self.needs.insert(tid, need),
            None => self.needs.remove(&tid),
        }
    }

    pub(super) fn set_veto(&mut self, tid: Tid, reason: Option<String>) {
        match reason {
            Some(reason) => self.vetoes.insert(tid, reason),
            None => self.vetoes.remove(&tid),
        };
    }

    pub(super) fn has_obstacle(&self) -> bool {
        self.obstacle.is_some()
    }

    pub(super) fn set_obstacle(&mut self, reason: Option<String>) {
        self.obstacle = reason;
    }

    pub(super) fn in_calls(&self) -> impl Iterator<Item = (Tid, &'static str)> {
        self.needs.iter().filter_map(|(&tid, need)| match *need {
            Need::Call(name) => Some((tid, name)),
            _ => None,
        })
    }

    /// Why the pages stay open for as long as things are as they are.
    pub(super) fn standing_reason(&self) -> Option<&String> {
        self.obstacle.as_ref().or(self.vetoes.values().next())
    }

    pub(super) fn last_holdup(&self) -> Option<&String> {
        self.last_holdup.as_ref()
    }

    /// Counts a step that `tid` takes with the pages open. When there have come to be many, this
    /// says so once, and gives the reason if it is news.
    pub(super) fn count_step(&mut self, tid: Tid) -> Option<Option<&String>> {
        self.steps = self.steps.saturating_add(u32::from(!self.needs.contains_key(&tid)));
        if self.steps != MANY_STEPS {
            return None;
        }
        self.steps += 1;
        let waiting = self.in_calls().next().map(|(_, name)| format!("a thread waits in {name}"));
        let reason = self.standing_reason().cloned().or(waiting);
        let is_news = reason.is_some() && reason != self.last_holdup;
        self.last_holdup = reason.or(self.last_holdup.take());
        Some(self.last_holdup.as_ref().filter(|_| is_news))
    }

    pub(super) fn note_closed(&mut self) {
        self.steps = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_veto_outlasts_its_threads_needs() {
        let mut openers = Openers::default();
        openers.set_veto(Tid(1), Some("its rseq area".into()));
        openers.set_need(Tid(1), None);
        assert!(!openers.is_empty());
        openers.set_veto(Tid(1), None);
        assert!(openers.is_empty());
    }

    #[test]
    fn stepping_for_a_blocked_thread_is_told_once_and_remembered() {
        let mut openers = Openers::default();
        openers.set_need(Tid(1), Some(Need::Call("ioctl")));
        let told = (0..3 * MANY_STEPS).filter_map(|_| openers.count_step(Tid(2))?.cloned());
        assert_eq!(told.collect::<Vec<_>>(), ["a thread waits in ioctl"]);
        openers.set_need(Tid(1), None);
        assert!(openers.is_empty() && openers.last_holdup().is_some());
    }
}

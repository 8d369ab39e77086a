//! The threads that a client has chosen, and finding those that it names.

use ferrule_protocol::{ThreadId, ThreadPattern};

use super::{Failure, Outcome};
use crate::inferior::{Engine, Pid, Tid};

pub(super) fn thread_id(pid: Pid, tid: Tid) -> ThreadId {
    ThreadId { pid: pid.0, tid: tid.0 }
}

/// The live threads that match, each process's leader first.
pub(super) fn matching_threads(engine: &Engine, pattern: ThreadPattern) -> Vec<ThreadId> {
    if let Some(tid) = pattern.tid {
        return live_thread(engine, pattern, tid).into_iter().collect();
    }
    let processes =
        engine.processes().filter(|pid| pattern.pid.is_none_or(|wanted| wanted == pid.0));
    processes.flat_map(|pid| engine.threads_of(pid).map(move |tid| thread_id(pid, tid))).collect()
}

fn live_thread(engine: &Engine, pattern: ThreadPattern, tid: i32) -> Option<ThreadId> {
    Some(thread_id(engine.process_of(Tid(tid))?, Tid(tid))).filter(|&id| pattern.matches(id))
}

#[derive(Default)]
pub(super) struct Selection {
    /// The thread that registers come from, and whose process memory comes from. It may have exited.
    pub(super) current: Option<ThreadId>,
    /// The threads that `c` and `s` resume.
    pub(super) to_resume: ThreadPattern,
}

impl Selection {
    pub(super) fn pid(&self) -> Outcome<Pid> {
        self.current.map(|thread| Pid(thread.pid)).ok_or(Failure::NoProcess)
    }

    pub(super) fn tid(&self) -> Outcome<Tid> {
        self.current.map(|thread| Tid(thread.tid)).ok_or(Failure::NoProcess)
    }

    /// One live thread that matches: the current one if it does.
    pub(super) fn find(&self, engine: &Engine, pattern: ThreadPattern) -> Option<ThreadId> {
        let live = |tid: i32| live_thread(engine, pattern, tid);
        if let Some(tid) = pattern.tid {
            return live(tid);
        }
        let mut firsts = engine.processes().filter_map(|pid| engine.threads_of(pid).next());
        let current = self.current.and_then(|current| live(current.tid));
        current.or_else(|| firsts.find_map(|tid| live(tid.0)))
    }

    /// The current thread if it lives, or else any.
    pub(super) fn any(&self, engine: &Engine) -> Option<ThreadId> {
        self.find(engine, ThreadPattern::default())
    }

    /// Chooses this thread or, if it has gone, the nearest to it.
    pub(super) fn choose_near(&mut self, engine: &Engine, pid: Pid, tid: Tid) {
        let sibling = || self.find(engine, ThreadPattern { pid: Some(pid.0), tid: None });
        let itself = engine.process_of(tid).map(|_| thread_id(pid, tid));
        self.current = itself.or_else(sibling).or_else(|| self.any(engine));
    }
}

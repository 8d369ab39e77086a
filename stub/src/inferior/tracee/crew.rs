//! The threads that run in one address space, as the other parts may use them.

use super::{Activity, Loan, Stop, Thread, Tracees};
use crate::inferior::space::Memory;
use crate::inferior::{Error, Pid, Result, Tid};

/// Whether the loop has made sure that no thread executes an instruction in this memory.
///
/// Only the loop can pause threads, since each stop has to be explained. A part that needs a pause
/// calls [`Self::require`] before the step that needs it, and is called again from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    NotMade,
    Made,
}

impl Pause {
    pub(crate) fn require(self) -> Result<()> {
        if self == Self::Made { Ok(()) } else { Err(Error::MustPause) }
    }
}

/// It can look at the threads and borrow them, but not set them going.
pub(crate) struct Crew<'a> {
    tracees: &'a mut Tracees,
    pid: Pid,
}

impl<'a> Crew<'a> {
    pub(crate) fn new(tracees: &'a mut Tracees, pid: Pid) -> Self {
        Self { tracees, pid }
    }

    pub(crate) fn thread(&mut self, tid: Tid) -> Result<&mut Thread> {
        self.tracees.thread_mut(tid)
    }

    pub(crate) fn threads(&self) -> impl Iterator<Item = &Thread> {
        self.tracees.sharers(self.pid)
    }

    pub(crate) fn live_thread(&self) -> Result<Tid> {
        self.tracees.live_thread(self.pid)
    }

    /// Asks every thread that is running freely to stop, and does not wait.
    pub(crate) fn stop_all(&mut self) {
        self.running_freely().into_iter().for_each(|tid| self.tracees.request_stop(tid));
    }

    /// As [`Self::stop_all`], but spares one thread, and any asleep in a call that a stop would disturb.
    pub(crate) fn stop_gently(&mut self, memory: &Memory, spared: Option<Tid>) {
        for tid in self.running_freely().into_iter().filter(|&tid| Some(tid) != spared) {
            let activity = Activity::of(tid);
            if !matches!(activity, Some(Activity::Asleep(call, _)) if !call.survives_a_stop(tid, memory))
            {
                self.thread(tid).into_iter().for_each(|thread| thread.request_stop_in(activity));
            }
        }
    }

    pub(crate) fn running_freely(&self) -> Vec<Tid> {
        self.threads().filter(|thread| thread.runs_freely()).map(Thread::tid).collect()
    }

    pub(crate) fn borrow<'b>(&'b mut self, tid: Tid, memory: &'b mut Memory) -> Result<Loan<'b>> {
        self.tracees.lend(tid, memory)
    }

    /// The stopped thread that borrowing disturbs least, among those that may make this call.
    pub(crate) fn choose(
        &mut self,
        memory: &mut Memory,
        name: &str,
        arguments: [u64; 6],
    ) -> Result<Tid> {
        let candidates = self.threads().filter_map(|thread| {
            Some((borrowing_cost(thread.stop()?, thread.outside_signal().is_some())?, thread.tid()))
        });
        let mut candidates: Vec<_> = candidates.collect();
        candidates.sort_unstable();
        let mut refusal = None;
        for (_, tid) in candidates {
            match self.borrow(tid, memory)?.permits(name, arguments) {
                Ok(()) => return Ok(tid),
                Err(error) => _ = refusal.get_or_insert(error),
            }
        }
        Err(refusal.unwrap_or(Error::Running))
    }

    /// Makes a system call through the thread that [`Self::choose`] gives.
    pub(crate) fn call(
        &mut self,
        memory: &mut Memory,
        name: &str,
        arguments: [u64; 6],
    ) -> Result<u64> {
        let tid = self.choose(memory, name, arguments)?;
        self.borrow(tid, memory)?.call(name, arguments)
    }
}

/// How much borrowing would disturb a thread in this stop, if it can be borrowed at all.
fn borrowing_cost(stop: Stop, holds_signal: bool) -> Option<u8> {
    match stop {
        Stop::Signal if !holds_signal => Some(0),
        Stop::Plain | Stop::Group => Some(1),
        Stop::Signal | Stop::SyscallExit => Some(2),
        Stop::InSyscall | Stop::SyscallEntry => Some(3),
        Stop::Vfork => None,
    }
}

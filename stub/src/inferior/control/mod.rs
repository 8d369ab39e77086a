//! The loop: absorb, proceed, report. It alone sees all the parts, and decides their order.
//!
//! - `absorb` only records what the kernel reported, so it is safe inside any wait.
//! - `proceed` alone sets a thread going, and is called only from `advance`.

mod absorb;
mod agenda;
mod birth;
mod client;
mod exit;
mod filters;
mod freeze;
mod inspect;
mod interest;
mod park;
mod points;
mod proceed;
mod release;
mod replay;
mod report;
mod rescue;
mod restartable;
mod step;
mod traps;
mod wait;
mod whereabouts;

use std::collections::HashMap;

use agenda::Agenda;
pub(crate) use filters::FilterSet;
pub(crate) use interest::Handling;
use interest::Interest;
use replay::Replay;
pub(crate) use rescue::rescue;

use super::fast::{FastPath, FastPaths, Scene, Tuning};
use super::life::Strangers;
use super::life::guardian::Guardianship;
use super::points::trace::Tracer;
use super::points::{Hardware, Sites, Survey, SyscallFilter};
use super::snapshot::Snapshot;
use super::space::{Memory, SpaceId, ThreadLocals};
use super::tracee::{Crew, Pause, Tracees};
use super::{Error, Pid, Result, Tid};

/// The parts that belong to an address space.
struct Space {
    memory: Memory,
    sites: Sites,
    survey: Survey,
    fast: FastPaths,
    thread_locals: ThreadLocals,
}

impl Space {
    fn new(memory: Memory) -> Self {
        let (sites, survey, fast, thread_locals) = Default::default();
        Self { memory, sites, survey, fast, thread_locals }
    }

    /// Those of a forked child.
    fn fork(&self, child: Tid) -> Result<Self> {
        let mut memory = self.memory.fork(child)?;
        let sites = self.sites.fork(&mut memory)?;
        Ok(Self { sites, fast: self.fast.fork(), ..Self::new(memory) })
    }
}

/// What the client has asked of a process, rather than of its memory.
#[derive(Default)]
struct ProcessPoints {
    hardware: Hardware,
    syscalls: SyscallFilter,
}

#[derive(Default)]
pub(crate) struct Engine {
    pub(crate) tuning: Tuning,
    pub(crate) interest: Interest,
    /// What breakpoint commands have printed, for the session to take.
    pub(crate) printed: Vec<u8>,
    pub(crate) tracer: Tracer,

    tracees: Tracees,
    agenda: Agenda,
    spaces: HashMap<SpaceId, Space>,
    last_space: SpaceId,
    points: HashMap<Pid, ProcessPoints>,
    replay: Replay,
    strangers: Strangers,
    guardianship: Guardianship,
    /// The one that stands in the tables for its process.
    snapshot: Option<Snapshot>,
    /// While a program's pause is to be short: how long a halt waits for uninterruptible sleep.
    sleeper_patience: Option<std::time::Duration>,
}

impl Engine {
    fn space(&self, pid: Pid) -> Result<&Space> {
        self.spaces.get(&self.tracees.process(pid)?.space()).ok_or(Error::NoProcess(pid))
    }

    fn space_mut(&mut self, pid: Pid) -> Result<&mut Space> {
        self.split(pid).map(|(_, space, _)| space)
    }

    fn points(&self, pid: Pid) -> Result<&ProcessPoints> {
        self.points.get(&pid).ok_or(Error::NoProcess(pid))
    }

    /// The parts that concern one process, to use side by side.
    fn split(&mut self, pid: Pid) -> Result<(&mut Tracees, &mut Space, &mut ProcessPoints)> {
        let space = self.spaces.get_mut(&self.tracees.process(pid)?.space());
        let (space, points) = space.zip(self.points.get_mut(&pid)).ok_or(Error::NoProcess(pid))?;
        Ok((&mut self.tracees, space, points))
    }

    /// Calls `act` on a process's memory and threads, and again after a pause if it asks for one.
    fn in_scene<T>(
        &mut self,
        pid: Pid,
        mut act: impl FnMut(&mut Scene, &mut FastPaths) -> Result<T>,
    ) -> Result<T> {
        let mut attempt = |engine: &mut Self, pause| {
            let tuning = engine.tuning;
            let (tracees, Space { memory, sites, fast, .. }, _) = engine.split(pid)?;
            act(&mut Scene { crew: Crew::new(tracees, pid), memory, sites, pause, tuning }, fast)
        };
        match attempt(self, Pause::NotMade) {
            Err(Error::MustPause) => {
                self.pause(pid);
                attempt(self, Pause::Made)
            }
            outcome => outcome,
        }
    }

    /// Calls on the fast paths in turn, until one has an answer.
    fn ask_paths<T>(
        &mut self,
        pid: Pid,
        mut moment: impl FnMut(&mut dyn FastPath, &mut Scene) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        self.in_scene(pid, |scene, fast| {
            fast.each().find_map(|path| moment(path, scene).transpose()).transpose()
        })
    }

    /// Calls on every fast path, even if an earlier one fails.
    fn tell_paths(
        &mut self,
        pid: Pid,
        mut moment: impl FnMut(&mut dyn FastPath, &mut Scene) -> Result<()>,
    ) -> Result<()> {
        self.in_scene(pid, |scene, fast| {
            let mut outcome = Ok(());
            for path in fast.each() {
                match moment(path, scene) {
                    Err(Error::MustPause) => return Err(Error::MustPause),
                    result => outcome = outcome.and(result),
                }
            }
            outcome
        })
    }
}

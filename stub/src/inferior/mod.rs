//! The ptrace engine: processes, threads, their events, memory, breakpoints and watchpoints.
//!
//! It is non-stop and knows no packets. A client gives each thread an [`Order`]; the thread follows
//! it until it has an [`Event`], which the client takes as a [`Report`]. Two rules keep that simple:
//!
//! - `absorb` (stops.rs) only records what the kernel reported, so it is safe inside any wait.
//! - `proceed` (resume.rs) alone sets a thread going, and is called only from `advance`.

mod areas;
mod attach;
mod breakpoints;
mod details;
mod detours;
mod error;
mod evaluate;
mod event;
mod family;
pub(crate) mod guardian;
mod guards;
mod ids;
mod inject;
mod launch;
mod loader;
mod maps;
mod mechanisms;
mod memory;
mod process;
mod ranges;
mod registers;
mod release;
mod reports;
mod resources;
mod resume;
mod shell;
mod signals;
mod step;
mod stops;
mod thread;
pub(crate) mod trace;
mod wait;
mod watchpoints;

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

pub(crate) use breakpoints::Trigger;
pub(crate) use error::{Error, Result};
pub(crate) use event::{Event, Exit, Order, Report, ThreadOptions};
pub(crate) use ids::{Pid, Signal, SignalSet, Tid};
pub(crate) use launch::{Arguments, Launch, LaunchError};
pub(crate) use loader::Library;
use process::{Process, Space, SpaceId};
pub(crate) use process::{SyscallFilter, own_auxv_value};
pub(crate) use registers::fetcher;
pub(crate) use signals::Handling;
use thread::Thread;

/// Which of the fast mechanisms may be used.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub(crate) compiled_conditions: bool,
    /// How many times a condition is false before it is compiled.
    pub(crate) compile_threshold: u32,
    pub(crate) fast_range_step: bool,
    pub(crate) page_watchpoints: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            compiled_conditions: true,
            compile_threshold: 32,
            fast_range_step: true,
            page_watchpoints: true,
        }
    }
}

/// What the present client wants to hear of. The default suits having no client at all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Interest {
    /// Signals to report. The others go straight to the program.
    pub(crate) stopping_signals: SignalSet,
    /// Signals to drop, rather than deliver, when a process is let go.
    pub(crate) withheld_signals: SignalSet,
    pub(crate) forks: bool,
    pub(crate) vforks: bool,
    pub(crate) execs: bool,
    /// The creation and exit of every thread.
    pub(crate) threads: bool,
}

#[derive(Default)]
pub(crate) struct Engine {
    pub(crate) tuning: Tuning,
    pub(crate) interest: Interest,
    /// The user's own word on single signals, which outranks `interest`.
    pub(crate) signal_overrides: HashMap<Signal, signals::Handling>,
    /// What breakpoint commands have printed, for the session to take.
    pub(crate) printed: Vec<u8>,
    pub(crate) tracer: trace::Tracer,

    processes: BTreeMap<Pid, Process>,
    threads: BTreeMap<Tid, Thread>,
    spaces: HashMap<SpaceId, Space>,
    last_space: SpaceId,
    /// Started at the first attach.
    guardian: Option<guardian::Guardian>,
    /// This is the guardian's own engine.
    unguarded: bool,

    /// Stopped threads that may have an order to follow.
    ready: VecDeque<Tid>,
    /// Threads with an event, oldest first.
    eventful: VecDeque<Tid>,
    /// Reports about threads and processes that are gone.
    departures: VecDeque<Report>,
    /// How often the client has asked for the interrupt that is still to be reported.
    interrupts: usize,
    /// The process that was launched or attached last.
    newest: Option<Pid>,
    /// The process that still has the tracepoints of an experiment that has ended.
    spent_tracing: Option<Pid>,
    reaper: wait::Reaper,

    /// New tasks whose first stop came before their parent's event.
    newborns: HashMap<Tid, wait::Status>,
    /// Threads that would not stop when their process was let go. They are detached when they do.
    stragglers: BTreeSet<Tid>,
    /// Forked children that the client will never hear of, to let go at the next `advance`.
    unwanted_children: Vec<Pid>,
    /// Launched programs that were let go and still run as the stub's children.
    released_children: BTreeSet<Pid>,
}

impl Engine {
    /// Every process that the client may know of.
    pub(crate) fn processes(&self) -> impl Iterator<Item = Pid> {
        let known = |(pid, process): &(&Pid, &Process)| {
            self.is_announced(pid.leader()) && !process.left_running
        };
        self.processes.iter().filter(known).map(|(&pid, _)| pid)
    }

    /// The live threads of a process that the client may know of, its leader first.
    pub(crate) fn threads_of(&self, pid: Pid) -> impl Iterator<Item = Tid> {
        let others = self.processes.get(&pid).into_iter().flat_map(|process| &process.threads);
        std::iter::once(pid.leader())
            .chain(others.copied().filter(move |&tid| tid != pid.leader()))
            .filter(move |&tid| self.process_of(tid) == Some(pid))
    }

    /// The process of a live thread that the client may know of.
    pub(crate) fn process_of(&self, tid: Tid) -> Option<Pid> {
        self.threads
            .get(&tid)
            .filter(|thread| thread.announced && thread.is_live())
            .map(|thread| thread.pid)
    }

    pub(crate) fn was_attached(&self, pid: Pid) -> Result<bool> {
        Ok(self.process(pid)?.attached)
    }

    /// Whether a launched program that was let go is still running.
    pub(crate) fn has_released_children(&self) -> bool {
        !self.released_children.is_empty()
    }

    /// Whether any process is traced, whether or not the client knows of it.
    pub(crate) fn has_processes(&self) -> bool {
        !self.processes.is_empty()
    }

    /// Whether the thread's process is the client's concern.
    fn is_attended(&self, thread: &Thread) -> bool {
        self.process(thread.pid).is_ok_and(|process| !process.left_running)
    }

    fn is_announced(&self, tid: Tid) -> bool {
        self.threads.get(&tid).is_none_or(|thread| thread.announced)
    }

    fn thread(&self, tid: Tid) -> Result<&Thread> {
        self.threads.get(&tid).ok_or(Error::Gone)
    }

    fn thread_mut(&mut self, tid: Tid) -> Result<&mut Thread> {
        self.threads.get_mut(&tid).ok_or(Error::Gone)
    }

    fn process(&self, pid: Pid) -> Result<&Process> {
        self.processes.get(&pid).ok_or(Error::NoProcess(pid))
    }

    fn process_mut(&mut self, pid: Pid) -> Result<&mut Process> {
        self.processes.get_mut(&pid).ok_or(Error::NoProcess(pid))
    }

    fn space(&self, pid: Pid) -> Result<&Space> {
        self.spaces.get(&self.process(pid)?.space).ok_or(Error::NoProcess(pid))
    }

    fn space_mut(&mut self, pid: Pid) -> Result<&mut Space> {
        let id = self.process(pid)?.space;
        self.spaces.get_mut(&id).ok_or(Error::NoProcess(pid))
    }

    /// Every thread that runs in the memory of `pid`, those of a vfork child included.
    fn threads_sharing(&self, pid: Pid) -> Vec<Tid> {
        let space = self.processes.get(&pid).map(|process| process.space);
        let sharers = self.processes.values().filter(|process| Some(process.space) == space);
        sharers.flat_map(|process| &process.threads).copied().collect()
    }

    /// A thread through which to read the process's files in /proc: a dead leader's are empty.
    pub(crate) fn live_thread(&self, pid: Pid) -> Result<Tid> {
        let threads =
            std::iter::once(pid.leader()).chain(self.process(pid)?.threads.iter().copied());
        threads
            .into_iter()
            .find(|&tid| self.thread(tid).is_ok_and(Thread::is_live))
            .ok_or(Error::Gone)
    }

    fn stopped_thread(&self, pid: Pid) -> Option<Tid> {
        let mut threads = self.processes.get(&pid)?.threads.iter().copied();
        threads.find(|&tid| self.is_stopped(tid))
    }

    pub(crate) fn is_stopped(&self, tid: Tid) -> bool {
        self.thread(tid).is_ok_and(|thread| thread.stop().is_some())
    }
}

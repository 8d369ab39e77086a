//! Every traced thread and process.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use ferrule_arch::{Abi, General, Layout};
use nix::libc;

use super::{Loan, Reaper, Thread, has_disposition};
use crate::inferior::space::{self, Memory, SpaceId};
use crate::inferior::{Error, Pid, Result, Signal, Tid};
use crate::sys::ptrace::Restart;

/// What a process's threads do about a job-control stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JobControl {
    /// They run on: the client resumed them, knowing of the stop.
    Overridden,
    /// A stop signal was delivered, and the stop has yet to come.
    Expected,
    /// They stay stopped until SIGCONT.
    Obeyed,
}

/// How the stub came by a process, or by its first ancestor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Launched,
    Attached,
}

pub(crate) struct Process {
    origin: Origin,
    abi: &'static Abi,
    space: SpaceId,
    threads: BTreeSet<Tid>,
    doomed: bool,
    job_control: JobControl,
    /// Probed when first needed.
    layout: Option<Rc<Layout>>,
}

impl Process {
    pub(crate) fn origin(&self) -> Origin {
        self.origin
    }

    pub(crate) fn abi(&self) -> &'static Abi {
        self.abi
    }

    pub(crate) fn space(&self) -> SpaceId {
        self.space
    }

    pub(crate) fn threads(&self) -> &BTreeSet<Tid> {
        &self.threads
    }

    /// Whether its threads are being killed, so that its exit or its exec is on the way.
    pub(crate) fn is_doomed(&self) -> bool {
        self.doomed
    }

    pub(crate) fn doom(&mut self) {
        self.doomed = true;
    }

    pub(crate) fn job_control(&self) -> JobControl {
        self.job_control
    }

    pub(crate) fn set_job_control(&mut self, job_control: JobControl) {
        self.job_control = job_control;
    }

    pub(crate) fn layout(&self) -> Option<Rc<Layout>> {
        self.layout.clone()
    }

    pub(crate) fn set_layout(&mut self, layout: Option<Rc<Layout>>) {
        self.layout = layout;
    }
}

#[derive(Default)]
pub(crate) struct Tracees {
    processes: BTreeMap<Pid, Process>,
    threads: BTreeMap<Tid, Thread>,
    reaper: Reaper,
}

impl Tracees {
    /// Enters a process with no threads yet, in place of any that had this pid.
    pub(crate) fn add_process(
        &mut self,
        pid: Pid,
        origin: Origin,
        abi: &'static Abi,
        space: SpaceId,
    ) {
        let (threads, job_control) = (BTreeSet::new(), JobControl::Overridden);
        let process =
            Process { origin, abi, space, threads, doomed: false, job_control, layout: None };
        self.processes.insert(pid, process);
    }

    pub(crate) fn remove_process(&mut self, pid: Pid) -> Option<Process> {
        self.processes.remove(&pid)
    }

    pub(crate) fn add_thread(&mut self, pid: Pid, tid: Tid) -> Result<&mut Thread> {
        self.process_mut(pid)?.threads.insert(tid);
        Ok(self.threads.entry(tid).or_insert_with(|| Thread::new(pid, tid)))
    }

    pub(crate) fn remove_thread(&mut self, tid: Tid) -> Option<Thread> {
        let thread = self.threads.remove(&tid)?;
        self.processes.get_mut(&thread.pid())?.threads.remove(&tid);
        Some(thread)
    }

    pub(crate) fn reaper(&self) -> &Reaper {
        &self.reaper
    }

    pub(crate) fn reaper_mut(&mut self) -> &mut Reaper {
        &mut self.reaper
    }

    pub(crate) fn thread(&self, tid: Tid) -> Result<&Thread> {
        self.threads.get(&tid).ok_or(Error::Gone)
    }

    pub(crate) fn thread_mut(&mut self, tid: Tid) -> Result<&mut Thread> {
        self.threads.get_mut(&tid).ok_or(Error::Gone)
    }

    pub(crate) fn pid_of(&self, tid: Tid) -> Result<Pid> {
        self.thread(tid).map(Thread::pid)
    }

    pub(crate) fn process(&self, pid: Pid) -> Result<&Process> {
        self.processes.get(&pid).ok_or(Error::NoProcess(pid))
    }

    pub(crate) fn process_mut(&mut self, pid: Pid) -> Result<&mut Process> {
        self.processes.get_mut(&pid).ok_or(Error::NoProcess(pid))
    }

    pub(crate) fn pids(&self) -> impl ExactSizeIterator<Item = Pid> {
        self.processes.keys().copied()
    }

    pub(crate) fn threads(&self) -> impl ExactSizeIterator<Item = &Thread> {
        self.threads.values()
    }

    pub(crate) fn threads_of(&self, pid: Pid) -> impl Iterator<Item = &Thread> {
        let tids = self.processes.get(&pid).into_iter().flat_map(|process| &process.threads);
        tids.filter_map(|tid| self.threads.get(tid))
    }

    pub(crate) fn tids_of(&self, pid: Pid) -> Vec<Tid> {
        self.threads_of(pid).map(Thread::tid).collect()
    }

    /// Every thread that runs in the memory of `pid`, those of a vfork child included.
    pub(crate) fn sharers(&self, pid: Pid) -> impl Iterator<Item = &Thread> {
        let space = self.processes.get(&pid).map(|process| process.space);
        let sharers = self.processes.iter().filter(move |(_, other)| Some(other.space) == space);
        sharers.flat_map(|(&pid, _)| self.threads_of(pid))
    }

    /// Whether more threads in this memory are in vfork than there are children of theirs in the tables.
    pub(crate) fn has_untraced_vfork_child(&self, pid: Pid) -> bool {
        let processes: BTreeSet<Pid> = self.sharers(pid).map(Thread::pid).collect();
        let traced_children = processes.len().saturating_sub(1);
        self.sharers(pid).filter(|thread| thread.is_in_vfork()).count() > traced_children
    }

    /// A thread through which to read the process's files in /proc: a dead leader's are empty.
    pub(crate) fn live_thread(&self, pid: Pid) -> Result<Tid> {
        self.process(pid)?;
        let mut threads = self.threads.get(&pid.leader()).into_iter().chain(self.threads_of(pid));
        threads.find(|thread| thread.is_live()).map(Thread::tid).ok_or(Error::Gone)
    }

    pub(crate) fn stopped_thread(&self, pid: Pid) -> Result<Tid> {
        let stopped = self.threads_of(pid).find(|thread| thread.stop().is_some());
        stopped.map(Thread::tid).ok_or(Error::Running)
    }

    pub(crate) fn is_stopped(&self, tid: Tid) -> bool {
        self.thread(tid).is_ok_and(|thread| thread.stop().is_some())
    }

    pub(crate) fn request_stop(&mut self, tid: Tid) {
        self.threads.get_mut(&tid).into_iter().for_each(Thread::request_stop);
    }

    pub(crate) fn general(&mut self, tid: Tid) -> Result<General> {
        self.thread_mut(tid)?.general()
    }

    pub(crate) fn pc(&mut self, tid: Tid) -> Result<u64> {
        self.thread_mut(tid)?.pc()
    }

    pub(crate) fn set_pc(&mut self, tid: Tid, pc: u64) -> Result<()> {
        self.thread_mut(tid)?.registers()?.set_pc(pc)
    }

    /// Which registers the thread's process has. Until that is known, the thread must be stopped.
    pub(crate) fn layout(&mut self, tid: Tid) -> Result<Rc<Layout>> {
        if let Some(layout) = self.process(self.pid_of(tid)?)?.layout() {
            return Ok(layout);
        }
        self.thread_mut(tid)?.general()?;
        let auxv = space::auxv(tid).unwrap_or_default();
        let thread = self.threads.get_mut(&tid).ok_or(Error::Gone)?;
        let process = self.processes.get_mut(&thread.pid()).ok_or(Error::Gone)?;
        let [hwcap, hwcap2] =
            [libc::AT_HWCAP, libc::AT_HWCAP2].map(|key| space::auxv_value(&auxv, process.abi, key));
        let layout = (process.abi.probe)(hwcap, hwcap2, &mut thread.registers()?.fetcher());
        Ok(process.layout.insert(Rc::new(layout)).clone())
    }

    /// Hands a thread's signals to the kernel, and returns the one to restart it with.
    pub(crate) fn dispatch_signals(&mut self, tid: Tid) -> Result<Option<Signal>> {
        let signal = self.thread_mut(tid)?.dispatch_signals()?;
        if signal.is_some_and(|signal| signal.is_job_control() && !has_disposition(tid, signal)) {
            self.process_mut(self.pid_of(tid)?)?.job_control = JobControl::Expected;
        }
        Ok(signal)
    }

    /// Sets a thread going for the program's sake. For the stub's own, there is [`Self::lend`].
    pub(crate) fn resume(
        &mut self,
        tid: Tid,
        how: Restart,
        signal: Option<Signal>,
        memory: &mut Memory,
    ) -> Result<()> {
        self.reaper.suspect(tid);
        self.thread_mut(tid)?.restart(how, signal, memory)
    }

    /// Lends a stopped thread, which runs in `memory`.
    pub(crate) fn lend<'a>(&'a mut self, tid: Tid, memory: &'a mut Memory) -> Result<Loan<'a>> {
        let origin = self.process(self.pid_of(tid)?)?.origin;
        let thread = self.threads.get_mut(&tid).ok_or(Error::Gone)?;
        Loan::new(thread, origin, &mut self.reaper, memory)
    }
}

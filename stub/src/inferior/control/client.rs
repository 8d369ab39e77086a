//! Clients coming and going, and the processes and threads that they may know of.

use std::collections::BTreeMap;

use tracing::debug;

use super::Engine;
use crate::inferior::points::trace;
use crate::inferior::tracee::{JobControl, Thread};
use crate::inferior::{Event, Order, Pid, Result, SyscallFilter, ThreadOptions, Tid};

impl Engine {
    /// Every process that the client may know of.
    pub(crate) fn processes(&self) -> impl Iterator<Item = Pid> {
        let known =
            |&pid: &Pid| self.agenda.is_announced(pid.leader()) && self.agenda.is_attended(pid);
        self.tracees.pids().filter(known)
    }

    /// The live threads of a process that the client may know of, its leader first.
    pub(crate) fn threads_of(&self, pid: Pid) -> impl Iterator<Item = Tid> {
        let all = self.tracees.threads_of(pid).map(Thread::tid);
        std::iter::once(pid.leader())
            .chain(all.filter(move |&tid| tid != pid.leader()))
            .filter(move |&tid| self.process_of(tid) == Some(pid))
    }

    /// The process of a live thread that the client may know of.
    pub(crate) fn process_of(&self, tid: Tid) -> Option<Pid> {
        let thread = self.tracees.thread(tid).ok()?;
        (thread.is_live() && self.agenda.is_announced(tid)).then(|| thread.pid())
    }

    /// Whether any process is traced, whether or not the client knows of it.
    pub(crate) fn has_processes(&self) -> bool {
        self.tracees.pids().len() > 0
    }

    /// Puts the processes that were left running at the disposal of a new client.
    pub(crate) fn welcome_client(&mut self) {
        self.tracees.pids().for_each(|pid| self.agenda.set_attended(pid, true));
    }

    /// Removes all that a departed client asked for, except what it asked to outlive it.
    pub(crate) fn forget_client(&mut self) {
        self.interest.forget_client();
        self.agenda.interrupts = 0;
        self.replay = Default::default();
        self.agenda.forget_departures(|report| !matches!(report.event, Event::Exited(_)));
        if !self.tracer.outlives_client {
            self.tracer.stop(trace::Status::Disconnected);
        }
        self.disarm_spent_tracepoints();
        for pid in self.tracees.pids().collect::<Vec<_>>() {
            if let Err(error) = self.forget_client_in(pid) {
                debug!("cannot clear up process {pid}: {error}");
            }
        }
    }

    fn forget_client_in(&mut self, pid: Pid) -> Result<()> {
        self.edit_sites(pid, |site| _ = site.client.take_if(|trigger| !trigger.persistent))?;
        self.in_scene(pid, |scene, fast| {
            fast.conditions.set_filters(scene, &BTreeMap::new(), &[])
        })?;
        let (space, points) = self.spaces.split(pid)?;
        space.fast.conditions.writes.replace(BTreeMap::new());
        space.fast.pages.clear();
        points.syscalls = SyscallFilter::None;
        points.hardware.clear();
        for tid in self.tracees.tids_of(pid) {
            self.agenda.set_options(tid, ThreadOptions::default())?;
            self.agenda.take_event_if(tid, |event| *event == Event::Interrupted);
            // The client left in the middle of following a fork, and the next one would not know.
            if let Some(&Event::Fork(child) | &Event::Vfork(child)) =
                self.agenda.entry(tid)?.reported()
                && self.tracees.process(child).is_ok()
                && !self.agenda.was_ever_resumed(child)
            {
                self.agenda.disown(child);
            }
            if self.is_resumed(tid) {
                // A fresh start drops its debug registers, closed pages and stops at system calls.
                self.order(tid, Order::Continue, None)?;
                self.tracees.request_stop(tid);
            }
        }
        Ok(())
    }

    /// Sets a process running as if it had been let go, for tracing or commands that outlive the client.
    pub(crate) fn run_unattended(&mut self, pid: Pid) -> Result<()> {
        self.tracees.process_mut(pid)?.set_job_control(JobControl::Obeyed);
        self.agenda.set_attended(pid, false);
        for tid in self.tracees.tids_of(pid) {
            self.bequeath_signal(tid)?;
            self.tracees.thread_mut(tid)?.set_seen(false);
            self.order(tid, Order::Continue, None)?;
        }
        Ok(())
    }

    /// What the user should be told of slow breakpoints.
    pub(crate) fn take_advice(&mut self) -> String {
        self.spaces.take_advice()
    }
}

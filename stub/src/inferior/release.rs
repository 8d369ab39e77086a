//! Letting go of processes, killing them, and clearing up after a client.

use std::time::{Duration, Instant};

use nix::sys::signal::{Signal::SIGKILL, kill};
use tracing::debug;

use super::memory::Lift;
use super::process::{JobControl, SyscallFilter};
use super::thread::Thread;
use super::{Engine, Event, Interest, Order, Pid, Result, SignalSet, ThreadOptions, Tid};
use crate::host::process::Status;
use crate::sys::ptrace::{self, Restart};

/// How long a killed process gets to free its memory.
const DYING_TIME: Duration = Duration::from_secs(30);

impl Engine {
    /// Undoes everything that the stub did to a process, and detaches from it.
    pub(crate) fn release(&mut self, pid: Pid) -> Result<()> {
        let threads = |engine: &Self| {
            engine.process(pid).map(|p| p.threads.iter().copied().collect::<Vec<_>>())
        };
        self.halt(&threads(self)?);
        for tid in threads(self)? {
            self.keep_signal_for_program(tid)?;
            self.dismiss_event(tid)?;
        }
        while let Some(child) = self.unwanted_children.pop() {
            let _ = self.release(child);
        }
        if let Err(error) = self.restore_memory(pid) {
            debug!("cannot fully restore process {pid}: {error}");
        }
        self.process_mut(pid)?.debug.iter_mut().for_each(|debug| debug.clear());
        for tid in threads(self)? {
            if self.detach_thread(tid).is_err()
                && self.thread(tid).is_ok_and(|thread| thread.is_live())
            {
                self.stragglers.insert(tid);
            }
        }
        if self.is_own_child(pid) {
            self.released_children.insert(pid);
        }
        self.remove_process(pid);
        Ok(())
    }

    /// Drops the report of an exit that the client has not heard of, and says whether there was one.
    pub(crate) fn forget_exit(&mut self, pid: Pid) -> bool {
        self.reap();
        let exited = self
            .departures
            .iter()
            .any(|report| report.pid == pid && matches!(report.event, Event::Exited(_)));
        if exited {
            self.departures.retain(|report| report.pid != pid);
        }
        exited
    }

    fn is_own_child(&self, pid: Pid) -> bool {
        Status::of(pid.0).number("PPid") == Some(std::process::id())
    }

    /// Arranges for the signal that a thread stopped for to reach the program, unless the user objects.
    fn keep_signal_for_program(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        // After a function call gdb puts the siginfo back, which shows that the signal is still due.
        // A fault is not: it recurs by itself.
        let present = thread.info.filter(|info| !info.is_synchronous() && thread.event.is_none());
        if let Some(signal) = thread.undecided_signal.take()
            && present.is_some_and(|info| info.signal() == Some(signal))
            && self.handling(signal).pass
        {
            self.pass_signal(tid, signal)?;
        }
        // gdb withholds SIGINT and SIGTRAP because gdbserver makes them. This stub never does.
        if let Some(Event::Signal(signal)) = self.thread(tid)?.event
            && !self.handling(signal).pass
            && !SignalSet::DEBUGGERS.contains(signal)
        {
            self.thread_mut(tid)?.event = None;
        }
        Ok(())
    }

    fn restore_memory(&mut self, pid: Pid) -> Result<()> {
        if self.threads_sharing(pid).len() > self.process(pid)?.threads.len() {
            // The other side of a vfork is still ours. Its patches return when the vfork is done.
            self.pause(pid);
            self.space_mut(pid)?.memory.set_lifted(Lift::Vfork, true);
            return Ok(());
        }
        let unpatched = self.edit_sites(pid, |site| *site = Default::default());
        self.space_mut(pid)?.guards.clear();
        unpatched.and(self.sync_guards(pid)).and(self.unmap_areas(pid))
    }

    fn detach_thread(&mut self, tid: Tid) -> Result<()> {
        self.install_debug_registers(tid, None)?;
        let signal = self.dispatch_signals(tid)?;
        Ok(ptrace::restart(tid.0, Restart::Detach, signal)?)
    }

    /// Kills a process, with any child that the client has not heard of, and waits for it to go.
    pub(crate) fn kill(&mut self, pid: Pid) -> Result<()> {
        let threads: Vec<Tid> = self.process(pid)?.threads.iter().copied().collect();
        for &tid in &threads {
            if let Some(Event::Fork(child) | Event::Vfork(child)) =
                self.thread_mut(tid)?.event.take()
            {
                let _ = self.kill(child);
            }
        }
        // A task that only shares memory is outside the thread group, and needs a signal of its own.
        let outsiders =
            threads.iter().filter(|tid| ptrace::signal_thread(pid.0, tid.0, 0).is_err());
        outsiders.chain([&pid.leader()]).for_each(|tid| _ = kill(tid.nix(), SIGKILL));
        let deadline = Instant::now() + DYING_TIME;
        // Each stops once more on its way out. Let them all go on before waiting for any to end.
        for &tid in &threads {
            self.await_stop(tid, deadline, Thread::is_live);
        }
        // The leader cannot be reaped before the others.
        for &tid in threads.iter().filter(|&&tid| tid != pid.leader()).chain([&pid.leader()]) {
            self.await_stop(tid, deadline, |_| true);
        }
        self.remove_process(pid);
        Ok(())
    }

    /// Lets go of what was attached, and kills what was launched.
    pub(crate) fn shut_down(&mut self) {
        self.halt_all();
        // Children go first, since a parent in vfork cannot stop until its child has moved on.
        while let Some((&pid, process)) =
            self.processes.iter().min_by_key(|(pid, _)| self.in_vfork(**pid))
        {
            let _ = if process.attached { self.release(pid) } else { self.kill(pid) };
            self.remove_process(pid);
        }
    }

    fn in_vfork(&self, pid: Pid) -> bool {
        let mut threads = self.processes.get(&pid).into_iter().flat_map(|process| &process.threads);
        threads.any(|&tid| self.thread(tid).is_ok_and(|thread| thread.awaits_vfork_child()))
    }

    /// Removes all that a departed client asked for, except what it asked to outlive it.
    pub(crate) fn forget_client(&mut self) {
        self.interest =
            Interest { withheld_signals: self.interest.withheld_signals, ..Interest::default() };
        self.interrupts = 0;
        self.departures.retain(|report| matches!(report.event, Event::Exited(_)));
        self.client_left_tracing();
        for pid in self.processes.keys().copied().collect::<Vec<_>>() {
            if let Err(error) = self.forget_client_in(pid) {
                debug!("cannot clear up process {pid}: {error}");
            }
        }
    }

    /// Puts the processes that were left running at the disposal of a new client.
    pub(crate) fn welcome_client(&mut self) {
        self.processes.values_mut().for_each(|process| process.left_running = false);
    }

    fn forget_client_in(&mut self, pid: Pid) -> Result<()> {
        self.edit_sites(pid, |site| _ = site.client.take_if(|trigger| !trigger.persistent))?;
        self.space_mut(pid)?.guards.clear();
        let process = self.process_mut(pid)?;
        process.syscalls = SyscallFilter::None;
        process.hardware_triggers.clear();
        process.debug.iter_mut().for_each(|debug| debug.clear());
        for tid in process.threads.clone() {
            let thread = self.thread_mut(tid)?;
            thread.options = ThreadOptions::default();
            thread.event.take_if(|event| *event == Event::Interrupted);
            let resumed = thread.order.is_some();
            // The client left in the middle of following a fork, and the next one would not know.
            if let Some(Event::Fork(child) | Event::Vfork(child)) = thread.reported
                && self.process(child).is_ok_and(|child| !child.ever_resumed)
            {
                self.unwanted_children.push(child);
            }
            if resumed {
                // A fresh start drops its debug registers, closed pages and stops at system calls.
                self.order(tid, Order::Continue, None)?;
                self.request_stop(tid);
            }
        }
        Ok(())
    }

    /// Sets a process running as if it had been let go, for tracing or commands that outlive the client.
    pub(crate) fn run_unattended(&mut self, pid: Pid) -> Result<()> {
        let process = self.process_mut(pid)?;
        (process.left_running, process.job_control) = (true, JobControl::Obeyed);
        for tid in self.process(pid)?.threads.clone() {
            self.keep_signal_for_program(tid)?;
            self.thread_mut(tid)?.visit.iter_mut().for_each(|visit| visit.seen = false);
            self.order(tid, Order::Continue, None)?;
        }
        Ok(())
    }
}

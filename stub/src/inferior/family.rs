//! Births and deaths: clone, fork, vfork, exec and exit.

use nix::libc;
use nix::sys::ptrace::getevent;

use super::memory::{Lift, Memory};
use super::process::{Process, Space};
use super::thread::{State, Stop, Thread};
use super::wait::Status;
use super::{Engine, Event, Exit, Order, Pid, Report, Result, Tid};
use crate::sys::ptrace::{self, Restart};

impl Engine {
    pub(super) fn add_thread(&mut self, pid: Pid, tid: Tid) -> Result<&mut Thread> {
        self.process_mut(pid)?.threads.insert(tid);
        Ok(self.threads.entry(tid).or_insert_with(|| Thread::new(pid)))
    }

    pub(super) fn remove_thread(&mut self, tid: Tid) -> Option<Thread> {
        let _ = self.end_range_run(tid);
        let thread = self.threads.remove(&tid)?;
        if let Ok(space) = self.space_mut(thread.pid) {
            space.guards.forget(tid);
        }
        self.processes.get_mut(&thread.pid)?.threads.remove(&tid);
        Some(thread)
    }

    pub(super) fn remove_process(&mut self, pid: Pid) {
        let threads = self.processes.get(&pid).map(|process| process.threads.clone());
        threads.into_iter().flatten().for_each(|tid| drop(self.remove_thread(tid)));
        self.departures.retain(|report| report.pid != pid);
        if let Some(process) = self.processes.remove(&pid) {
            self.drop_space_if_unused(process.space);
        }
        if self.processes.is_empty() {
            self.interrupts = 0;
        }
    }

    /// A status from a task that is not in the tables.
    pub(super) fn absorb_stranger(&mut self, tid: Tid, status: Status) {
        let straggler = self.stragglers.remove(&tid);
        match status {
            Status::Ended(_) => {
                self.newborns.remove(&tid);
                self.released_children.remove(&Pid(tid.0));
            }
            Status::Signal(signal) if straggler => {
                _ = ptrace::restart(tid.0, Restart::Detach, signal.number())
            }
            _ if straggler || status == Status::Event(libc::PTRACE_EVENT_EXIT) => {
                let _ = ptrace::restart(tid.0, Restart::Detach, 0);
            }
            _ => _ = self.newborns.insert(tid, status),
        }
    }

    /// The thread made a new task. `kind` tells only its exit signal, not what it shares.
    pub(super) fn spawned(&mut self, tid: Tid, kind: i32) -> Result<()> {
        let vfork = kind == libc::PTRACE_EVENT_VFORK;
        self.note_stop(tid, if vfork { Stop::Vfork } else { Stop::InSyscall })?;
        let pid = self.thread(tid)?.pid;
        let child = Tid(getevent(tid.nix())? as i32);
        let first_status = self.next_status(child)?;
        let same_group = ptrace::signal_thread(pid.0, child.0, 0).is_ok();
        let shares = same_group || ptrace::share_memory(tid.0, child.0).unwrap_or(vfork);
        if same_group || (shares && !vfork) {
            return self.cloned(tid, child, first_status);
        }
        self.adopt_child(pid, child, shares, first_status)?;
        let child = Pid(child.0);
        self.raise(tid, if vfork { Event::Vfork(child) } else { Event::Fork(child) })
    }

    fn cloned(&mut self, parent: Tid, child: Tid, first_status: Status) -> Result<()> {
        let &Thread { pid, options, .. } = self.thread(parent)?;
        let thread = self.add_thread(pid, child)?;
        if options.clones {
            thread.announced = false;
            self.raise(parent, Event::Clone(child))?;
        } else {
            thread.order = Some(Order::Continue);
            if self.interest.threads {
                self.raise(child, Event::ThreadCreated)?;
            }
        }
        self.absorb(child, first_status);
        Ok(())
    }

    /// Enters a forked child in the tables, with the breakpoints and watchpoints that gdb expects it to have.
    fn adopt_child(
        &mut self,
        parent: Pid,
        child: Tid,
        shares: bool,
        first_status: Status,
    ) -> Result<()> {
        let space = if shares {
            self.process(parent)?.space
        } else {
            let copy = self.space(parent)?.fork(child);
            // Its memory is closed to us, as when the parent made itself non-dumpable.
            self.add_space(copy.inspect_err(|_| _ = ptrace::restart(child.0, Restart::Detach, 0))?)
        };
        let parent = self.process(parent)?;
        let process = Process {
            layout: parent.layout.clone(),
            debug: parent.debug.clone(),
            hardware_triggers: parent.hardware_triggers.clone(),
            ..Process::new(space, parent.attached)
        };
        self.processes.insert(Pid(child.0), process);
        self.add_thread(Pid(child.0), child)?.announced = false;
        self.absorb(child, first_status);
        Ok(())
    }

    pub(super) fn vfork_done(&mut self, tid: Tid) -> Result<()> {
        self.note_stop(tid, Stop::InSyscall)?;
        let pid = self.thread(tid)?.pid;
        let mut siblings = self.process(pid)?.threads.iter();
        if !siblings.any(|&other| self.thread(other).is_ok_and(Thread::awaits_vfork_child)) {
            self.space_mut(pid)?.memory.set_lifted(Lift::Vfork, false);
        }
        self.raise(tid, Event::VforkDone)
    }

    /// Whichever thread called exec is now the leader, and the only one.
    pub(super) fn execed(&mut self, pid: Pid) -> Result<()> {
        let leader = pid.leader();
        let caller = Tid(getevent(leader.nix())? as i32);
        let survivor = self.remove_thread(caller);
        for tid in self.process(pid)?.threads.clone() {
            self.remove_thread(tid);
        }
        self.departures.retain(|report| report.pid != pid);
        let thread = self.add_thread(pid, leader)?;
        if let Some(Thread { order, syscall, deliveries, in_transit, .. }) = survivor {
            // Whatever it was stepping through is gone. The client decides anew after the event.
            let order =
                order.map(|order| if order == Order::Stop { order } else { Order::Continue });
            *thread = Thread { order, syscall, deliveries, in_transit, ..Thread::new(pid) };
        }
        self.note_stop(leader, Stop::InSyscall)?;
        let scribe = self.space(pid)?.memory.scribe.successor(pid);
        let space = self.add_space(Space::new(Memory::open(leader, scribe)?));
        let process = self.process_mut(pid)?;
        let fresh = Process {
            left_running: process.left_running,
            ever_resumed: true,
            ..Process::new(space, process.attached)
        };
        let old = std::mem::replace(process, fresh);
        (process.threads, process.syscalls) = (old.threads, old.syscalls);
        self.drop_space_if_unused(old.space);
        self.raise(leader, Event::Exec)
    }

    /// The thread is on its way out. A leader's final status waits for all the others, so this is
    /// the only sign that it has gone.
    pub(super) fn thread_exiting(&mut self, tid: Tid) -> Result<()> {
        self.note_stop(tid, Stop::InSyscall)?;
        let call = self.general(tid).map(|general| general.syscall());
        let _ = ptrace::restart(tid.0, Restart::Continue, 0);
        let thread = self.thread_mut(tid)?;
        thread.state = State::Exiting;
        let pid = thread.pid;
        self.abandon_event(tid)?;
        match call {
            Ok((number, arguments)) if number == libc::SYS_exit as u64 => {
                if tid == pid.leader() {
                    self.space_mut(pid)?.guards.forget(tid);
                    self.announce_departure(tid, Exit::Code(arguments[0] as u8))?;
                }
            }
            _ => self.process_mut(pid)?.doomed = true,
        }
        Ok(())
    }

    pub(super) fn thread_ended(&mut self, tid: Tid, exit: Exit) -> Result<()> {
        self.abandon_event(tid)?;
        let thread = self.thread_mut(tid)?;
        thread.state = State::Exiting;
        let pid = thread.pid;
        let announced = thread.announced && !self.process(pid)?.left_running;
        if tid != pid.leader() && self.process(pid)?.threads.len() > 1 {
            self.announce_departure(tid, exit)?;
            self.remove_thread(tid);
            return Ok(());
        }
        self.adopt_orphans(pid);
        self.remove_process(pid);
        if announced {
            self.departures.push_back(Report { pid, tid, event: Event::Exited(exit) });
        }
        Ok(())
    }

    fn announce_departure(&mut self, tid: Tid, exit: Exit) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        let (pid, options, announced) = (thread.pid, thread.options, thread.announced);
        let was_resumed = thread.order.take().is_some();
        let wanted = self.interest.threads || options.exit;
        // Looking for a live thread among thousands of dying ones is slow, so that comes last.
        if !announced || (!wanted && self.process(pid)?.doomed) || self.live_thread(pid).is_err() {
            // The exit of the whole process follows, and says it all.
            return Ok(());
        }
        if wanted {
            self.departures.push_back(Report { pid, tid, event: Event::ThreadExited(exit) });
        }
        if was_resumed && !self.process(pid)?.doomed && !self.any_resumed() {
            self.departures.push_back(Report { pid, tid, event: Event::NothingResumed });
        }
        Ok(())
    }

    /// Drops the event of a dying thread. A child that only this event would have announced is let go.
    fn abandon_event(&mut self, tid: Tid) -> Result<()> {
        match self.thread_mut(tid)?.event.take() {
            Some(Event::Fork(child) | Event::Vfork(child)) => self.unwanted_children.push(child),
            Some(Event::Clone(child)) => self.announce(child),
            _ => {}
        }
        Ok(())
    }

    /// Finds the children of a process that was killed between a fork and its event.
    fn adopt_orphans(&mut self, pid: Pid) {
        // With other processes about, a newborn may be theirs.
        if self.processes.len() == 1 {
            for (child, status) in std::mem::take(&mut self.newborns) {
                if self.adopt_child(pid, child, false, status).is_ok() {
                    self.unwanted_children.push(Pid(child.0));
                }
            }
        }
    }
}

impl Space {
    /// The state of a forked child's copy of this memory.
    fn fork(&self, child: Tid) -> Result<Self> {
        let mut copy = Self::new(self.memory.fork(child)?);
        for (&address, site) in &self.sites {
            match site.inherited() {
                // A jump may lead to a detour that was written after the memory was copied.
                Some(site) if copy.memory.is_patched(address) => {
                    copy.memory.patch(address, ferrule_arch::native::breakpoint::TRAP)?;
                    copy.sites.insert(address, site);
                }
                _ => copy.memory.unpatch(address),
            }
        }
        copy.areas = self.areas.clone();
        copy.guards = self.guards.inherited();
        Ok(copy)
    }
}

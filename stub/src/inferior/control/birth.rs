//! Entering threads and processes in every part: launch, attach, clone, fork and exec.

use std::time::Instant;

use nix::libc;
use nix::sys::ptrace::{Options, getevent, setoptions};
use nix::sys::signal::{SIGKILL, kill};

use super::Engine;
use crate::inferior::life::attach;
use crate::inferior::space::{Lift, Memory, Scribe, SpaceId};
use crate::inferior::spaces::{ProcessPoints, Space};
use crate::inferior::tracee::{Origin, PATIENCE, Status, Stop, Thread};
use crate::inferior::{Error, Event, Launch, LaunchError, Order, Pid, Result, Tid};
use crate::logging::say;
use crate::sys::ptrace::{self, Restart};
use crate::sys::spawn::Streams;

/// How often to list the threads again while the list disagrees with the kernel's count.
const MAX_RECOUNTS: usize = 1000;

impl Engine {
    pub(super) fn add_process(
        &mut self,
        pid: Pid,
        origin: Origin,
        space: SpaceId,
        points: ProcessPoints,
    ) -> Result<()> {
        self.spaces.add_process(pid, space, points);
        self.tracees.add_process(pid, origin, self.spaces.of(pid)?.memory.abi(), space);
        Ok(())
    }

    /// Enters a process that the client named, with the one thread that is traced so far.
    fn add_chosen(
        &mut self,
        pid: Pid,
        tid: Tid,
        origin: Origin,
        scribe: Scribe,
    ) -> Result<&mut Thread> {
        let space = self.spaces.add(Space::new(Memory::open(tid, scribe)?));
        self.add_process(pid, origin, space, ProcessPoints::default())?;
        self.agenda.newest = Some(pid);
        self.add_thread(pid, tid, true)
    }

    pub(super) fn add_thread(
        &mut self,
        pid: Pid,
        tid: Tid,
        announced: bool,
    ) -> Result<&mut Thread> {
        self.tracees.add_thread(pid, tid).inspect(|_| self.agenda.add(pid, tid, announced))
    }

    /// Starts a program, stopped at its first instruction.
    pub(crate) fn launch(&mut self, launch: &Launch, streams: Streams) -> Result<Pid, LaunchError> {
        let pid = launch.start(self.tracees.reaper_mut(), streams)?;
        self.adopt_launched(pid).map(|()| pid).map_err(|cause| {
            // It may not have got into the tables, and may be dead already.
            let _ = kill(pid.leader().nix(), SIGKILL);
            let _ = self.kill(pid);
            launch.failure(cause)
        })
    }

    fn adopt_launched(&mut self, pid: Pid) -> Result<()> {
        let tid = pid.leader();
        self.add_chosen(pid, tid, Origin::Launched, Scribe::default())?.note_stop(Stop::InSyscall);
        setoptions(tid.nix(), attach::OPTIONS | Options::PTRACE_O_EXITKILL)?;
        // Finish the exec, so that the first step executes the first instruction.
        self.lend(tid, |mut loan| loan.settle())?;
        self.tracees.general(tid)?;
        self.hold(tid, Some(Event::Started))
    }

    /// Attaches to the process that has this thread, and leaves all of its threads stopped.
    pub(crate) fn attach(&mut self, id: i32) -> Result<Pid> {
        let pid = attach::process_of(Tid(id))?;
        if self.tracees.process(pid).is_ok() {
            if self.agenda.is_leaving(pid) {
                return Err(Error::Refused("a thread of it is still asleep from the last time"));
            }
            if self.agenda.is_attended(pid) {
                return Err(Error::Refused("this stub is already debugging it"));
            }
            self.agenda.set_attended(pid, true);
            return self.seize_remaining_threads(pid).map(|()| pid);
        }
        let scribe = Scribe::new(self.guardianship.journal(), pid);
        let (first, activity) = attach::seize_first(pid, &self.run_times)?;
        let added = self.add_chosen(pid, first, Origin::Attached, scribe);
        if let Err(error) = added.map(|thread| thread.note_activity(activity)) {
            self.strangers.add_straggler(first);
            return Err(error);
        }
        self.strangers.forget_child(pid);
        let seized = self.seize_remaining_threads(pid);
        let seized = seized.and_then(|()| match self.tracees.stopped_thread(pid) {
            Ok(tid) => self.tracees.general(tid).map(drop),
            Err(_) => self.tracees.live_thread(pid).map(drop),
        });
        if seized.is_err() {
            // It fails only if the process has gone.
            let _ = self.release(pid);
            self.agenda.remove_process(pid);
        }
        seized.map(|()| pid)
    }

    /// Threads come and go meanwhile, but a stopped thread makes no more, so this ends.
    fn seize_remaining_threads(&mut self, pid: Pid) -> Result<()> {
        for recounts in 0.. {
            let listed = attach::tasks(pid);
            let (seized, outcome) = attach::seize_rest(&self.tracees, &listed, &self.run_times);
            for &(tid, activity) in &seized {
                self.add_thread(pid, tid, true)?.note_activity(activity);
            }
            outcome?;
            self.tracees.process(pid)?;
            let grew = !seized.is_empty()
                || (recounts == 0 && self.tracees.threads_of(pid).any(Thread::is_running));
            self.halt(&self.tracees.tids_of(pid));
            if !grew && attach::has_all(&self.tracees, pid, &listed) {
                break;
            }
            if !grew && recounts >= MAX_RECOUNTS {
                return Err(Error::Refused("its threads come and go too fast to catch them all"));
            }
        }
        // The leader's stop is the one that the client is shown, with any signal that it was taking.
        let signal = self.agenda.take_event_if(pid.leader(), |it| matches!(it, Event::Signal(_)));
        for tid in self.tracees.tids_of(pid) {
            self.hold(tid, signal.clone().filter(|_| tid == pid.leader()))?;
        }
        Ok(())
    }

    /// The thread made a new task. `kind` tells only its exit signal, not what it shares.
    pub(super) fn spawned(&mut self, tid: Tid, kind: i32) -> Result<()> {
        let vfork = kind == libc::PTRACE_EVENT_VFORK;
        self.tracees.thread_mut(tid)?.note_stop(if vfork { Stop::Vfork } else { Stop::InSyscall });
        self.agenda.enqueue(tid);
        let pid = self.tracees.pid_of(tid)?;
        let child = Tid(getevent(tid.nix())? as i32);
        let first_status = self.status_before(child, Instant::now() + PATIENCE)?;
        let same_group = ptrace::signal_thread(pid.0, child.0, 0).is_ok();
        let shares = same_group || ptrace::share_memory(tid.0, child.0).unwrap_or(vfork);
        if same_group || (shares && !vfork) {
            return self.cloned(tid, child, first_status);
        }
        self.adopt_child(pid, child, shares, first_status)?;
        let child = Pid(child.0);
        self.agenda.raise(tid, if vfork { Event::Vfork(child) } else { Event::Fork(child) })
    }

    fn cloned(&mut self, parent: Tid, child: Tid, first_status: Status) -> Result<()> {
        let reported = self.agenda.entry(parent)?.options().clones;
        self.add_thread(self.tracees.pid_of(parent)?, child, !reported)?;
        if reported {
            self.agenda.raise(parent, Event::Clone(child))?;
        } else {
            self.agenda.give(child, Order::Continue)?;
            if self.interest.threads {
                self.agenda.raise(child, Event::ThreadCreated)?;
            }
        }
        self.absorb(child, first_status);
        Ok(())
    }

    /// Enters a forked child, with the breakpoints and watchpoints that gdb expects it to have.
    pub(super) fn adopt_child(
        &mut self,
        parent: Pid,
        child: Tid,
        shares: bool,
        first_status: Status,
    ) -> Result<()> {
        let space = if shares {
            self.tracees.process(parent)?.space()
        } else {
            let copy = self
                .spaces
                .of(parent)?
                .fork(child)
                .or_else(|_| self.fork_undumpable(parent, child));
            self.spaces.add(copy.inspect_err(|error| {
                if ptrace::restart(child.0, Restart::Detach, 0).is_ok() {
                    say!("Cannot take the breakpoints out of child {}: {error}", child.0);
                }
            })?)
        };
        let (pid, hardware) = (Pid(child.0), self.spaces.points(parent)?.hardware.clone());
        let parent = self.tracees.process(parent)?;
        let (origin, layout) = (parent.origin(), parent.layout());
        self.add_process(pid, origin, space, ProcessPoints { hardware, ..Default::default() })?;
        self.tracees.process_mut(pid)?.set_layout(layout);
        self.add_thread(pid, child, false)?;
        self.absorb(child, first_status);
        Ok(())
    }

    /// A child whose parent has turned dumps off is closed even to its tracer. It is made to open
    /// itself for an instant, through its parent's memory, of which it has a copy.
    fn fork_undumpable(&mut self, parent: Pid, child: Tid) -> Result<Space> {
        let space = self.spaces.of_mut(parent)?;
        self.tracees.add_thread(parent, child)?.note_stop(Stop::Plain);
        let mut set_dumpable = |space: &mut Space, value| {
            let mut loan = self.tracees.lend(child, &mut space.memory)?;
            let arguments = |value| [libc::PR_SET_DUMPABLE as u64, value, 0, 0, 0, 0];
            loan.permits("prctl", arguments(0))?;
            loan.call("prctl", arguments(value))
        };
        let copy = set_dumpable(space, 1).and_then(|_| {
            let copy = space.fork(child);
            set_dumpable(space, 0).and(copy)
        });
        self.tracees.remove_thread(child);
        copy
    }

    pub(super) fn vfork_done(&mut self, tid: Tid) -> Result<()> {
        self.tracees.thread_mut(tid)?.note_stop(Stop::InSyscall);
        let pid = self.tracees.pid_of(tid)?;
        let Space { memory, sites, .. } = self.spaces.of(pid)?;
        // A trap goes in with one write, but a running thread could meet half of a jump.
        if memory.is_lifted(Lift::Vfork) && sites.within(..).any(|(_, site)| site.jumps()) {
            self.pause(pid);
        }
        if !self.tracees.has_untraced_vfork_child(pid) {
            self.spaces.of_mut(pid)?.memory.set_lifted(Lift::Vfork, false);
        }
        self.agenda.raise(tid, Event::VforkDone)
    }

    /// Whichever thread called exec is now the leader, and the only one.
    pub(super) fn execed(&mut self, pid: Pid) -> Result<()> {
        let leader = pid.leader();
        let caller = Tid(getevent(leader.nix())? as i32);
        let order = self.agenda.entry(caller).ok().and_then(|entry| entry.order().cloned());
        let caller = self.remove_thread(caller);
        self.tracees.tids_of(pid).into_iter().for_each(|tid| drop(self.remove_thread(tid)));
        self.agenda.forget_departures(|report| report.pid == pid);
        let (old_space, points) = self.spaces.split(pid)?;
        let (old, syscalls) = (self.tracees.process(pid)?, std::mem::take(&mut points.syscalls));
        let (origin, old_id) = (old.origin(), old.space());
        let memory = Memory::open(leader, old_space.memory.scribe().successor(pid));
        if let Err(error @ Error::X32) = &memory {
            crate::logging::say!("Process {pid} runs on unseen after its exec: {error}");
        }
        // Without its new memory the thread is still entered, so that it is not left stopped.
        let space = memory.map(|memory| self.spaces.add(Space::new(memory)));
        let points = ProcessPoints { syscalls, ..Default::default() };
        self.add_process(pid, origin, *space.as_ref().unwrap_or(&old_id), points)?;
        let thread = self.add_thread(pid, leader, true)?;
        caller.into_iter().for_each(|caller| thread.succeed(caller));
        thread.note_stop(Stop::InSyscall);
        // Whatever it was stepping through is gone. The client decides anew after the event.
        if let Some(order) = order {
            self.agenda.give(leader, if order == Order::Stop { order } else { Order::Continue })?;
        }
        space.and_then(|_| self.agenda.raise(leader, Event::Exec))
    }
}

//! Taking hold of a running process.

use std::collections::BTreeSet;

use nix::errno::Errno;
use nix::sys::ptrace::{Options, seize};

use super::guardian::Scribe;
use super::memory::Memory;
use super::process::{Process, Space};
use super::{Engine, Error, Event, Pid, Result, Tid};
use crate::host::process;

/// The events that every traced thread stops for.
pub(super) const OPTIONS: Options = Options::PTRACE_O_TRACECLONE
    .union(Options::PTRACE_O_TRACEFORK)
    .union(Options::PTRACE_O_TRACEVFORK)
    .union(Options::PTRACE_O_TRACEVFORKDONE)
    .union(Options::PTRACE_O_TRACEEXEC)
    .union(Options::PTRACE_O_TRACEEXIT)
    .union(Options::PTRACE_O_TRACESYSGOOD);

/// How often to list the threads again while the list disagrees with the kernel's count.
const MAX_RECOUNTS: usize = 1000;

impl Engine {
    /// Attaches to the process that has this thread, and leaves all of its threads stopped.
    pub(crate) fn attach(&mut self, id: i32) -> Result<Pid> {
        let pid = Pid(status_number(Tid(id), "Tgid").ok_or(Error::System(Errno::ESRCH))?);
        if let Some(process) = self.processes.get_mut(&pid) {
            if !std::mem::take(&mut process.left_running) {
                return Err(Error::Refused("this stub is already debugging it"));
            }
            return self.seize_remaining_threads(pid).map(|()| pid);
        }
        let journal = self.journal();
        // A leader that has exited cannot be seized, though the rest of the process can.
        let mut refusal = None;
        let first = std::iter::once(pid.leader()).chain(tasks(pid)).find(|tid| {
            seize(tid.nix(), OPTIONS).inspect_err(|&errno| _ = refusal.get_or_insert(errno)).is_ok()
        });
        let first = first.ok_or(Error::System(refusal.unwrap_or(Errno::ESRCH)))?;
        let _ = nix::sys::ptrace::interrupt(first.nix());
        let memory = Memory::open(first, Scribe::new(journal, pid))
            .inspect_err(|_| _ = self.stragglers.insert(first))?;
        let space = self.add_space(Space::new(memory));
        self.processes.insert(pid, Process::new(space, true));
        self.released_children.remove(&pid);
        self.newest = Some(pid);
        self.add_thread(pid, first)?;
        let seized =
            self.seize_remaining_threads(pid).and_then(|()| match self.stopped_thread(pid) {
                Some(tid) => self.general(tid).map(drop),
                None => self.live_thread(pid).map(drop),
            });
        if seized.is_err() {
            let _ = self.release(pid);
            self.departures.retain(|report| report.pid != pid);
        }
        seized.map(|()| pid)
    }

    /// Threads come and go meanwhile, but a stopped thread makes no more, so this ends.
    fn seize_remaining_threads(&mut self, pid: Pid) -> Result<()> {
        let mut recounts = 0;
        loop {
            let listed = tasks(pid);
            let mut grew = false;
            // The newest threads are the likeliest to start another and exit.
            for &tid in listed.iter().rev() {
                if self.threads.contains_key(&tid) {
                    continue;
                }
                match seize(tid.nix(), OPTIONS) {
                    Ok(()) => {
                        let _ = nix::sys::ptrace::interrupt(tid.nix());
                        self.add_thread(pid, tid)?;
                        grew = true;
                    }
                    // It has exited, or is the child of a seized thread and so ours already.
                    Err(_) if !is_traced_by_another(tid) => {}
                    Err(errno) => return Err(Error::System(errno)),
                }
            }
            let known: Vec<Tid> = self.process(pid)?.threads.iter().copied().collect();
            grew |= known
                .iter()
                .any(|&tid| self.thread(tid).is_ok_and(|t| t.is_running() && recounts == 0));
            self.halt(&known);
            // Reading a directory can skip entries while others vanish from it, and a thread that
            // vanished may have left a successor, which keeps the count the same.
            let complete = status_number(pid.leader(), "Threads") == Some(listed.len() as i32)
                && listed.iter().all(|tid| *tid == pid.leader() || self.threads.contains_key(tid));
            if !grew && complete {
                break;
            }
            if !grew && recounts >= MAX_RECOUNTS {
                return Err(Error::Refused("its threads come and go too fast to catch them all"));
            }
            recounts += 1;
        }
        for tid in self.process(pid)?.threads.clone() {
            // The leader's stop is the one that the client is shown, with any signal that it was taking.
            let shown =
                |event: &mut Event| tid == pid.leader() && matches!(event, Event::Signal(_));
            let signal = self.thread_mut(tid)?.event.take_if(shown);
            self.hold(tid, signal)?;
        }
        Ok(())
    }
}

pub(super) fn tasks(pid: Pid) -> BTreeSet<Tid> {
    process::threads(pid.0).into_iter().map(Tid).collect()
}

fn status_number(tid: Tid, name: &str) -> Option<i32> {
    process::Status::of(tid.0).number(name)?.try_into().ok()
}

fn is_traced_by_another(tid: Tid) -> bool {
    status_number(tid, "TracerPid")
        .is_some_and(|tracer| tracer != 0 && tracer != std::process::id() as i32)
}

//! Leaving nothing in an attached program while it is stopped, which is where a debugging session
//! spends its time. Then it survives the stub's death however late the guardian is.

use super::Engine;
use crate::inferior::space::{Change, Lift};
use crate::inferior::tracee::{SignalInfo, Stop, Thread};
use crate::inferior::{Error, Order, Pid, Result, Tid};
use crate::sys::ptrace::Restart;

/// More breakpoints than this are left to the guardian, or each step would be slow.
const MAX_LIFTED: usize = 256;

impl Engine {
    /// Undoes the stub's changes to a process whose threads have all stopped. Resuming redoes them.
    pub(super) fn park(&mut self, pid: Pid) -> Result<()> {
        if self.tracees.sharers(pid).any(Thread::may_run_code) {
            return Ok(());
        }
        if self.spaces.of(pid)?.sites.len() <= MAX_LIFTED {
            // Once lifted, a patch cannot be told from one whose library has gone.
            self.spaces.of_mut(pid)?.forget_unmapped_sites();
            self.spaces.of_mut(pid)?.memory.set_lifted(Lift::Held, true);
        }
        self.tell_paths(pid, |path, scene| path.at_park(scene))?;
        let threads: Vec<Tid> = self.tracees.sharers(pid).map(Thread::tid).collect();
        if threads.into_iter().filter(|&tid| self.park_thread(tid).is_err()).count() == 0 {
            self.spaces.of_mut(pid)?.memory.scribe().erase(&Change::ThreadState);
        }
        Ok(())
    }

    fn park_thread(&mut self, tid: Tid) -> Result<()> {
        self.tracees.thread_mut(tid)?.clear_debug_registers()?;
        let replays = self.tracees.thread_mut(tid)?.must_replay()?;
        let thread = self.tracees.thread(tid)?;
        let between_instructions =
            matches!(thread.stop(), Some(Stop::Signal | Stop::Plain | Stop::Group));
        if !replays && self.holds_passed_signal(thread)? {
            // Until its handler has started, only the stub knows of the signal.
            let signal = self.tracees.dispatch_signals(tid)?;
            self.lend(tid, |loan| loan.finish_kernel_work(Restart::Continue, signal))?;
        } else if between_instructions && thread.was_stepped() && !replays {
            if thread.next_signal().is_some() || thread.outside_signal().is_some() {
                return Err(Error::Refused("leaving this stop would put the signal out of order"));
            }
            // The CPU's single-step flag stays set until the thread is restarted without it.
            let (visit, info) =
                (thread.visit(), thread.info().map_or_else(|| SignalInfo::of(tid), Ok)?);
            self.lend(tid, |loan| loan.finish_kernel_work(Restart::Continue, None))?;
            let thread = self.tracees.thread_mut(tid)?;
            thread.set_visit(visit);
            thread.set_info(Some(info));
        }
        Ok(())
    }

    /// Whether the thread has stopped for a signal that the client lets through unreported.
    fn holds_passed_signal(&self, thread: &Thread) -> Result<bool> {
        let entry = self.agenda.entry(thread.tid())?;
        Ok(thread.stop() == Some(Stop::Signal)
            && entry.order() == Some(&Order::Continue)
            && entry.event().is_none()
            && thread
                .visit()
                .is_none_or(|visit| !self.spaces.records_hits(thread.pid(), visit.address))
            && thread.next_signal().is_some_and(|signal| !self.interest.handling(signal).stop))
    }
}

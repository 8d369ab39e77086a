//! Leaving nothing in an attached program while it is stopped, which is where a debugging session
//! spends its time. Then it survives the stub's death however late the guardian is.

use super::Change;
use crate::inferior::memory::Lift;
use crate::inferior::signals::SignalInfo;
use crate::inferior::thread::Stop;
use crate::inferior::watchpoints::write_debug_registers;
use crate::inferior::{Engine, Error, Order, Pid, Result, Tid};
use crate::sys::ptrace::Restart;

/// More breakpoints than this are left to the guardian, or each step would be slow.
const MAX_LIFTED: usize = 256;

impl Engine {
    /// Tells the guardian that a thread is about to be given debug registers or stepped.
    pub(in crate::inferior) fn note_thread_state(&mut self, tid: Tid) -> Result<()> {
        let scribe = &mut self.space_mut(self.thread(tid)?.pid)?.memory.scribe;
        if !scribe.has(&Change::ThreadState) {
            scribe.record(&Change::ThreadState);
        }
        Ok(())
    }

    /// Undoes the stub's changes to a process whose threads have all stopped. Resuming redoes them.
    pub(in crate::inferior) fn make_safe(&mut self, pid: Pid) -> Result<()> {
        let threads = self.threads_sharing(pid);
        if threads.iter().any(|&tid| self.thread(tid).is_ok_and(|thread| thread.may_run_code())) {
            return Ok(());
        }
        if self.space(pid)?.sites.len() <= MAX_LIFTED {
            // Once lifted, a patch cannot be told from one whose library has gone.
            self.forget_unmapped_sites(pid)?;
            self.space_mut(pid)?.memory.set_lifted(Lift::Held, true);
        }
        self.open_pages(pid)?;
        if threads.into_iter().filter(|&tid| self.make_thread_safe(tid).is_err()).count() == 0 {
            self.space_mut(pid)?.memory.scribe.erase(&Change::ThreadState);
        }
        Ok(())
    }

    fn make_thread_safe(&mut self, tid: Tid) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        if let Some(installed) = thread.debug.as_mut().filter(|installed| !installed.is_empty()) {
            let mut none = installed.clone();
            none.clear();
            write_debug_registers(tid, &none, Some(installed))?;
            *installed = none;
        }
        let thread = self.thread(tid)?;
        let between_instructions =
            matches!(thread.stop(), Some(Stop::Signal | Stop::Plain | Stop::Group));
        if self.holds_passed_signal(tid)? {
            // Until its handler has started, only the stub knows of the signal.
            let signal = self.dispatch_signals(tid)?;
            self.stop_before_next_instruction(tid, Restart::Continue, signal)?;
        } else if between_instructions && thread.departure.how == Restart::Step {
            let holds_signal = !thread.deliveries.is_empty()
                || thread.info.is_some_and(|info| !info.is_synchronous());
            if holds_signal {
                return Err(Error::Refused("leaving this stop would put the signal out of order"));
            }
            // The CPU's single-step flag stays set until the thread is restarted without it.
            let (visit, info) =
                (thread.visit, thread.info.map_or_else(|| SignalInfo::of(tid), Ok)?);
            self.stop_before_next_instruction(tid, Restart::Continue, 0)?;
            let thread = self.thread_mut(tid)?;
            (thread.visit, thread.info) = (visit, Some(info));
        }
        Ok(())
    }

    /// Whether the thread has stopped for a signal that the client lets through unreported.
    fn holds_passed_signal(&self, tid: Tid) -> Result<bool> {
        let thread = self.thread(tid)?;
        Ok(thread.stop() == Some(Stop::Signal)
            && thread.order == Some(Order::Continue)
            && thread.event.is_none()
            && thread.visit.is_none_or(|visit| !self.records_hits(thread.pid, visit.address))
            && !thread.replay_syscall
            && thread.deliveries.front().is_some_and(|next| !self.handling(next.signal).stop))
    }
}

//! Whether the watched pages are closed: the barrier, set against those who need it open.

use std::ops::Range;

use super::barrier::Barrier;
use super::calls::Call;
use super::openers::{Need, Openers};
use super::touches;
use crate::inferior::fast::{Intent, Scene};
use crate::inferior::space::Memory;
use crate::inferior::tracee::{Stop, Thread, faces_syscall, rseq};
use crate::inferior::{Error, Result, Tid};
use crate::logging::say;

/// EINTR, and the kernel's own codes for a call that may be restarted.
const INTERRUPTED: [i64; 5] = [-4, -512, -513, -514, -516];

#[derive(Default)]
pub(super) struct Gate {
    pub(super) barrier: Barrier,
    pub(super) openers: Openers,
    has_warned: bool,
}

impl Gate {
    pub(super) fn fork(&self) -> Self {
        Self { barrier: self.barrier.fork(), has_warned: self.has_warned, ..Self::default() }
    }

    /// Leaves nothing in the program.
    pub(super) fn dismantle(&mut self, scene: &mut Scene) -> Result<()> {
        self.openers = Openers::default();
        self.barrier.remove(scene)
    }

    /// Plans the barrier if `pages` or the mappings have changed, and says whether it did.
    pub(super) fn replan(&mut self, scene: &mut Scene, pages: Vec<Range<u64>>) -> Result<bool> {
        if self.barrier.is_planned_for(&pages) || self.openers.has_obstacle() {
            return Ok(false);
        }
        if self.barrier.holds_writers() {
            self.open(scene)?;
        }
        match self.barrier.plan(scene, pages) {
            Err(Error::MustPause) => return Err(Error::MustPause),
            outcome => self.openers.set_obstacle(outcome.err().map(|error| error.to_string())),
        }
        for tid in scene.crew.threads().map(Thread::tid).collect::<Vec<_>>() {
            self.vet_thread(scene, tid)?;
        }
        if let Some(reason) = self.barrier.drawback()
            && self.openers.standing_reason().is_none()
            && !std::mem::replace(&mut self.has_warned, true)
        {
            say!(
                "A large watchpoint uses mprotect, since {reason}. System calls are slower, and \
                 another process's process_vm_writev to its pages fails."
            );
        }
        Ok(true)
    }

    /// Finds out whether a thread stands in the way of a new plan.
    fn vet_thread(&mut self, scene: &mut Scene, tid: Tid) -> Result<()> {
        let thread = scene.crew.thread(tid)?;
        if thread.stop().is_some() {
            let veto = self.rseq_veto(scene.memory, tid);
            let veto =
                veto.or_else(|| Some(self.barrier.check_thread(scene, tid).err()?.to_string()));
            self.openers.set_veto(tid, veto);
        } else if let Some(call) = thread.syscall().filter(|_| !self.barrier.holds_writers()) {
            let call = Call::of(call, scene.memory);
            if call.clashes_with_mprotect(tid, self.barrier.pages()) {
                self.openers.set_need(tid, Some(Need::Call(call.name)));
            }
        }
        Ok(())
    }

    /// The kernel writes to the rseq area whenever the thread has been stopped or preempted.
    fn rseq_veto(&self, memory: &Memory, tid: Tid) -> Option<String> {
        let is_on_page = touches(self.barrier.pages(), &rseq::area(tid, memory));
        is_on_page.then(|| "the kernel keeps a thread's rseq area on the same page".into())
    }

    /// Notes whether a thread that is about to run needs the pages open, and says so.
    pub(super) fn admit(&mut self, scene: &mut Scene, tid: Tid, intent: &Intent) -> Result<bool> {
        if let Some(veto) = self.rseq_veto(scene.memory, tid) {
            self.openers.set_veto(tid, Some(veto));
        }
        let need = self.need_of(scene.crew.thread(tid)?, scene.memory, intent)?;
        self.openers.set_need(tid, need);
        Ok(self.openers.need(tid).is_some())
    }

    fn need_of(
        &self,
        thread: &mut Thread,
        memory: &Memory,
        intent: &Intent,
    ) -> Result<Option<Need>> {
        let (tid, general) = (thread.tid(), thread.general()?);
        // A step would pass through a system call or into a handler with no stop to compare at.
        let is_lenient = self.barrier.holds_writers() && !intent.single_steps;
        if thread.is_within_syscall() {
            let call = thread.syscall().filter(|_| !general.is_32_bit());
            let call = call.map_or_else(Call::unknown, |call| Call::of(call, memory));
            let clashes = match is_lenient {
                true => call.clashes_with_userfault(self.barrier.pages()),
                false => call.clashes_with_mprotect(tid, self.barrier.pages()),
            };
            return Ok(clashes.then_some(Need::Call(call.name)));
        }
        if let Some(write @ Need::Write(_)) = self.openers.need(tid) {
            return Ok(Some(write.clone()));
        }
        // The signal that interrupted the call comes next, and would only have them opened again.
        let awaits_signal = thread.stop() == Some(Stop::SyscallExit)
            && INTERRUPTED.contains(&general.syscall_result());
        let keeps_open =
            (awaits_signal || thread.reenters_at(general.pc())) && !self.barrier.is_closed();
        let needs_step = keeps_open
            || thread.next_signal().is_some()
            || (intent.single_steps && faces_syscall(thread, memory)?);
        Ok((needs_step && !is_lenient).then_some(Need::Step))
    }

    /// Closes the pages if nothing needs them open, and opens them otherwise. Says whether it has
    /// just tried to close them.
    pub(super) fn sync(&mut self, scene: &mut Scene) -> Result<bool> {
        if !self.openers.is_empty() {
            return self.open(scene).map(|()| false);
        }
        if self.barrier.is_closed() {
            return Ok(false);
        }
        match self.barrier.close(scene) {
            Ok(()) => self.openers.note_closed(),
            Err(Error::MustPause) => return Err(Error::MustPause),
            Err(error) => {
                self.barrier.open(scene)?;
                self.openers.set_obstacle(Some(error.to_string()));
            }
        }
        Ok(true)
    }

    pub(super) fn open(&mut self, scene: &mut Scene) -> Result<()> {
        self.open_for(scene, None)
    }

    /// Opens the pages once every thread but `spared` has been asked to stop.
    pub(super) fn open_for(&mut self, scene: &mut Scene, spared: Option<Tid>) -> Result<()> {
        if self.barrier.is_closed() && self.barrier.holds_writers() {
            scene.crew.stop_gently(scene.memory, spared);
        }
        self.barrier.open(scene)
    }

    /// The mechanism's name, and what there is to say of it.
    pub(super) fn describe(&self) -> (&'static str, Option<String>) {
        if let Some(reason) = self.openers.standing_reason() {
            return ("single-stepping", Some(reason.clone()));
        }
        let means = match self.barrier.drawback() {
            Some(reason) => Some(format!("mprotect, since {reason}")),
            None => self.barrier.holds_writers().then(|| "userfaultfd".into()),
        };
        let holdup =
            self.openers.last_holdup().map(|reason| format!("single-stepping while {reason}"));
        (
            "page protection",
            means.into_iter().chain(holdup).reduce(|first, next| first + "; " + &next),
        )
    }
}

//! Gets a thread past a breakpoint inside a restartable sequence.
//!
//! The kernel aborts the sequence after any stop, and the program's next try would meet the trap
//! again, for ever. So that try is made with the trap lifted, while the other threads wait.

use ferrule_arch::native::instructions::{MAX_LENGTH, decode, range_exits};

use super::{Engine, Space};
use crate::inferior::tracee::rseq::Section;
use crate::inferior::tracee::{Handlers, faces_syscall};
use crate::inferior::{Result, Tid};

/// How many instructions may lie between an abort and the next try.
const MAX_STEPS: usize = 256;

impl Engine {
    /// Takes `step`, unless the thread is in a sequence. If it is, or comes to be, it goes through that.
    pub(super) fn through_sequence(
        &mut self,
        tid: Tid,
        step: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if self.sequence_of(tid)?.is_none() {
            step(self)?;
        }
        self.sequence_of(tid)?.map_or(Ok(()), |section| self.retry_sequence(tid, section))
    }

    /// The sequence that a thread is in, if it is to run on.
    fn sequence_of(&mut self, tid: Tid) -> Result<Option<Section>> {
        if self.single_steps(tid) || self.agenda.entry(tid)?.event().is_some() {
            return Ok(None);
        }
        let pc = self.pc(tid)?;
        Ok(Section::around(tid, &self.space(self.tracees.pid_of(tid)?)?.memory, pc))
    }

    fn retry_sequence(&mut self, tid: Tid, Section { code, abort, .. }: Section) -> Result<()> {
        let pid = self.tracees.pid_of(tid)?;
        for _ in 0..MAX_STEPS {
            self.lend(tid, |loan| loan.step(Handlers::Wait))?;
            let has_event = self.agenda.entry(tid)?.event().is_some();
            let (tracees, Space { memory, .. }, _) = self.split(pid)?;
            let thread = tracees.thread_mut(tid)?;
            let pc = thread.pc()?;
            if has_event
                || thread.next_signal().is_some()
                || memory.is_patched(pc)
                || faces_syscall(thread, memory)?
            {
                break;
            }
            // This is the last place outside the sequence, where a stop does not abort it.
            if decode(&memory.read_some(pc, MAX_LENGTH), pc)
                .is_some_and(|it| it.end() == code.start)
            {
                let bytes = memory.read_some(code.start, (code.end - code.start) as usize);
                let Some(mut exits) = range_exits(&bytes, code.start) else { break };
                exits.push(abort);
                return self.run_to(tid, &exits);
            }
        }
        Ok(())
    }
}

//! The hits that must pass because gdb may be waiting for them with a breakpoint of its own.
//!
//! While it steps, gdb runs to the end of a prologue or to a return address. If the user has a
//! breakpoint there, gdb tells neither the stub nor the script. So a thread that is let run after a
//! step has its next hit at each address passed, and all its hits at its return address.

use std::collections::{BTreeSet, HashMap};

use ferrule_arch::native::instructions::MAX_LENGTH;

use crate::inferior::Tid;

#[derive(Default)]
struct Record {
    /// The breakpoint that the thread last came to while running, if it has not run on since.
    hit: Option<u64>,
    steps: u32,
    is_step_counted: bool,
    once: BTreeSet<u64>,
    always: BTreeSet<u64>,
}

#[derive(Default)]
pub(crate) struct Exemptions(HashMap<Tid, Record>);

impl Exemptions {
    pub(crate) fn note_hit(&mut self, tid: Tid, address: u64) {
        let record = self.0.entry(tid).or_default();
        if record.steps == 0 {
            record.hit = Some(address);
        }
    }

    pub(crate) fn note_step(&mut self, tid: Tid) {
        let record = self.0.entry(tid).or_default();
        record.steps += u32::from(!std::mem::replace(&mut record.is_step_counted, true));
    }

    pub(crate) fn note_order_end(&mut self, tid: Tid) {
        self.0.entry(tid).and_modify(|record| record.is_step_counted = false);
    }

    pub(crate) fn has_stepped(&self, tid: Tid) -> bool {
        self.0.get(&tid).is_some_and(|record| record.steps > 0)
    }

    /// Those of `addresses` that a thread which has stepped to `pc` may now be meant to run to.
    pub(crate) fn goals(
        &self,
        tid: Tid,
        pc: u64,
        addresses: impl Iterator<Item = u64>,
    ) -> Vec<u64> {
        let stepped_over = self.0.get(&tid).filter(|it| it.steps == 1).and_then(|it| it.hit);
        match stepped_over {
            // One step to the next instruction is how gdb gets past a breakpoint.
            Some(hit) if (1..=MAX_LENGTH as u64).contains(&pc.wrapping_sub(hit)) => Vec::new(),
            // If the step came to nothing, a signal's handler is to return to the breakpoint.
            Some(hit) if pc != hit => addresses.filter(|&address| address != hit).collect(),
            _ => addresses.collect(),
        }
    }

    /// The thread is let run. In a recursion it may come to its return address many times.
    pub(crate) fn note_run(&mut self, tid: Tid, goals: Vec<u64>, return_address: Option<u64>) {
        if let Some(record) = self.0.get_mut(&tid) {
            record.always.extend(return_address.filter(|address| goals.contains(address)));
            record.once.extend(goals);
            (record.hit, record.steps) = (None, 0);
        }
    }

    pub(super) fn take(&mut self, tid: Tid, address: u64) -> bool {
        self.0
            .get_mut(&tid)
            .is_some_and(|it| it.once.remove(&address) || it.always.contains(&address))
    }

    pub(super) fn at(&self, address: u64) -> impl Iterator<Item = Tid> {
        let exempt = self
            .0
            .iter()
            .filter(|(_, it)| it.once.contains(&address) || it.always.contains(&address));
        exempt.map(|(&tid, _)| tid).collect::<BTreeSet<_>>().into_iter()
    }

    /// The user has given a new command, which ends whatever gdb was waiting for.
    pub(crate) fn start_afresh(&mut self, tid: Tid, pc: u64) {
        self.0.insert(tid, Record { hit: Some(pc), ..Record::default() });
    }

    pub(crate) fn forget(&mut self, tid: Tid) {
        self.0.remove(&tid);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn goals_after(steps: u32, pc: u64) -> Vec<u64> {
        let mut exemptions = Exemptions::default();
        exemptions.note_hit(Tid(1), 0x100);
        for _ in 0..steps {
            exemptions.note_step(Tid(1));
            exemptions.note_step(Tid(1));
            exemptions.note_order_end(Tid(1));
        }
        exemptions.goals(Tid(1), pc, [0x100, 0x200].into_iter())
    }

    #[test]
    fn only_getting_past_a_breakpoint_leaves_its_filter_in_force() {
        assert_eq!(goals_after(1, 0x104), []);
        assert_eq!(goals_after(1, 0x900), [0x200]);
        assert_eq!(goals_after(1, 0x100), [0x100, 0x200]);
        assert_eq!(goals_after(2, 0x104), [0x100, 0x200]);
    }
}

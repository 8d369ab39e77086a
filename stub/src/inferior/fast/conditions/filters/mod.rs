//! Filters: bytecode from the gdb script that says which hits gdb need not hear of.
//!
//! A filter that fails, or of which anything is in doubt, passes it.

mod counters;
mod exemptions;
mod judge;
mod writes;

use std::collections::BTreeMap;

pub(crate) use counters::Allowance;
pub(super) use counters::Counters;
use exemptions::Exemptions;
use ferrule_protocol::agent::{Op, Program};
pub(crate) use writes::{DroppedWrite, WriteFilters};

use crate::inferior::Tid;
use crate::inferior::points::Subject;

#[derive(Clone, Debug)]
pub(crate) struct Filter {
    pub(crate) program: Program,
    pub(crate) trial: Option<Trial>,
    /// The breakpoint's own conditions count as true.
    pub(crate) overrides: bool,
}

/// A hit that is to pass whatever the filter says, so that gdb can object to the condition itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trial {
    AnyThread,
    Thread(Tid),
}

impl Filter {
    /// Says whether this hit is the trial, which is then over.
    fn takes_trial(&mut self, tid: Tid) -> bool {
        self.trial.take_if(|trial| [Trial::AnyThread, Trial::Thread(tid)].contains(trial)).is_some()
    }
}

/// The filters of one address space's breakpoints.
#[derive(Default)]
pub(crate) struct Filters {
    by_address: BTreeMap<u64, Filter>,
    pub(super) exemptions: Exemptions,
    pub(super) counters: Counters,
}

impl Filters {
    pub(super) fn addresses(&self) -> impl Iterator<Item = u64> {
        self.by_address.keys().copied()
    }

    pub(super) fn has(&self, address: u64) -> bool {
        self.by_address.contains_key(&address)
    }

    pub(super) fn replace(&mut self, by_address: BTreeMap<u64, Filter>) {
        self.by_address = by_address;
    }

    /// Whether the filter here would be as it is with `new` in its place.
    pub(super) fn is_same(&self, address: u64, new: Option<&Filter>) -> bool {
        let pair = self.by_address.get(&address).zip(new);
        pair.is_some_and(|(old, new)| {
            (&old.program, old.overrides) == (&new.program, new.overrides) && new.trial.is_none()
        })
    }

    pub(crate) fn overrides(&self, address: u64) -> bool {
        self.by_address.get(&address).is_some_and(|filter| filter.overrides)
    }

    /// Whether the hits here are counted, so that none may be judged twice.
    pub(crate) fn counts_at(&self, address: u64) -> bool {
        self.by_address.get(&address).is_some_and(|it| counters_of(&it.program).next().is_some())
    }

    pub(super) fn counts_anywhere(&self) -> bool {
        self.addresses().any(|address| self.counts_at(address))
    }

    /// Whether the client need not hear that a thread which it let run has come to `address`.
    pub(crate) fn drops(&mut self, subject: &mut Subject, tid: Tid, address: u64) -> bool {
        let Some(filter) = self.by_address.get_mut(&address) else { return false };
        let is_exempt = self.exemptions.take(tid, address) || filter.takes_trial(tid);
        !is_exempt && judge::is_false(&filter.program, subject, tid, &self.counters)
    }

    /// The programs of which one holds for each hit here that passes. `None` if all pass for now.
    pub(super) fn programs(&self, address: u64) -> Option<Vec<Program>> {
        let filter = self.by_address.get(&address)?;
        let on_trial = match filter.trial {
            Some(Trial::AnyThread) => return None,
            Some(Trial::Thread(tid)) => Some(tid),
            None => None,
        };
        let exempt =
            self.exemptions.at(address).chain(on_trial).map(|tid| Program::is_thread(tid.0 as u32));
        Some(exempt.chain([filter.program.clone()]).collect())
    }
}

pub(super) fn counters_of(program: &Program) -> impl Iterator<Item = u32> {
    program.steps().iter().filter_map(|step| match step.op {
        Op::Skip(counter) => Some(counter),
        _ => None,
    })
}

pub(super) fn threads_of(program: &Program) -> impl Iterator<Item = Tid> {
    program.steps().iter().filter_map(|step| match step.op {
        Op::IsThread(id) => Some(Tid(id as i32)),
        _ => None,
    })
}

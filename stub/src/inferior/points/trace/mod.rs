//! Tracepoints: their definitions, state variables, and the state of the experiment.

mod buffer;
mod collect;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;
use std::time::SystemTime;

pub(crate) use buffer::{Buffer, Frame};
use ferrule_protocol::agent::Program;
use ferrule_protocol::request::trace::{Collect, Definition, Location};

use crate::inferior::{Error, Pid, Result, Tid};

const MAX_TRACEPOINTS: usize = 10_000;
/// For one tracepoint, actions and pieces of source text each.
const MAX_ACTIONS: usize = 4096;
const TIMESTAMP: &[u8] = b"trace_timestamp";

pub(crate) struct Tracepoint {
    pub(crate) definition: Definition,
    condition: Option<Program>,
    pub(crate) actions: Rc<Vec<Collect<Program>>>,
    pub(crate) step_actions: Rc<Vec<Collect<Program>>>,
    pub(crate) sources: Vec<String>,
    pub(crate) hits: u64,
    /// The bytes of buffer that its frames have taken.
    pub(crate) usage: u64,
}

pub(crate) struct Variable {
    pub(crate) initial: i64,
    pub(crate) builtin: bool,
    pub(crate) name: Vec<u8>,
    value: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Status {
    #[default]
    NotRun,
    Running(Pid),
    Stopped,
    BufferFull,
    Disconnected,
    PassCount(u16),
    Failed {
        tracepoint: u16,
        reason: String,
    },
}

#[derive(Default)]
pub(crate) struct Tracer {
    pub(crate) tracepoints: Vec<Tracepoint>,
    pub(crate) variables: BTreeMap<u16, Variable>,
    pub(crate) buffer: Buffer,
    pub(crate) status: Status,
    /// Memory that no frame need hold, since it cannot change.
    pub(crate) read_only: Vec<Range<u64>>,
    pub(crate) outlives_client: bool,
    pub(crate) user: Vec<u8>,
    pub(crate) notes: Vec<u8>,
    pub(crate) stop_note: Vec<u8>,
    /// In microseconds since 1970, or 0.
    pub(crate) started_at: i64,
    pub(crate) stopped_at: i64,
    /// For each thread, the tracepoints in their `while-stepping` phase, with the steps left.
    stepping: HashMap<Tid, Vec<(usize, u64)>>,
    /// The process that still has the tracepoints of an experiment that has ended.
    spent: Option<Pid>,
}

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

impl Tracer {
    pub(crate) fn find(&self, location: Location) -> Result<usize> {
        let found =
            self.tracepoints.iter().rposition(|known| known.definition.location == location);
        found.ok_or(Error::Refused("no such tracepoint"))
    }

    /// Adds a tracepoint and returns its index. It takes effect when it is armed.
    pub(crate) fn define(&mut self, definition: Definition) -> Result<usize> {
        if self.find(definition.location).is_ok() {
            return Err(Error::Refused("that tracepoint is already defined"));
        }
        if self.tracepoints.len() >= MAX_TRACEPOINTS {
            return Err(Error::Limit { what: "tracepoints", limit: MAX_TRACEPOINTS });
        }
        let condition = definition.condition.as_deref().map(Program::verify).transpose()?;
        let (actions, step_actions) = Default::default();
        self.tracepoints.push(Tracepoint {
            definition,
            condition,
            actions,
            step_actions,
            sources: Vec::new(),
            hits: 0,
            usage: 0,
        });
        Ok(self.tracepoints.len() - 1)
    }

    pub(crate) fn add_actions(
        &mut self,
        index: usize,
        stepping: bool,
        actions: Vec<Collect>,
    ) -> Result<()> {
        let tracepoint = &mut self.tracepoints[index];
        let stepping = stepping || !tracepoint.step_actions.is_empty();
        let list = Rc::make_mut(if stepping {
            &mut tracepoint.step_actions
        } else {
            &mut tracepoint.actions
        });
        if list.len() + actions.len() > MAX_ACTIONS {
            return Err(Error::Limit { what: "actions for one tracepoint", limit: MAX_ACTIONS });
        }
        for action in actions {
            list.push(match action {
                Collect::Registers(mask) => Collect::Registers(mask),
                Collect::Memory { base, offset, length } => {
                    Collect::Memory { base, offset, length }
                }
                Collect::Expression(code) => Collect::Expression(Program::verify(&code)?),
            });
        }
        Ok(())
    }

    pub(crate) fn add_source(&mut self, location: Location, text: String) -> Result<()> {
        let index = self.find(location)?;
        let sources = &mut self.tracepoints[index].sources;
        if sources.len() >= MAX_ACTIONS {
            return Err(Error::Limit {
                what: "lines of source for one tracepoint",
                limit: MAX_ACTIONS,
            });
        }
        sources.push(text);
        Ok(())
    }

    pub(crate) fn define_variable(
        &mut self,
        number: u16,
        initial: i64,
        builtin: bool,
        name: Vec<u8>,
    ) {
        self.variables.insert(number, Variable { initial, builtin, name, value: initial });
    }

    /// Makes sure that `$trace_timestamp` exists, for a client to upload.
    pub(crate) fn provide_timestamp(&mut self) {
        if !self.variables.values().any(|variable| variable.name == TIMESTAMP)
            && let Some(number) = (1..=u16::MAX).find(|number| !self.variables.contains_key(number))
        {
            self.define_variable(number, 0, true, TIMESTAMP.into());
        }
    }

    pub(crate) fn variable(&self, number: u16) -> Option<i64> {
        self.variables
            .get(&number)
            .map(|variable| if variable.name == TIMESTAMP { now() } else { variable.value })
    }

    pub(super) fn set_variable(&mut self, number: u16, value: i64) {
        self.variables.entry(number).and_modify(|variable| variable.value = value);
    }
}

//! Tracepoints: their definitions, state variables, and the state of the experiment.

mod buffer;
mod collect;
mod frame;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;
use std::time::SystemTime;

pub(crate) use buffer::Buffer;
use ferrule_protocol::agent::Program;
use ferrule_protocol::request::trace::{Collect, Definition, Location};
pub(crate) use frame::Frame;

use crate::inferior::points::footprint;
use crate::inferior::{Error, Pid, Result, Tid};

const MAX_TRACEPOINTS: usize = 10_000;
/// For one tracepoint, actions and pieces of source text each.
const MAX_ACTIONS: usize = 4096;
/// For all tracepoints, their actions and source text, and the state variables.
const MAX_DEFINITION_BYTES: usize = 16 << 20;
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
    definition_bytes: usize,
}

fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64
}

impl Tracer {
    /// Counts memory that definitions are about to take, until the next reset.
    fn charge(&mut self, bytes: usize) -> Result<()> {
        if self.definition_bytes + bytes > MAX_DEFINITION_BYTES {
            let what = "bytes of tracepoints, actions and trace variables";
            return Err(Error::Limit { what, limit: MAX_DEFINITION_BYTES });
        }
        self.definition_bytes += bytes;
        Ok(())
    }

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
        let text = definition.condition.as_ref().map_or(0, Vec::len);
        self.charge(size_of::<Tracepoint>() + text + condition.as_ref().map_or(0, footprint))?;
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
        let (mut verified, mut size) = (Vec::new(), actions.len() * size_of::<Collect<Program>>());
        for action in actions {
            verified.push(match action {
                Collect::Registers(mask) => {
                    size += mask.len();
                    Collect::Registers(mask)
                }
                Collect::Memory { base, offset, length } => {
                    Collect::Memory { base, offset, length }
                }
                Collect::Expression(code) => {
                    Collect::Expression(Program::verify(&code).inspect(|it| size += footprint(it))?)
                }
            });
        }
        self.charge(size)?;
        let Tracepoint { actions, step_actions, .. } = &mut self.tracepoints[index];
        let list = if stepping || !step_actions.is_empty() { step_actions } else { actions };
        if list.len() + verified.len() > MAX_ACTIONS {
            return Err(Error::Limit { what: "actions for one tracepoint", limit: MAX_ACTIONS });
        }
        Rc::make_mut(list).extend(verified);
        Ok(())
    }

    pub(crate) fn add_source(&mut self, location: Location, text: String) -> Result<()> {
        let index = self.find(location)?;
        self.charge(size_of::<String>() + text.len())?;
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
    ) -> Result<()> {
        let replaced =
            self.variables.get(&number).map_or(0, |old| size_of::<Variable>() + old.name.len());
        self.charge((size_of::<Variable>() + name.len()).saturating_sub(replaced))?;
        self.variables.insert(number, Variable { initial, builtin, name, value: initial });
        Ok(())
    }

    /// Makes sure that `$trace_timestamp` exists, for a client to upload.
    pub(crate) fn provide_timestamp(&mut self) {
        if !self.variables.values().any(|variable| variable.name == TIMESTAMP)
            && let Some(number) = (1..=u16::MAX).find(|number| !self.variables.contains_key(number))
        {
            let name = TIMESTAMP.into();
            self.variables.insert(number, Variable { initial: 0, builtin: true, name, value: 0 });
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

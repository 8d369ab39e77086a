//! The gdb script's requests.

use std::collections::HashMap;
use std::rc::Rc;

use ferrule_protocol::agent::Program;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{self, Filtering};

use super::Outcome;
use super::resume::Mode;
use crate::inferior::{self, Allowance, Engine, Error, Filter, FilterSet, Pid, Tid, Trial};

const MAX_COUNTERS: usize = 4096;

#[derive(Default)]
pub(super) struct State {
    /// The process that has filters.
    pid: Option<Pid>,
    allowances: HashMap<u32, (Pid, Rc<Allowance>)>,
}

impl State {
    /// Whether the script has yet to ask how many hits were skipped.
    pub(super) fn is_owed_counts(&self) -> bool {
        self.allowances.values().any(|(_, allowance)| allowance.skipped() > 0)
    }

    pub(super) fn serve(
        &mut self,
        engine: &mut Engine,
        mode: &Mode,
        request: Filtering,
    ) -> Outcome<Option<Reply>> {
        Ok(Some(match request {
            Filtering::Replace { pid, is_new_command, filters } => {
                // If the new ones are refused, the old ones must not stay.
                let replaced = self.replace(engine, mode, Pid(pid), is_new_command, filters);
                replaced.inspect_err(|_| self.cancel(engine)).map(|()| Reply::ok())?
            }
            Filtering::Cancel => {
                self.cancel(engine);
                return Ok(None);
            }
            Filtering::Skip { counter, hits } => {
                Reply::text(format!("S{:x}", self.allow_skips(engine, counter, hits)?))
            }
            Filtering::ThreadLocal { pid, module, offset } => {
                Reply::hex("X", &engine.process(Pid(pid)).thread_local_code(module, offset)?)
            }
        }))
    }

    fn replace(
        &mut self,
        engine: &mut Engine,
        mode: &Mode,
        pid: Pid,
        is_new_command: bool,
        filters: Vec<request::Filter>,
    ) -> inferior::Result<()> {
        if self.pid != Some(pid) || filters.is_empty() {
            self.cancel(engine);
        }
        if filters.is_empty() {
            return Ok(());
        }
        let mut set = FilterSet { is_new_command, ..FilterSet::default() };
        for request::Filter { address, length, trial, overrides, code } in filters {
            let trial =
                trial.map(|tid| if tid == 0 { Trial::AnyThread } else { Trial::Thread(Tid(tid)) });
            let filter = Filter { program: Program::verify(&code)?, trial, overrides };
            match (length, mode) {
                (None, _) => set.breakpoints.insert(address, filter),
                (Some(length), Mode::AllStop(_)) => {
                    set.watchpoints.insert((address, length), filter)
                }
                _ => return Err(Error::Refused("a watchpoint's filter needs all-stop mode")),
            };
        }
        self.pid = Some(pid);
        engine.points(pid).set_filters(set)
    }

    fn cancel(&mut self, engine: &mut Engine) {
        if let Some(pid) = self.pid.take() {
            // It fails only if the process has gone.
            let _ = engine.points(pid).set_filters(FilterSet::default());
        }
    }

    /// Returns how many hits the counter's last allowance was used for.
    fn allow_skips(
        &mut self,
        engine: &mut Engine,
        counter: u32,
        hits: u32,
    ) -> inferior::Result<u64> {
        let Self { pid, allowances } = self;
        let mut skipped = 0;
        if let Some((pid, old)) = allowances.remove(&counter) {
            // If the process has gone, the count is the one from when it exited.
            let _ = engine.points(pid).allow_skips(counter, None);
            skipped = old.skipped();
        }
        if let Some(pid) = pid.filter(|_| hits > 0) {
            if allowances.len() >= MAX_COUNTERS {
                return Err(Error::Limit { what: "ignore counts", limit: MAX_COUNTERS });
            }
            let new = Allowance::new(hits.into());
            engine.points(pid).allow_skips(counter, Some(new.clone()))?;
            allowances.insert(counter, (pid, new));
        }
        Ok(skipped)
    }
}

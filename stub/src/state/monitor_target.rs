//! The engine, as the monitor sees it.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::Result;

use super::snapshots;
use crate::coredump::Output;
use crate::host::maps::Mapping;
use crate::inferior::{self, Engine, Pid, Signal, Tid};
use crate::monitor::{Breakpoint, Handling, Knob, Progress, Target, Thread, explain};
use crate::stacks;
use crate::symbols::Registers;
use crate::sys::pending::is_termination_pending;

/// How the breakpoints that the client has removed since it last continued were done. gdb removes
/// them all at each stop, which is just when the user asks.
pub(crate) type Removed = BTreeMap<Key, Breakpoint>;
type Key = (i32, u64, &'static str, Option<u64>);

pub(crate) fn keyed(point: Breakpoint) -> (Key, Breakpoint) {
    ((point.pid, point.address, point.kind, point.length), point)
}

pub(crate) fn breakpoints_in(
    engine: &Engine,
    pid: Pid,
    addresses: RangeInclusive<u64>,
) -> impl Iterator<Item = Breakpoint> {
    engine.process(pid).mechanisms(addresses).into_iter().flatten().map(move |point| Breakpoint {
        pid: pid.0,
        address: point.address,
        length: point.length,
        kind: point.kind,
        mechanism: match point.reason {
            Some(reason) => format!("{} ({reason})", point.mechanism),
            None => point.mechanism.into(),
        } + &point.hits.map_or(String::new(), |hits| format!("; {hits}")),
    })
}

/// A long command gives way to a signal that ends the stub.
pub(crate) fn check_termination() -> Result<(), &'static str> {
    if is_termination_pending() { Err("The stub is ending.") } else { Ok(()) }
}

pub(crate) fn error_text(error: &anyhow::Error) -> String {
    String::from_utf8_lossy(&explain(error)).into()
}

pub(crate) struct EngineTarget<'a> {
    pub(crate) engine: &'a mut Engine,
    pub(crate) current: Option<Tid>,
    /// Empty while there is no client.
    pub(crate) link: Vec<(&'static str, String)>,
    pub(crate) removed: &'a Removed,
    pub(crate) copy_limit: u64,
    pub(crate) wants_exit: bool,
}

impl EngineTarget<'_> {
    fn thread(&self, tid: Tid) -> Option<Thread> {
        let pid = self.engine.process_of(tid)?.0;
        Some(Thread { pid, tid: tid.0, is_stopped: self.engine.is_stopped(tid) })
    }
}

impl Target for EngineTarget<'_> {
    fn threads(&self) -> Vec<Thread> {
        let tids = self.engine.processes().flat_map(|pid| self.engine.threads_of(pid));
        tids.filter_map(|tid| self.thread(tid)).collect()
    }

    fn current_thread(&self) -> Option<Thread> {
        self.thread(self.current?)
    }

    fn read_memory(&mut self, thread: Thread, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let read = self.engine.process(Pid(thread.pid)).read_memory(address, &mut bytes);
        bytes.truncate(read.unwrap_or(0));
        bytes
    }

    fn registers(&mut self, thread: Thread, all: bool) -> Result<Vec<(String, Vec<u8>)>> {
        let tid = Tid(thread.tid);
        let layout = self.engine.thread(tid).layout()?;
        self.engine.thread(tid).general()?;
        let count = if all { usize::MAX } else { layout.general_count() };
        let registers = layout.registers().iter().enumerate().take(count);
        let values = registers.filter_map(|(number, register)| {
            Some((register.name.clone(), self.engine.thread(tid).read_register(number).ok()?))
        });
        Ok(values.collect())
    }

    fn innermost_frame(&mut self, thread: Thread) -> Result<Registers> {
        Ok(stacks::innermost_frame(self.engine, Tid(thread.tid))?)
    }

    fn system_call(&mut self, thread: Thread) -> Option<String> {
        let number = match thread.is_stopped {
            true => self.engine.thread(Tid(thread.tid)).system_call(),
            false => {
                let line = std::fs::read_to_string(Tid(thread.tid).proc("syscall")).ok()?;
                line.split(' ').next()?.parse().ok()
            }
        };
        Some(stacks::system_call_name(self.engine.process(Pid(thread.pid)).abi().ok()?, number?))
    }

    fn thread_name(&mut self, thread: Thread) -> Vec<u8> {
        self.engine.thread(Tid(thread.tid)).summary().name.unwrap_or_default()
    }

    fn mappings(&self, thread: Thread) -> Result<Vec<Mapping>> {
        Ok(self.engine.process(Pid(thread.pid)).mappings()?)
    }

    fn memory_holder(&self, thread: Thread) -> i32 {
        self.engine.snapshot().map_or(thread.tid, |snapshot| snapshot.portrait.source.0)
    }

    fn renew_snapshot(&mut self, thread: Thread) -> Result<Vec<String>> {
        snapshots::renew(self.engine, Pid(thread.pid), self.copy_limit)
    }

    fn write_core(
        &mut self,
        thread: Thread,
        path: &Path,
        progress: Progress,
    ) -> Result<Vec<String>> {
        let (pid, output) = (Pid(thread.pid), Output::create(path)?);
        snapshots::write_core(self.engine, pid, self.copy_limit, output, &mut |it| progress(&it))
    }

    fn breakpoints(&self) -> Vec<Breakpoint> {
        let pids = self.engine.processes();
        let held = pids.flat_map(|pid| breakpoints_in(self.engine, pid, 0..=u64::MAX));
        let removed = self.removed.iter().map(|(key, point)| {
            let mechanism = format!("{}; taken out at this stop", point.mechanism);
            (*key, Breakpoint { mechanism, ..point.clone() })
        });
        removed.chain(held.map(keyed)).collect::<Removed>().into_values().collect()
    }

    fn link(&self) -> Vec<(&'static str, String)> {
        self.link.clone()
    }

    fn signal(&self, signal: i32) -> (Handling, bool) {
        let signal = Signal::new(signal);
        let is_own =
            signal.is_some_and(|signal| self.engine.interest.overrides.contains_key(&signal));
        // With no client, the engine reports nothing. An init file should start from what one gets.
        let handling = signal
            .filter(|_| is_own || !self.link.is_empty())
            .map(|signal| self.engine.interest.handling(signal));
        let (stop, pass) = handling.map_or((true, true), |handling| (handling.stop, handling.pass));
        (Handling { stop, pass }, is_own)
    }

    fn set_signal(&mut self, signal: i32, handling: Option<Handling>) {
        let Some(signal) = Signal::new(signal) else { return };
        let overrides = &mut self.engine.interest.overrides;
        match handling {
            Some(Handling { stop, pass }) => {
                overrides.insert(signal, inferior::Handling { stop, pass })
            }
            None => overrides.remove(&signal),
        };
    }

    fn knob(&self, knob: Knob) -> u64 {
        let tuning = self.engine.tuning;
        match knob {
            Knob::CompiledConditions => tuning.compiled_conditions.into(),
            Knob::CompileThreshold => tuning.compile_threshold.into(),
            Knob::FastRangeStep => tuning.fast_range_step.into(),
            Knob::PageWatchpoints => tuning.page_watchpoints.into(),
            Knob::UserfaultWatchpoints => tuning.userfault_watchpoints.into(),
        }
    }

    fn set_knob(&mut self, knob: Knob, value: u64) {
        let tuning = &mut self.engine.tuning;
        match knob {
            Knob::CompiledConditions => tuning.compiled_conditions = value != 0,
            Knob::CompileThreshold => {
                tuning.compile_threshold = value.try_into().unwrap_or(u32::MAX)
            }
            Knob::FastRangeStep => tuning.fast_range_step = value != 0,
            Knob::PageWatchpoints => tuning.page_watchpoints = value != 0,
            Knob::UserfaultWatchpoints => tuning.userfault_watchpoints = value != 0,
        }
    }

    fn exit(&mut self) {
        self.wants_exit = true;
    }
}

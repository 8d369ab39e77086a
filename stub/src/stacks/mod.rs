//! Every thread's stack at one instant. Knows no packets and no ptrace.
//!
//! A fork takes longer the larger the program is, so this copies only registers and stacks.

mod copied;
mod report;
mod sample;

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::host::maps::read_maps;
use crate::host::process;
use crate::inferior::{Engine, Pid, Tid};
use crate::symbols::{Program, Stack, StackMemory, Symbols, Unwinder};
use copied::CopiedStacks;
use report::Group;
pub(crate) use report::Report;
use sample::{Labels, Sample};
pub(crate) use sample::{innermost_frame, system_call_name};

/// A stack that is deeper than what was copied, or that goes on elsewhere, costs another pause.
const MOST_PAUSES: usize = 3;

pub(crate) type Work<'a> = &'a mut (dyn FnMut(&mut Engine) + Send);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Options {
    pub(crate) with_lines: bool,
    pub(crate) max_frames: usize,
}

/// Looks at a process that is not being debugged. `pause` attaches, does the work, lets go,
/// and says how long that took.
pub(crate) fn of_running(
    pid: Pid,
    symbols: &mut Symbols,
    options: Options,
    mut pause: impl FnMut(Work) -> Result<Duration>,
) -> Result<Report> {
    let (mut labels, mut lacked, mut pauses) = (Labels::read(pid), Vec::new(), Vec::new());
    loop {
        // A dead leader's files are empty.
        let mapped = || {
            let listed = |tid| Some((tid, read_maps(tid).ok().filter(|list| !list.is_empty())?));
            process::threads(pid.0).into_iter().find_map(listed)
        };
        let mappings = mapped().map(|(_, mappings)| mappings).unwrap_or_default();
        let mut taken = None;
        pauses.push(pause(&mut |engine| {
            let samples = sample::of_threads(engine, pid);
            let tops = samples.iter().filter_map(|it| Some(it.registers.as_ref()?.sp()));
            let read =
                |at, bytes: &mut [u8]| engine.process(pid).read_memory(at, bytes).unwrap_or(0);
            let copy = CopiedStacks::read(copied::plan(&mappings, tops, &lacked), read);
            taken = Some((samples, copy));
        })?);
        let ((samples, copy), (tid, _)) =
            taken.zip(mapped()).with_context(|| format!("Process {pid} has exited."))?;
        let program = symbols.program(pid.0, tid)?;
        let report = unwind(pid, &program, Some(&copy), samples, &mut labels, options);
        let more = copy.lacked(&mappings);
        if more.is_empty() || pauses.len() == MOST_PAUSES {
            return Ok(Report { pauses, ..report });
        }
        lacked.extend(more);
    }
}

/// Looks at a process whose threads are stopped. The thread `first` comes first.
pub(crate) fn of_stopped(
    engine: &mut Engine,
    first: Tid,
    symbols: &mut Symbols,
    options: Options,
) -> Result<Report> {
    let pid = engine.process_of(first).context("it has exited")?;
    let mut samples = sample::of_threads(engine, pid);
    samples.sort_by_key(|sample| sample.tid != first.0);
    let program = symbols.program(pid.0, first.0)?;
    Ok(unwind(pid, &program, None, samples, &mut Labels::default(), options))
}

fn unwind(
    pid: Pid,
    program: &Program,
    copy: Option<&dyn StackMemory>,
    samples: Vec<Sample>,
    labels: &mut Labels,
    options: Options,
) -> Report {
    let mut unwinder = Unwinder::new(program, copy, options.with_lines);
    let (mut groups, mut places) = (Vec::<Group>::new(), HashMap::new());
    for sample in samples {
        let stack = match sample.registers.clone() {
            Some(registers) => unwinder.unwind(registers, options.max_frames, &mut || ()),
            None => Stack {
                calls: Vec::new(),
                problem: Some("it would not stop".into()),
                is_cut: false,
            },
        };
        let innermost = stack.calls.iter().take(3).filter_map(|call| call.function.name.as_deref());
        let waits_in = labels.waits_in(&sample, &innermost.collect::<Vec<_>>().join(&b' '));
        let has_stopped = sample.has_stopped;
        let addresses: Vec<_> = stack.calls.iter().map(|call| call.frame.registers.pc).collect();
        let place =
            *places.entry((addresses, waits_in.clone(), has_stopped)).or_insert(groups.len());
        if place == groups.len() {
            groups.push(Group { threads: Vec::new(), waits_in, has_stopped, stack });
        }
        groups[place].threads.push((sample.tid, labels.name(pid, sample.tid)));
    }
    let warnings = program.modules.iter().flat_map(|module| {
        module.warnings().map(|text| format!("{}: {text}", module.mapping.path.display()))
    });
    let (command, warnings) = (process::command_line(pid.0), warnings.collect());
    Report { pid: pid.0, command, groups, pauses: Vec::new(), warnings }
}

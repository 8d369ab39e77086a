//! What is read of each thread during the pause, and what /proc adds.

use std::collections::HashMap;

use ferrule_arch::Abi;

use crate::host::process;
use crate::inferior::{Engine, Pid, Tid};
use crate::symbols::Registers;

pub(super) struct Sample {
    pub(super) tid: i32,
    /// `None` if the thread would not stop, and the kernel does not say where it is.
    pub(super) registers: Option<Registers>,
    pub(super) system_call: Option<String>,
    pub(super) has_stopped: bool,
}

fn task_file(pid: Pid, tid: i32, name: &str) -> Vec<u8> {
    std::fs::read(format!("/proc/{pid}/task/{tid}/{name}")).unwrap_or_default()
}

pub(crate) fn system_call_name(abi: &Abi, number: u64) -> String {
    (abi.syscall_name)(number).map_or_else(|| number.to_string(), String::from)
}

/// The registers to unwind a stopped thread from.
pub(crate) fn innermost_frame(engine: &mut Engine, tid: Tid) -> crate::inferior::Result<Registers> {
    Ok(Registers::innermost(&engine.thread(tid).general()?, engine.thread(tid).signature_mask()))
}

pub(super) fn of_threads(engine: &mut Engine, pid: Pid) -> Vec<Sample> {
    let Ok(abi) = engine.process(pid).abi() else { return Vec::new() };
    let threads: Vec<_> = engine.threads_of(pid).collect();
    let sample = |tid: Tid| match innermost_frame(engine, tid) {
        Ok(registers) => {
            let system_call =
                engine.thread(tid).system_call().map(|number| system_call_name(abi, number));
            Sample { tid: tid.0, registers: Some(registers), system_call, has_stopped: true }
        }
        Err(_) => of_sleeper(abi, pid, tid.0),
    };
    threads.into_iter().map(sample).collect()
}

/// Of a thread in uninterruptible sleep the kernel shows the call, the stack pointer and the pc.
fn of_sleeper(abi: &Abi, pid: Pid, tid: i32) -> Sample {
    let line = String::from_utf8_lossy(&task_file(pid, tid, "syscall")).into_owned();
    let mut words = line.split_whitespace();
    let system_call = words.next().and_then(|word| word.parse().ok());
    let mut last = || u64::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok();
    let registers =
        last().zip(last()).map(|(pc, sp)| Registers::at(abi.instruction_sets[0], pc, sp));
    let system_call = system_call.map(|number| system_call_name(abi, number));
    Sample { tid, registers, system_call, has_stopped: false }
}

/// Each thread's name and the kernel function that it sleeps in, read outside the pause.
#[derive(Default)]
pub(super) struct Labels(HashMap<i32, (Vec<u8>, Vec<u8>)>);

impl Labels {
    pub(super) fn read(pid: Pid) -> Labels {
        let mut labels = Labels::default();
        process::threads(pid.0).into_iter().for_each(|tid| _ = labels.name(pid, tid));
        labels
    }

    pub(super) fn name(&mut self, pid: Pid, tid: i32) -> Vec<u8> {
        let read = || (task_file(pid, tid, "comm"), task_file(pid, tid, "wchan"));
        let (name, _) = self.0.entry(tid).or_insert_with(read);
        name.strip_suffix(b"\n").unwrap_or(name).to_vec()
    }

    /// A sleep that an earlier look interrupted goes on as `restart_syscall`, which says nothing.
    /// The kernel's function may tell, or else the program's innermost `functions`.
    pub(super) fn waits_in(&self, sample: &Sample, functions: &[u8]) -> Option<String> {
        const RESTARTABLE: [&str; 3] = ["futex", "nanosleep", "poll"];
        let call = sample.system_call.as_deref()?;
        let place = self.0.get(&sample.tid).map_or(&[][..], |(_, place)| place);
        let is_named = |name: &&str| {
            [place, functions].iter().any(|it| memchr::memmem::find(it, name.as_bytes()).is_some())
        };
        let original = RESTARTABLE.into_iter().find(is_named).filter(|_| call == "restart_syscall");
        Some(original.unwrap_or(call).into())
    }
}

//! All that the monitor asks of the engine. What `/proc` can tell, it reads for itself.

use std::fmt::Display;
use std::path::Path;

use anyhow::Result;

use crate::host::maps::Mapping;
use crate::symbols::Registers;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Thread {
    pub pid: i32,
    pub tid: i32,
    pub is_stopped: bool,
}

/// A breakpoint or a watchpoint, in words for the user.
#[derive(Clone)]
pub struct Breakpoint {
    pub pid: i32,
    pub address: u64,
    /// For a watchpoint.
    pub length: Option<u64>,
    pub kind: &'static str,
    /// How it is done and, if that is the slow way, why.
    pub mechanism: String,
}

/// What happens to a signal that the program gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handling {
    pub stop: bool,
    pub pass: bool,
}

/// The engine's settings. A switch is 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Knob {
    CompiledConditions,
    CompileThreshold,
    FastRangeStep,
    PageWatchpoints,
    UserfaultWatchpoints,
}

/// Called often, with a line that says how far the work has got. An error ends the work.
pub type Progress<'a> = &'a mut dyn FnMut(&dyn Display) -> Result<()>;

pub trait Target {
    /// The live threads of all processes, by process and then by thread ID.
    fn threads(&self) -> Vec<Thread>;
    /// The thread that the client has selected.
    fn current_thread(&self) -> Option<Thread>;
    /// As much as can be read, without the stub's own breakpoints and patches.
    fn read_memory(&mut self, thread: Thread, address: u64, length: usize) -> Vec<u8>;
    /// The general registers or all of them, with their values in the target's byte order.
    fn registers(&mut self, thread: Thread, all: bool) -> Result<Vec<(String, Vec<u8>)>>;
    /// The registers to unwind from.
    fn innermost_frame(&mut self, thread: Thread) -> Result<Registers>;
    /// The name of the system call that a thread is in, or will go back to.
    fn system_call(&mut self, thread: Thread) -> Option<String>;
    fn thread_name(&mut self, thread: Thread) -> Vec<u8>;
    fn mappings(&self, thread: Thread) -> Result<Vec<Mapping>>;
    /// The task whose files in /proc hold the thread's memory: for a snapshot, its copy.
    fn memory_holder(&self, thread: Thread) -> i32;
    /// This and the next return the lines to show.
    fn renew_snapshot(&mut self, thread: Thread) -> Result<Vec<String>>;
    fn write_core(
        &mut self,
        thread: Thread,
        path: &Path,
        progress: Progress,
    ) -> Result<Vec<String>>;
    fn breakpoints(&self) -> Vec<Breakpoint>;
    /// Facts about the connection, each with its label.
    fn link(&self) -> Vec<(&'static str, String)>;
    /// For a Linux signal number; and whether that is by the user's word, not the client's.
    fn signal(&self, signal: i32) -> (Handling, bool);
    /// `None` gives the signal back to the client.
    fn set_signal(&mut self, signal: i32, handling: Option<Handling>);
    fn knob(&self, knob: Knob) -> u64;
    fn set_knob(&mut self, knob: Knob, value: u64);
    /// Ends the stub once this request is answered.
    fn exit(&mut self);
}

#[cfg(any(test, fuzzing))]
pub mod idle {
    use std::collections::BTreeMap;

    use anyhow::bail;

    use super::*;

    /// A target whose threads belong to no real process, for exercising the language.
    #[derive(Default)]
    pub struct Idle {
        signals: BTreeMap<i32, Option<Handling>>,
        knobs: [u64; 5],
    }

    impl Target for Idle {
        fn threads(&self) -> Vec<Thread> {
            (1..=5).map(|tid| Thread { pid: 0, tid, is_stopped: true }).collect()
        }

        fn current_thread(&self) -> Option<Thread> {
            None
        }

        fn read_memory(&mut self, _: Thread, _: u64, _: usize) -> Vec<u8> {
            Vec::new()
        }

        fn registers(&mut self, thread: Thread, _: bool) -> Result<Vec<(String, Vec<u8>)>> {
            match thread.tid {
                2 => bail!("thread 2 has gone"),
                tid => Ok(vec![("id".into(), vec![tid as u8])]),
            }
        }

        fn innermost_frame(&mut self, _: Thread) -> Result<Registers> {
            bail!("no stack")
        }

        fn system_call(&mut self, _: Thread) -> Option<String> {
            None
        }

        fn thread_name(&mut self, _: Thread) -> Vec<u8> {
            Vec::new()
        }

        fn mappings(&self, _: Thread) -> Result<Vec<Mapping>> {
            bail!("no memory")
        }

        fn memory_holder(&self, thread: Thread) -> i32 {
            thread.tid
        }

        fn renew_snapshot(&mut self, _: Thread) -> Result<Vec<String>> {
            bail!("no memory")
        }

        fn write_core(&mut self, _: Thread, _: &Path, _: Progress) -> Result<Vec<String>> {
            bail!("no memory")
        }

        fn breakpoints(&self) -> Vec<Breakpoint> {
            Vec::new()
        }

        fn link(&self) -> Vec<(&'static str, String)> {
            Vec::new()
        }

        fn signal(&self, signal: i32) -> (Handling, bool) {
            let own = self.signals.get(&signal).copied().flatten();
            (own.unwrap_or(Handling { stop: true, pass: true }), own.is_some())
        }

        fn set_signal(&mut self, signal: i32, handling: Option<Handling>) {
            self.signals.insert(signal, handling);
        }

        fn knob(&self, knob: Knob) -> u64 {
            self.knobs[knob as usize]
        }

        fn set_knob(&mut self, knob: Knob, value: u64) {
            self.knobs[knob as usize] = value;
        }

        fn exit(&mut self) {}
    }

    impl crate::monitor::Console for Vec<u8> {
        fn write(&mut self, text: &[u8]) -> Result<()> {
            self.extend_from_slice(text);
            Ok(())
        }

        fn tick(&mut self) -> Result<()> {
            Ok(())
        }
    }
}

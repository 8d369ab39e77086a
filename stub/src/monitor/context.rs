//! The state of one request.

use std::rc::Rc;

use anyhow::{Context as _, Result, ensure};

use super::language::dispatch::Calls;
use super::language::text::encode;
use super::{Monitor, Target, Thread};
use crate::symbols::{Frame, Program};

/// The most output that a command may make for another one to use.
const MAX_CAPTURE: usize = 64 << 20;

/// Where output goes. Either call may fail with [`Interrupted`].
pub trait Console {
    fn write(&mut self, text: &[u8]) -> Result<()>;
    /// Called often during slow work: the moment to send what is waiting, or a sign of life.
    fn tick(&mut self) -> Result<()>;
}

/// Ends the whole request, even under a command that otherwise carries on after errors.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Interrupted(pub String);

pub struct Context<'a> {
    pub monitor: &'a mut Monitor,
    pub target: &'a mut dyn Target,
    console: &'a mut dyn Console,
    /// While there are any, output goes to the last.
    captures: Vec<Vec<u8>>,
    /// The selections of `thread apply` and `frame apply`.
    pub thread: Option<Thread>,
    pub frame: Option<Frame>,
    pub calls: Calls,
    /// What the next request may repeat, if that is not this request's own line.
    pub repeatable: Option<Option<String>>,
    /// Kept, so that a command for each of a thousand threads reads the memory map once.
    pub program: Option<(i32, Rc<Program>)>,
}

impl<'a> Context<'a> {
    pub fn new(
        monitor: &'a mut Monitor,
        target: &'a mut dyn Target,
        console: &'a mut dyn Console,
    ) -> Context<'a> {
        let (captures, thread, frame, calls, repeatable, program) = Default::default();
        Context { monitor, target, console, captures, thread, frame, calls, repeatable, program }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let held: usize = self.captures.iter().map(Vec::len).sum();
        let Some(capture) = self.captures.last_mut() else { return self.console.write(bytes) };
        ensure!(
            held + bytes.len() <= MAX_CAPTURE,
            Interrupted(format!("A nested command made over {} MiB of output.", MAX_CAPTURE >> 20))
        );
        capture.extend_from_slice(bytes);
        Ok(())
    }

    /// Prints a line.
    pub fn say(&mut self, line: impl AsRef<str>) -> Result<()> {
        self.write(&encode(line.as_ref()))?;
        self.write(b"\n")
    }

    pub fn tick(&mut self) -> Result<()> {
        self.console.tick()
    }

    /// For work of the target's that shows how far it has got, which no command captures.
    pub fn target_and_console(&mut self) -> (&mut dyn Target, &mut dyn Console) {
        (self.target, self.console)
    }

    /// For work that cannot stop halfway. An interruption shows again at the next output.
    pub fn progress(&mut self) -> impl FnMut() {
        || drop(self.console.tick())
    }

    /// Returns the output of `work` instead of showing it.
    pub fn capture(&mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> (Vec<u8>, Result<()>) {
        self.captures.push(Vec::new());
        let result = work(self);
        (self.captures.pop().unwrap_or_default(), result)
    }

    /// `line`, or the previous request's line if it is empty.
    pub fn line_or_previous(&mut self, line: &str) -> Result<String> {
        if !line.is_empty() {
            return Ok(line.into());
        }
        self.repeatable = Some(self.monitor.previous.clone());
        self.monitor.previous.clone().context("There is no previous command to repeat.")
    }

    pub fn thread(&self) -> Result<Thread> {
        self.thread
            .or_else(|| self.target.current_thread())
            .context("No program is being debugged.")
    }

    pub fn stopped_thread(&self) -> Result<Thread> {
        let thread = self.thread()?;
        ensure!(thread.is_stopped, "Thread {} is running.", thread.tid);
        Ok(thread)
    }

    pub fn program(&mut self) -> Result<Rc<Program>> {
        let thread = self.thread()?;
        let (pid, tid) = (thread.pid, self.target.memory_holder(thread));
        if let Some((_, program)) = self.program.as_ref().filter(|(known, _)| *known == pid) {
            return Ok(program.clone());
        }
        let program = Rc::new(self.monitor.symbols.program(pid, tid)?);
        self.program = Some((pid, program.clone()));
        Ok(program)
    }
}

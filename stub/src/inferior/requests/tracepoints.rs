//! Putting an experiment's tracepoints into the program.

use crate::inferior::points::Ground;
use crate::inferior::points::trace::Status;
use crate::inferior::{Engine, Error, Pid, Result};

pub(crate) struct Tracepoints<'a> {
    pub(super) engine: &'a mut Engine,
}

impl Tracepoints<'_> {
    /// Ends any experiment, and forgets its tracepoints, variables and frames.
    pub(crate) fn reset(&mut self) {
        self.engine.tracer.stop(Status::NotRun);
        self.engine.disarm_spent_tracepoints();
        self.engine.tracer.reset();
    }

    pub(crate) fn start(&mut self, pid: Pid) -> Result<()> {
        self.engine.tracer.stop(Status::Stopped);
        self.engine.disarm_spent_tracepoints();
        self.engine.tracer.start(pid);
        let armed = (0..self.engine.tracer.tracepoints.len()).try_for_each(|it| self.arm(it));
        armed.inspect_err(|_| self.engine.tracer.stop(Status::NotRun))
    }

    /// Puts a tracepoint in the program or takes it out, as it is enabled, if an experiment is running.
    pub(crate) fn arm(&mut self, index: usize) -> Result<()> {
        let Status::Running(pid) = self.engine.tracer.status else { return Ok(()) };
        let (address, edit) = self.engine.tracer.arming(index);
        if self.engine.spaces.of_mut(pid)?.ground(&self.engine.tracees, pid, address)?
            != Ground::Code
        {
            return Err(Error::Refused("a tracepoint must be in the program's own code"));
        }
        self.engine.edit_site(pid, address, edit)
    }
}

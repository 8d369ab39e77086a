//! Running a trace experiment: arming tracepoints, and collecting when they are hit.

use ferrule_arch::RegisterError;
use ferrule_protocol::agent::{Host, Program};
use ferrule_protocol::request::trace::Collect;

use super::{Frame, Status, now};
use crate::inferior::evaluate::Evaluation;
use crate::inferior::{Engine, Error, Pid, Result, Tid};

impl Engine {
    /// Ends any experiment, and forgets its tracepoints, variables and frames.
    pub(crate) fn reset_tracing(&mut self) {
        self.stop_tracing(Status::NotRun);
        self.disarm_spent_tracepoints();
        let tracer = &mut self.tracer;
        tracer.tracepoints.clear();
        tracer.variables.clear();
        tracer.read_only.clear();
        tracer.buffer.clear();
        tracer.status = Status::NotRun;
    }

    pub(crate) fn start_tracing(&mut self, pid: Pid) -> Result<()> {
        self.stop_tracing(Status::Stopped);
        self.disarm_spent_tracepoints();
        let tracer = &mut self.tracer;
        tracer.buffer.clear();
        tracer.variables.values_mut().for_each(|variable| variable.value = variable.initial);
        tracer
            .tracepoints
            .iter_mut()
            .for_each(|tracepoint| (tracepoint.hits, tracepoint.usage) = (0, 0));
        (tracer.status, tracer.started_at, tracer.stopped_at) = (Status::Running(pid), now(), 0);
        let armed = (0..tracer.tracepoints.len()).try_for_each(|index| self.arm_tracepoint(index));
        armed.inspect_err(|_| self.stop_tracing(Status::NotRun))
    }

    /// Puts a tracepoint in the program or takes it out, as it is enabled, if an experiment is running.
    pub(crate) fn arm_tracepoint(&mut self, index: usize) -> Result<()> {
        let Status::Running(pid) = self.tracer.status else { return Ok(()) };
        let definition = &self.tracer.tracepoints[index].definition;
        let enabled = definition.enabled;
        self.edit_site(pid, definition.location.address, |site| {
            site.tracepoints.retain(|&other| other != index);
            site.tracepoints.extend(enabled.then_some(index));
        })
    }

    pub(crate) fn stop_tracing(&mut self, reason: Status) {
        let Status::Running(pid) = self.tracer.status else { return };
        (self.tracer.status, self.tracer.stopped_at) = (reason, now());
        self.threads.values_mut().for_each(|thread| thread.trace_steps.clear());
        // The sites go at the next `advance`: removing a jump has to wait for other threads.
        self.spent_tracing = Some(pid);
    }

    /// Takes the tracepoints of an experiment that has ended out of the program.
    pub(in crate::inferior) fn disarm_spent_tracepoints(&mut self) {
        if let Some(pid) = self.spent_tracing.take() {
            // It fails only if the process has gone.
            let _ = self.edit_sites(pid, |site| site.tracepoints.clear());
        }
    }

    /// Whether an experiment in this process is to go on without a client.
    pub(crate) fn traces_unattended(&self, pid: Pid) -> bool {
        self.tracer.outlives_client && self.tracer.status == Status::Running(pid)
    }

    pub(in crate::inferior) fn client_left_tracing(&mut self) {
        if !self.tracer.outlives_client {
            self.stop_tracing(Status::Disconnected);
        }
        self.disarm_spent_tracepoints();
    }

    /// Collects for each tracepoint at `address` whose condition holds, and says whether any did.
    pub(in crate::inferior) fn collect_tracepoints(
        &mut self,
        tid: Tid,
        address: u64,
    ) -> Result<bool> {
        let site = self.space(self.thread(tid)?.pid)?.sites.get(&address);
        let mut collected = false;
        for index in site.map(|site| site.tracepoints.clone()).unwrap_or_default() {
            let running = matches!(self.tracer.status, Status::Running(_));
            let Some(tracepoint) = self.tracer.tracepoints.get(index).filter(|_| running) else {
                break;
            };
            let (condition, actions) = (tracepoint.condition.clone(), tracepoint.actions.clone());
            let steps = tracepoint.definition.steps;
            match self.judge(tid, condition.as_slice()) {
                Ok(false) => continue,
                Ok(true) => {
                    self.tracer.tracepoints[index].hits += 1;
                    self.thread_mut(tid)?.trace_steps.extend((steps > 0).then_some((index, steps)));
                    self.collect_frame(tid, index, address, &actions, steps == 0);
                }
                Err(error) => self.fail_tracing(index, error.to_string()),
            }
            collected = true;
        }
        Ok(collected)
    }

    /// Collects for the tracepoints whose `while-stepping` the thread is in.
    pub(in crate::inferior) fn collect_step(&mut self, tid: Tid) -> Result<()> {
        let pc = self.pc(tid)?;
        let steps = &mut self.thread_mut(tid)?.trace_steps;
        steps.iter_mut().for_each(|(_, left)| *left -= 1);
        let due = steps.clone();
        steps.retain(|&(_, left)| left > 0);
        for (index, left) in due {
            if matches!(self.tracer.status, Status::Running(_)) {
                let actions = self.tracer.tracepoints[index].step_actions.clone();
                self.collect_frame(tid, index, pc, &actions, left == 0);
            }
        }
        Ok(())
    }

    /// `last` marks the final frame of one hit, after which the pass count applies.
    fn collect_frame(
        &mut self,
        tid: Tid,
        index: usize,
        pc: u64,
        actions: &[Collect<Program>],
        last: bool,
    ) {
        let number = self.tracer.tracepoints[index].definition.location.number;
        let mut frame = Frame::new(number, pc);
        let outcome = actions.iter().try_for_each(|action| self.collect(tid, action, &mut frame));
        let tracepoint = &mut self.tracer.tracepoints[index];
        tracepoint.usage += frame.size() as u64;
        let passed = last && (1..=tracepoint.hits).contains(&tracepoint.definition.pass_count);
        if let Err(reason) = outcome {
            self.fail_tracing(index, reason);
        } else if !self.tracer.buffer.push(frame) {
            self.stop_tracing(Status::BufferFull);
        } else if passed {
            self.stop_tracing(Status::PassCount(number));
        }
    }

    fn collect(
        &mut self,
        tid: Tid,
        action: &Collect<Program>,
        frame: &mut Frame,
    ) -> std::result::Result<(), String> {
        match *action {
            Collect::Registers(_) if frame.registers.is_some() => {}
            // All of them, whatever the mask: gdb's trace files have no place for a part.
            Collect::Registers(_) => {
                let all = self
                    .layout(tid)
                    .and_then(|layout| self.read_registers(tid, layout.registers().len()));
                frame.add_registers(all.map_err(|error| error.to_string())?);
            }
            Collect::Memory { base, offset, length } => {
                let mut host = Evaluation { engine: self, tid, frame: Some(frame) };
                let base = base.map_or(Some(0), |number| host.register(number));
                let base = base.ok_or_else(|| Error::from(RegisterError::Unknown).to_string())?;
                host.collect_memory(base.wrapping_add(offset), length);
            }
            Collect::Expression(ref program) => {
                let mut host = Evaluation { engine: self, tid, frame: Some(frame) };
                program.run(&mut host).map_err(|error| error.to_string())?;
            }
        }
        Ok(())
    }

    fn fail_tracing(&mut self, index: usize, reason: String) {
        let tracepoint = self.tracer.tracepoints[index].definition.location.number;
        self.stop_tracing(Status::Failed { tracepoint, reason });
    }
}

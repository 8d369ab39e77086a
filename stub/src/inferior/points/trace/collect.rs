//! Running a trace experiment: its start and end, and collecting when a tracepoint is hit.

use ferrule_arch::RegisterError;
use ferrule_protocol::agent::{Host, Program};
use ferrule_protocol::request::trace::Collect;

use super::{Frame, Status, Tracer, now};
use crate::inferior::points::{Evaluation, Site, Subject};
use crate::inferior::{Error, Pid, Tid};

impl Tracer {
    /// Forgets the tracepoints, variables and frames of an experiment that has ended.
    pub(in crate::inferior) fn reset(&mut self) {
        self.tracepoints.clear();
        self.variables.clear();
        self.read_only.clear();
        self.definition_bytes = 0;
        self.buffer.clear();
        self.status = Status::NotRun;
    }

    pub(in crate::inferior) fn start(&mut self, pid: Pid) {
        self.buffer.clear();
        self.variables.values_mut().for_each(|variable| variable.value = variable.initial);
        for tracepoint in &mut self.tracepoints {
            (tracepoint.hits, tracepoint.usage) = (0, 0);
        }
        (self.status, self.started_at, self.stopped_at) = (Status::Running(pid), now(), 0);
    }

    pub(crate) fn stop(&mut self, reason: Status) {
        let Status::Running(pid) = self.status else { return };
        (self.status, self.stopped_at) = (reason, now());
        self.stepping.clear();
        // The sites go later: removing a jump has to wait for other threads.
        self.spent = Some(pid);
    }

    /// The process that still has the tracepoints of an experiment that has ended.
    pub(in crate::inferior) fn take_spent(&mut self) -> Option<Pid> {
        self.spent.take()
    }

    /// Whether an experiment in this process is to go on without a client.
    pub(crate) fn runs_unattended(&self, pid: Pid) -> bool {
        self.outlives_client && self.status == Status::Running(pid)
    }

    /// A tracepoint's address, and the edit that puts it in its site or takes it out, as it is enabled.
    pub(in crate::inferior) fn arming(&self, index: usize) -> (u64, impl Fn(&mut Site) + use<>) {
        let tracepoint = &self.tracepoints[index];
        let entry = tracepoint.definition.enabled.then(|| (index, tracepoint.condition.clone()));
        (tracepoint.definition.location.address, move |site: &mut Site| {
            site.tracepoints.remove(&index);
            site.tracepoints.extend(entry.clone());
        })
    }

    /// Whether the thread is in a tracepoint's `while-stepping` phase.
    pub(in crate::inferior) fn is_stepping(&self, tid: Tid) -> bool {
        self.stepping.contains_key(&tid)
    }

    pub(in crate::inferior) fn forget_thread(&mut self, tid: Tid) {
        self.stepping.remove(&tid);
    }

    /// Collects for each of a site's tracepoints whose condition holds, and says whether any did.
    pub(in crate::inferior) fn collect_at(
        &mut self,
        subject: &mut Subject,
        tid: Tid,
        address: u64,
        site: &Site,
    ) -> bool {
        let mut collected = false;
        for (&index, condition) in &site.tracepoints {
            if !matches!(self.status, Status::Running(_)) || index >= self.tracepoints.len() {
                break;
            }
            match Evaluation::new(subject, self).judge(condition.as_slice()) {
                Ok(false) => continue,
                Ok(true) => {
                    let tracepoint = &mut self.tracepoints[index];
                    let (actions, steps) =
                        (tracepoint.actions.clone(), tracepoint.definition.steps);
                    tracepoint.hits += 1;
                    if steps > 0 {
                        self.stepping.entry(tid).or_default().push((index, steps));
                    }
                    self.collect_frame(subject, index, address, &actions, steps == 0);
                }
                Err(error) => self.fail(index, error.to_string()),
            }
            collected = true;
        }
        collected
    }

    /// Collects for the tracepoints whose `while-stepping` the thread is in.
    pub(in crate::inferior) fn collect_step(&mut self, subject: &mut Subject, tid: Tid, pc: u64) {
        for (index, steps) in self.stepping.remove(&tid).unwrap_or_default() {
            if !matches!(self.status, Status::Running(_)) {
                break;
            }
            if steps > 1 {
                self.stepping.entry(tid).or_default().push((index, steps - 1));
            }
            let actions = self.tracepoints[index].step_actions.clone();
            self.collect_frame(subject, index, pc, &actions, steps == 1);
        }
    }

    /// `last` marks the final frame of one hit, after which the pass count applies.
    fn collect_frame(
        &mut self,
        subject: &mut Subject,
        index: usize,
        pc: u64,
        actions: &[Collect<Program>],
        last: bool,
    ) {
        let number = self.tracepoints[index].definition.location.number;
        let mut frame = Frame::new(number, pc);
        let outcome =
            actions.iter().try_for_each(|action| self.collect(subject, action, &mut frame));
        let tracepoint = &mut self.tracepoints[index];
        tracepoint.usage += frame.size() as u64;
        let passed = last && (1..=tracepoint.hits).contains(&tracepoint.definition.pass_count);
        if let Err(reason) = outcome {
            self.fail(index, reason);
        } else if !self.buffer.push(&frame) {
            self.stop(Status::BufferFull);
        } else if passed {
            self.stop(Status::PassCount(number));
        }
    }

    fn collect(
        &mut self,
        subject: &mut Subject,
        action: &Collect<Program>,
        frame: &mut Frame,
    ) -> Result<(), String> {
        match *action {
            Collect::Registers(_) if frame.registers().is_some() => {}
            // All of them, whatever the mask: gdb's trace files have no place for a part.
            Collect::Registers(_) => {
                let layout = subject.layout;
                let all = subject.registers.read_first(layout, layout.registers().len());
                frame.add_registers(&all.map_err(|error| error.to_string())?);
            }
            Collect::Memory { base, offset, length } => {
                let mut host = Evaluation::new(subject, self).collecting_into(frame);
                let base = base.map_or(Some(0), |number| host.register(number));
                let base = base.ok_or_else(|| Error::from(RegisterError::Unknown).to_string())?;
                host.collect_memory(base.wrapping_add(offset), length);
            }
            Collect::Expression(ref program) => {
                let mut host = Evaluation::new(subject, self).collecting_into(frame);
                program.run(&mut host).map_err(|error| error.to_string())?;
            }
        }
        Ok(())
    }

    fn fail(&mut self, index: usize, reason: String) {
        let tracepoint = self.tracepoints[index].definition.location.number;
        self.stop(Status::Failed { tracepoint, reason });
    }
}

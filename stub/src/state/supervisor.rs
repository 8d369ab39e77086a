//! `--run`: the program runs with no client, and is held only when a signal is about to kill it.

use nix::sys::signal::{self, kill};

use crate::inferior::{Engine, Event, Exit, Order, Pid, Report, Signal, SignalSet, Tid};
use crate::logging::say;
use crate::monitor::Monitor;
use crate::stacks;

pub(crate) struct Supervisor {
    program: Pid,
    status: Option<u8>,
    /// Signals that the program is meant to die of.
    spared: Vec<Signal>,
    /// A trap instruction does not recur as a fault does, so its signal has to be passed on.
    trapped: Option<Tid>,
    /// Whether a client can still come.
    is_reachable: bool,
}

impl Supervisor {
    pub(crate) fn start(engine: &mut Engine, program: Pid) -> Supervisor {
        let mut supervisor = Supervisor {
            program,
            status: None,
            spared: Vec::new(),
            trapped: None,
            is_reachable: true,
        };
        supervisor.let_run(engine);
        supervisor
    }

    pub(crate) fn runs(&self, pid: Pid) -> bool {
        self.program == pid
    }

    /// As a shell would give it.
    pub(crate) fn exit_status(&self) -> Option<u8> {
        self.status
    }

    /// Whether a crash or a departed client has left threads stopped.
    pub(crate) fn is_holding(&self, engine: &Engine) -> bool {
        engine.threads_of(self.program).any(|tid| !engine.is_resumed(tid))
    }

    /// A program that was about to die does so now.
    pub(crate) fn let_run(&mut self, engine: &mut Engine) {
        for tid in engine.threads_of(self.program).collect::<Vec<_>>() {
            if let Some(Event::Signal(signal)) = engine.last_report(tid).map(|report| report.event)
                && engine.interest.would_die_of(tid, signal)
            {
                self.spare(signal);
            }
        }
        // These fail only if the program has gone, which is then reported.
        if let Some(tid) = self.trapped.take() {
            self.spare(Signal::TRAP);
            let _ = engine.order(tid, Order::Continue, Some(Signal::TRAP));
        }
        let _ = engine.run_unattended(self.program);
        self.watch(engine);
    }

    /// No client can come any more, so a crash is only shown.
    pub(crate) fn stop_holding(&mut self, engine: &mut Engine) {
        self.is_reachable = false;
        self.let_run(engine);
    }

    /// Passes on a signal that was sent to the stub, which stands where the program would.
    /// Says whether it did: an attached program has a parent of its own.
    pub(crate) fn forward(&mut self, engine: &mut Engine, signal: signal::Signal) -> bool {
        let is_ours = engine.process(self.program).was_attached().is_ok_and(|attached| !attached);
        if !is_ours || engine.interest.has_client() {
            return false;
        }
        Signal::new(signal as i32).into_iter().for_each(|signal| self.spare(signal));
        self.let_run(engine);
        // The program is the stub's child, so its pid cannot have been reused.
        let _ = kill(nix::unistd::Pid::from_raw(self.program.0), signal);
        true
    }

    fn spare(&mut self, signal: Signal) {
        if !self.spared.contains(&signal) {
            self.spared.push(signal);
        }
    }

    fn watch(&self, engine: &mut Engine) {
        engine.interest.supervised = Some(self.program);
        engine.interest.deadly_signals = SignalSet::all_but(self.spared.iter().copied());
    }

    /// What the client does with a trap that it was shown is its own affair.
    pub(super) fn note_client_left(&mut self) {
        self.trapped = None;
    }

    pub(super) fn note_exit(&mut self, report: &Report) {
        match report.event {
            _ if report.pid != self.program => {}
            Event::Exited(Exit::Code(code)) => self.status = Some(code),
            Event::Exited(Exit::Signal(signal)) => self.status = Some(128 + signal.number() as u8),
            _ => {}
        }
    }

    /// If the report is of a deadly signal: stops the program, prints its stacks, and says so.
    pub(super) fn catch(
        &mut self,
        engine: &mut Engine,
        monitor: &mut Monitor,
        report: &Report,
    ) -> bool {
        let Report { pid, tid, .. } = *report;
        let signal = match report.event {
            Event::Signal(signal) => signal,
            Event::ForeignTrap => Signal::TRAP,
            _ => return false,
        };
        if pid != self.program || !engine.interest.would_die_of(tid, signal) {
            return false;
        }
        engine.welcome_client();
        engine.halt_all();
        engine.hold_all();
        self.trapped = Some(tid).filter(|_| report.event == Event::ForeignTrap);
        let name = signal::Signal::try_from(signal.number());
        let name = name.map_or(format!("signal {}", signal.number()), |name| name.to_string());
        say!("Process {pid} is about to die of {name} in thread {}.", tid.0);
        let (symbols, with_lines, max_frames) = monitor.unwinding();
        let options = stacks::Options { with_lines, max_frames };
        match stacks::of_stopped(engine, tid, symbols, options) {
            Ok(report) => say!("{}", report.text()),
            Err(error) => say!("Cannot show its stacks: {error:#}"),
        }
        match self.is_reachable {
            true => say!("Holding it for a client."),
            false => self.let_run(engine),
        }
        true
    }
}

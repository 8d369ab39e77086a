//! One traced thread, as the kernel shows it.

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::native::instructions::MAX_LENGTH;
use ferrule_arch::native::registers::SHOWS_INTERRUPTED_CALLS;
use ferrule_arch::native::trap_flag::Step;
use ferrule_arch::{General, Watch};
use nix::sys::ptrace::{interrupt, read_user, write_user};
use tracing::debug;

use super::progress::{Passage, Progress};
use super::signals::Signals;
use super::sleep::{Activity, Syscall};
use super::{Registers, SignalInfo, faces_syscall, write_debug_registers};
use crate::host::process::Status;
use crate::inferior::space::{Memory, Scribe};
use crate::inferior::{Error, Pid, Result, Signal, SignalSet, Tid};
use crate::sys::ptrace::{self, Restart};

/// The kinds of ptrace stop, which differ in what the kernel lets us do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// About to take a signal. Only here can one be delivered with its own siginfo.
    Signal,
    /// Between two instructions, for no signal.
    Plain,
    /// As `Plain`, while the process is in a job-control stop.
    Group,
    SyscallEntry,
    SyscallExit,
    /// Inside fork, clone or exec.
    InSyscall,
    /// Inside vfork, about to wait for the child.
    Vfork,
}

impl Stop {
    /// The stop that `PTRACE_INTERRUPT` leads to, given the signal of any job-control stop.
    pub(crate) fn after_interrupt(job_signal: Option<Signal>) -> Self {
        if job_signal.is_some() { Self::Group } else { Self::Plain }
    }

    /// Whether the system call has yet to return.
    pub(crate) fn is_within_syscall(self) -> bool {
        matches!(self, Self::SyscallEntry | Self::InSyscall | Self::Vfork)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Running,
    /// Running, and asked to stop.
    Stopping,
    /// It has not stopped in time, so it sleeps in the kernel. It will stop before its next instruction.
    Overdue,
    Stopped(Stop),
    /// Past its last instruction, and not yet reaped.
    Exiting,
}

/// How a thread last left a stop.
#[derive(Clone, Copy, Debug)]
struct Departure {
    from: Stop,
    how: Restart,
}

/// A breakpoint that the thread has reached and been judged at, and has yet to get past.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Visit {
    pub(crate) address: u64,
    /// The client has seen the thread here, so it steps over its own breakpoint by itself.
    pub(crate) seen: bool,
    /// The displaced copy of the instruction trapped or faulted: run the real one.
    pub(crate) in_place: bool,
}

impl Visit {
    pub(crate) fn at(address: u64) -> Self {
        Self { address, seen: false, in_place: false }
    }
}

pub(crate) struct Thread {
    tid: Tid,
    pid: Pid,
    state: State,
    departure: Departure,
    /// The siginfo of the present stop, if it is for a signal.
    info: Option<SignalInfo>,
    signals: Signals,
    registers: Registers,
    /// What its debug registers hold. `None` until the stub first writes them.
    debug: Option<DebugRegisters>,
    pub(super) progress: Progress,
    /// The single step that it was last restarted for, until that has been mended.
    step: Option<Step>,
    /// It came to a system call's entry after it was asked to stop, so that request may break the call.
    interrupt_lingers: bool,
    /// The program's own signal mask, while another is in force. The next stop brings it back.
    true_mask: Option<u64>,
    visit: Option<Visit>,
}

impl Thread {
    pub(super) fn new(pid: Pid, tid: Tid) -> Self {
        Self {
            tid,
            pid,
            state: State::Stopping,
            departure: Departure { from: Stop::Plain, how: Restart::Continue },
            info: None,
            signals: Signals::default(),
            registers: Registers::new(tid),
            debug: None,
            progress: Progress::default(),
            step: None,
            interrupt_lingers: false,
            true_mask: None,
            visit: None,
        }
    }

    /// Takes over from the thread that called exec, and has thereby become this one.
    pub(crate) fn succeed(&mut self, caller: Self) {
        (self.progress, self.signals) = (caller.progress, caller.signals);
        self.signals.take_undecided();
    }

    pub(crate) fn tid(&self) -> Tid {
        self.tid
    }

    pub(crate) fn pid(&self) -> Pid {
        self.pid
    }

    pub(crate) fn is_live(&self) -> bool {
        self.state != State::Exiting
    }

    pub(crate) fn stop(&self) -> Option<Stop> {
        if let State::Stopped(stop) = self.state { Some(stop) } else { None }
    }

    /// Whether it is stopped in a system call that has yet to return.
    pub(crate) fn is_within_syscall(&self) -> bool {
        self.stop().is_some_and(Stop::is_within_syscall)
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.state, State::Running | State::Stopping | State::Overdue)
    }

    /// Whether it has been asked to stop, and has yet to.
    pub(crate) fn is_stopping(&self) -> bool {
        matches!(self.state, State::Stopping | State::Overdue)
    }

    /// Whether it is worth waiting for.
    pub(crate) fn is_expected_to_stop(&self) -> bool {
        self.is_running() && self.state != State::Overdue && !self.awaits_vfork_child()
    }

    pub(crate) fn note_overdue(&mut self) {
        if self.state == State::Stopping {
            self.state = State::Overdue;
        }
    }

    /// Whether it has something of the stub's that only the stub can take away, or is owed a signal.
    pub(crate) fn bears_traces(&self) -> bool {
        self.debug.as_ref().is_some_and(|installed| !installed.is_empty())
            || self.was_stepped()
            || self.true_mask.is_some()
            || self.next_signal().is_some()
    }

    /// Whether it sleeps in vfork, where nothing but the child's exec or exit can wake it.
    pub(crate) fn awaits_vfork_child(&self) -> bool {
        self.is_running() && self.departure.from == Stop::Vfork
    }

    /// Whether a child that it has made with vfork may still run in its memory.
    pub(crate) fn is_in_vfork(&self) -> bool {
        self.awaits_vfork_child() || self.stop() == Some(Stop::Vfork)
    }

    /// Whether it may execute an instruction before its next stop.
    pub(crate) fn may_run_code(&self) -> bool {
        let Departure { from, how } = self.departure;
        let stops_first = from.is_within_syscall() && how != Restart::Continue;
        self.is_expected_to_stop() && !stops_first
    }

    /// Whether it may execute instructions, and has not been asked to stop.
    pub(crate) fn runs_freely(&self) -> bool {
        self.may_run_code() && !self.is_stopping()
    }

    /// Whether it last left a stop by a single step.
    pub(crate) fn was_stepped(&self) -> bool {
        self.departure.how == Restart::Step
    }

    pub(crate) fn info(&self) -> Option<SignalInfo> {
        self.info
    }

    pub(crate) fn set_info(&mut self, info: Option<SignalInfo>) {
        self.info = info;
    }

    /// The siginfo of the present stop, if that is for a signal that would be lost unless delivered.
    pub(crate) fn outside_signal(&self) -> Option<SignalInfo> {
        self.info.filter(SignalInfo::comes_once)
    }

    pub(crate) fn visit(&self) -> Option<Visit> {
        self.visit
    }

    pub(crate) fn set_visit(&mut self, visit: Option<Visit>) {
        self.visit = visit;
    }

    /// Notes whether the client has seen the thread at its breakpoint.
    pub(crate) fn set_seen(&mut self, seen: bool) {
        self.visit.iter_mut().for_each(|visit| visit.seen = seen);
    }

    pub(crate) fn registers(&mut self) -> Result<&mut Registers> {
        if self.is_running() { Err(Error::Running) } else { Ok(&mut self.registers) }
    }

    pub(crate) fn general(&mut self) -> Result<General> {
        self.registers()?.general()
    }

    pub(crate) fn pc(&mut self) -> Result<u64> {
        Ok(self.general()?.pc())
    }

    pub(crate) fn signals(&mut self) -> &mut Signals {
        &mut self.signals
    }

    /// The signal that the program gets first when the thread next runs.
    pub(crate) fn next_signal(&self) -> Option<Signal> {
        self.signals.next()
    }

    /// Gives the program `signal` when the thread next runs, with the present stop's siginfo if it fits.
    pub(crate) fn deliver(&mut self, signal: Signal) {
        self.signals.push(signal, self.info.filter(|info| info.signal() == Some(signal)));
    }

    /// Hands the signals that are due to the kernel, and returns the one to restart with.
    pub(crate) fn dispatch_signals(&mut self) -> Result<Option<Signal>> {
        self.signals.dispatch(self.pid, self.tid, self.stop() == Some(Stop::Signal))
    }

    /// The system call that it was last seen to enter, until it is back in its own code.
    pub(crate) fn syscall(&self) -> Option<Syscall> {
        self.progress.current()
    }

    /// Whether it must enter an interrupted system call again before it takes a signal.
    pub(crate) fn must_replay(&mut self) -> Result<bool> {
        Ok(self.progress.replay().is_some() && self.progress.replay() == Some(self.pc()?))
    }

    /// Whether the instruction at `pc` is a system call that was entered once and undone.
    pub(crate) fn reenters_at(&mut self, pc: u64) -> bool {
        self.progress.reenters_at(pc)
    }

    pub(crate) fn interrupt_lingers(&self) -> bool {
        self.interrupt_lingers
    }

    /// Has a system call made again if it has failed with EINTR only because the thread is traced.
    pub(crate) fn mend_syscall(&mut self, memory: &Memory) -> Result<()> {
        const EINTR: i64 = -4;
        let mut general = self.general()?;
        let (number, arguments) = general.syscall();
        let ended = Syscall { number, arguments };
        let seen = self.progress.current().filter(|call| call.may_have_become(&ended));
        let Some(call) = SHOWS_INTERRUPTED_CALLS.then_some(ended).or(seen) else {
            return Ok(());
        };
        if general.syscall_result() != EINTR
            || general.is_32_bit() != memory.abi().is_32_bit()
            || !call.may_be_repeated(memory, self.progress.has_just_begun())
        {
            return Ok(());
        }
        if self.stop() == Some(Stop::SyscallExit) || !general.restart_unless_handled() {
            general.repeat_syscall(number, call.arguments[0]);
            if !general.instruction_set().starts_with_syscall(&memory.read_some(general.pc(), 4)) {
                return Ok(());
            }
            self.progress.replay_at(general.pc());
            self.visit = Some(Visit::at(general.pc()));
        }
        self.registers.set_general(&general)
    }

    /// Takes the trap flag of the last single step out of the program's sight.
    pub(crate) fn mend_step(&mut self, memory: &Memory) -> Result<()> {
        let Some(step) = self.step.take() else { return Ok(()) };
        let before = self.general()?;
        let mut general = before.clone();
        if let Some((address, bit)) = step.end(&mut general) {
            let [byte] = memory.array(address)?;
            memory.write_raw(address, &[byte & !bit])?;
        }
        if general == before { Ok(()) } else { self.registers.set_general(&general) }
    }

    /// Lets `signal` through until the next stop: if an instruction raises a signal that is blocked,
    /// the kernel resets its handler. The thread must stop before any system call or handler.
    pub(crate) fn unblock_until_stop(&mut self, signal: Signal) -> Result<()> {
        let mask = ptrace::signal_mask(self.tid.0)?;
        // After `sigsuspend` and its kin the mask in force is another, which setting this would end.
        if SignalSet(mask).contains(signal) && Status::of(self.tid.0).mask("SigBlk") == mask {
            self.mask_until_stop(|mask| mask & !signal.bit())?;
        }
        Ok(())
    }

    /// Puts another signal mask in force until the thread's next stop.
    pub(crate) fn mask_until_stop(&mut self, change: impl FnOnce(u64) -> u64) -> Result<()> {
        let mask = ptrace::signal_mask(self.tid.0)?;
        let wanted = change(mask);
        if wanted != mask {
            ptrace::set_signal_mask(self.tid.0, wanted)?;
            self.true_mask.get_or_insert(mask);
        }
        Ok(())
    }

    pub(super) fn restore_mask(&mut self) {
        if let Some(mask) = self.true_mask.take() {
            // It fails only if the thread has been killed.
            let _ = ptrace::set_signal_mask(self.tid.0, mask);
        }
    }

    /// Asks it to stop if it is running, with no signal that the program could see.
    pub(crate) fn request_stop(&mut self) {
        if self.state == State::Running {
            self.request_stop_in(Activity::before_stop(self.tid));
        }
    }

    /// As [`Self::request_stop`], for a thread that has just been seen doing this.
    pub(crate) fn request_stop_in(&mut self, activity: Option<Activity>) {
        if self.state == State::Running {
            self.note_activity(activity);
            // If it fails the thread is dying, and its status is on the way all the same.
            let _ = interrupt(self.tid.nix());
            self.state = State::Stopping;
        }
    }

    /// Notes what it was doing as it was asked to stop.
    pub(crate) fn note_activity(&mut self, activity: Option<Activity>) {
        match activity {
            Some(Activity::Asleep(call, _)) => self.progress.note_asleep(call),
            Some(_) => self.progress.note_running(),
            None => {}
        }
    }

    pub(crate) fn note_stop(&mut self, stop: Stop) {
        self.state = State::Stopped(stop);
        self.registers.clear();
        self.restore_mask();
        self.interrupt_lingers = false;
    }

    /// Records a signal-delivery stop.
    pub(crate) fn note_signal(&mut self) -> Result<SignalInfo> {
        self.note_stop(Stop::Signal);
        let info = *self.info.insert(SignalInfo::of(self.tid)?);
        if info.is_trap() && info.code() == nix::libc::SIGTRAP {
            // A step into a handler only looks like a signal: none can be delivered from here.
            self.state = State::Stopped(Stop::Plain);
        }
        Ok(info)
    }

    /// Records a system-call stop.
    pub(crate) fn note_syscall(&mut self) -> Result<Passage> {
        let (leaving, was_asked) = (self.departure.from.is_within_syscall(), self.is_stopping());
        self.note_stop(if leaving { Stop::SyscallExit } else { Stop::SyscallEntry });
        self.interrupt_lingers = was_asked && !leaving;
        let (number, arguments) = self.general()?.syscall();
        Ok(match leaving {
            // sigreturn and exec replace the registers, so the number is remembered from the entry.
            true => Passage::Exit(self.progress.current().map_or(number, |call| call.number)),
            false => self.progress.enter(Syscall { number, arguments }),
        })
    }

    pub(crate) fn note_exit(&mut self) {
        self.state = State::Exiting;
    }

    /// Lets a thread that was interrupted with a trap or fault in its queue stop for that instead.
    pub(crate) fn take_queued_fault(&mut self) -> Result<()> {
        self.state = State::Stopping;
        Ok(ptrace::restart(self.tid.0, Restart::Continue, 0)?)
    }

    /// Takes the thread out of its stop.
    pub(super) fn restart(
        &mut self,
        how: Restart,
        signal: Option<Signal>,
        memory: &mut Memory,
    ) -> Result<()> {
        let from = self.stop().ok_or(Error::Running)?;
        self.step = None;
        if how == Restart::Step {
            memory.scribe().record_thread_state();
            let general = self.general()?;
            self.step = Step::begin(&general, || memory.read_some(general.pc(), MAX_LENGTH));
            // A system call or a handler would see the other mask.
            if signal.is_none() && !from.is_within_syscall() && !faces_syscall(self, memory)? {
                self.unblock_until_stop(Signal::TRAP)?;
            }
        }
        if !from.is_within_syscall() {
            self.progress.leave();
        }
        self.departure = Departure { from, how };
        // Even if the call fails the thread has left its stop: it was killed.
        self.state = State::Running;
        (self.visit, self.info) = (None, None);
        let signal = signal.map_or(0, Signal::number);
        debug!("thread {}: {how:?} with signal {signal}", self.tid.0);
        Ok(ptrace::restart(self.tid.0, how, signal)?)
    }

    /// Brings the stopped thread's debug registers to `wanted`.
    pub(crate) fn install_debug_registers(
        &mut self,
        wanted: &DebugRegisters,
        scribe: &mut Scribe,
    ) -> Result<()> {
        if self.debug.as_ref().map_or(wanted.is_empty(), |installed| installed == wanted) {
            return Ok(());
        }
        let mut wanted = wanted.clone();
        if !wanted.is_empty() {
            scribe.record_thread_state();
        }
        let written = write_debug_registers(self.tid, &wanted, self.debug.as_ref());
        if written.is_err() {
            // Half of the writes may have taken effect, so start again from nothing.
            wanted.clear();
            let _ = write_debug_registers(self.tid, &wanted, None);
        }
        self.debug = Some(wanted);
        Ok(written?)
    }

    pub(crate) fn clear_debug_registers(&mut self) -> Result<()> {
        if let Some(installed) = self.debug.as_mut().filter(|installed| !installed.is_empty()) {
            let mut none = installed.clone();
            none.clear();
            write_debug_registers(self.tid, &none, Some(installed))?;
            *installed = none;
        }
        Ok(())
    }

    /// The watches that caused this SIGTRAP, each with an address inside it.
    pub(crate) fn fired_debug_registers(&mut self, info: &SignalInfo) -> Result<Vec<(Watch, u64)>> {
        if self.debug.as_ref().is_none_or(DebugRegisters::is_empty) {
            return Ok(Vec::new());
        }
        let mut status = 0;
        if let Some(offset) = DebugRegisters::STATUS_OFFSET {
            status = read_user(self.tid.nix(), offset as _)? as u64;
            write_user(self.tid.nix(), offset as _, 0)?;
        }
        let pc = self.pc()?;
        let debug = self.debug.iter();
        Ok(debug.flat_map(|debug| debug.hits(status, info.code(), info.address(), pc)).collect())
    }
}

//! The loan: the only way in which the stub runs a thread for its own ends.
//!
//! A system call leaves no trace. A hidden step leaves only the instruction's own effects, and the
//! stop that ends it is left for the loop to explain.

use ferrule_arch::General;
use ferrule_arch::native::registers::SYSCALL_NUMBER_NOTE;
use nix::errno::Errno;
use nix::sys::ptrace::interrupt;

use super::{Origin, Reaper, SignalInfo, Status, Stop, Thread, Visit, has_queued_fault, seccomp};
use crate::inferior::space::Memory;
use crate::inferior::{Error, Result, Signal, SignalSet};
use crate::sys::ptrace::{self, Restart};

/// What a system call made in the thread would overwrite.
struct Saved {
    general: General,
    info: Option<SignalInfo>,
    visit: Option<Visit>,
    /// A signal had interrupted a system call of the program's.
    interrupted: bool,
}

/// Whether a signal may come before a hidden step's instruction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Handlers {
    MayRun,
    /// A handler would return to the breakpoint that is being stepped over.
    Wait,
}

/// A borrowed thread. Dropping the loan gives it back.
pub(crate) struct Loan<'a> {
    thread: &'a mut Thread,
    origin: Origin,
    reaper: &'a mut Reaper,
    memory: &'a mut Memory,
    saved: Option<Saved>,
}

impl<'a> Loan<'a> {
    pub(super) fn new(
        thread: &'a mut Thread,
        origin: Origin,
        reaper: &'a mut Reaper,
        memory: &'a mut Memory,
    ) -> Result<Self> {
        thread.stop().ok_or(Error::Running)?;
        Ok(Self { thread, origin, reaper, memory, saved: None })
    }

    pub(crate) fn memory(&mut self) -> &mut Memory {
        self.memory
    }

    /// Makes a system call in the thread, unless its seccomp filter might object.
    pub(crate) fn call(&mut self, name: &str, arguments: [u64; 6]) -> Result<u64> {
        let (tid, abi) = (self.thread.tid(), self.memory.abi());
        let number = (abi.syscall_number)(name).ok_or(Errno::ENOSYS)?;
        seccomp::check(tid, self.origin)?;
        let at = self.memory.syscall_instruction(tid)?;
        let mut general = self.save()?;
        abi.prepare_syscall(&mut general, at, number, arguments);
        self.thread.registers()?.set_general(&general)?;
        match self.step_call(at + abi.syscall.len() as u64)? {
            errno @ -4095..0 => Err(Error::System(Errno::from_raw(-errno as i32))),
            value => Ok(value as u64),
        }
    }

    /// Moves the thread from a stop inside a system call to one between instructions. A call that
    /// it had only entered is undone, to be made again.
    pub(crate) fn settle(&mut self) -> Result<()> {
        match self.thread.stop().ok_or(Error::Running)? {
            Stop::Signal | Stop::Plain | Stop::Group => Ok(()),
            Stop::Vfork => Err(Error::Running),
            Stop::SyscallExit | Stop::InSyscall => self.leave_kernel(),
            Stop::SyscallEntry => {
                let mut general = self.thread.general()?;
                general.rewind_syscall(general.syscall().0);
                self.thread.registers()?.set_general(&general)?;
                if let Some(note) = SYSCALL_NUMBER_NOTE {
                    ptrace::set_register_set(self.thread.tid().0, note, &(-1_i32).to_ne_bytes())?;
                }
                self.leave_kernel()?;
                self.thread.reentry = Some(general.pc());
                self.thread.set_visit(Some(Visit::at(general.pc())));
                Ok(())
            }
        }
    }

    /// Lets the kernel finish its work for the thread, such as building a signal frame, and no more.
    pub(crate) fn finish_kernel_work(mut self, how: Restart, signal: Option<Signal>) -> Result<()> {
        interrupt(self.thread.tid().nix())?;
        let status = self.run(how, signal)?;
        self.reaper.defer(self.thread.tid(), status);
        Ok(())
    }

    /// Executes one instruction. A system call may block, so it is only entered.
    pub(crate) fn step(mut self, signals: Handlers) -> Result<()> {
        let enters = faces_syscall(self.thread, self.memory)?;
        self.run_code(if enters { Restart::UntilSyscall } else { Restart::Step }, signals)
    }

    /// Runs to a trap that the caller has placed a few instructions on.
    pub(crate) fn run_to_trap(mut self) -> Result<()> {
        self.run_code(Restart::Continue, Handlers::Wait)
    }

    fn run_code(&mut self, how: Restart, signals: Handlers) -> Result<()> {
        let (tid, start) = (self.thread.tid(), self.thread.pc()?);
        loop {
            if signals == Handlers::Wait {
                self.hold_signals()?;
            }
            let status = self.run(how, None)?;
            // An interrupt that was asked for as the thread last stopped comes before the instruction.
            if status == Status::Paused(None) && !has_queued_fault(tid) {
                self.thread.note_stop(Stop::Plain);
                if how != Restart::Step || self.thread.pc()? == start {
                    continue;
                }
            }
            self.reaper.defer(tid, status);
            return Ok(());
        }
    }

    /// No handler may run in a borrowed thread. The signals that an instruction raises stay
    /// unblocked, or the kernel would reset the program's handlers for them.
    fn hold_signals(&mut self) -> Result<()> {
        self.thread.mask_until_stop(|_| !SignalSet::FAULTS.0)
    }

    fn run(&mut self, how: Restart, signal: Option<Signal>) -> Result<Status> {
        if how == Restart::Step {
            self.memory.scribe().record_thread_state();
        }
        self.thread.restart(how, signal)?;
        self.reaper.next_of(self.thread.tid())
    }

    /// Gives up on a thread that has stopped for something else, which only the loop can explain.
    fn abandon<T>(&mut self, status: Status) -> Result<T> {
        self.reaper.defer(self.thread.tid(), status);
        Err(Error::Gone)
    }

    fn leave_kernel(&mut self) -> Result<()> {
        let tid = self.thread.tid();
        interrupt(tid.nix())?;
        match self.run(Restart::Continue, None)? {
            Status::Paused(signal) if !has_queued_fault(tid) => {
                self.thread.note_stop(Stop::after_interrupt(signal));
                Ok(())
            }
            status => self.abandon(status),
        }
    }

    /// Saves the thread's state, once, and returns the program's own registers.
    fn save(&mut self) -> Result<General> {
        if let Some(saved) = &self.saved {
            return Ok(saved.general.clone());
        }
        self.settle()?;
        let general = self.thread.general()?;
        let interrupted = self.thread.outside_signal().is_some()
            && !general.restarts_syscall()
            && faces_syscall(self.thread, self.memory)?;
        let (info, visit) = (self.thread.info(), self.thread.visit());
        self.saved = Some(Saved { general: general.clone(), info, visit, interrupted });
        Ok(general)
    }

    /// Steps the prepared call, which ends at `end`, and returns its result.
    fn step_call(&mut self, end: u64) -> Result<i64> {
        loop {
            self.hold_signals()?;
            let signal = match self.run(Restart::Step, None)? {
                Status::Paused(signal) => {
                    self.thread.note_stop(Stop::after_interrupt(signal));
                    continue;
                }
                Status::Signal(signal) => signal,
                death => return self.abandon(death),
            };
            if !self.thread.note_signal()?.is_synchronous() {
                // One of the few signals that are not blocked. It is the program's.
                self.thread.deliver(signal);
                continue;
            }
            let general = self.thread.general()?;
            let done = signal == Signal::TRAP && general.pc() == end;
            return if done { Ok(general.syscall_result()) } else { Err(Errno::EFAULT.into()) };
        }
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        if self.thread.stop().is_none() {
            return;
        }
        self.thread.restore_mask();
        if let Some(Saved { general, info, visit, interrupted }) = self.saved.take() {
            // It fails only if the thread has been killed.
            let _ = self.thread.registers().and_then(|registers| registers.set_general(&general));
            self.thread.set_info(info);
            self.thread.set_visit(visit);
            self.thread.replays_syscall |= interrupted;
        }
    }
}

/// Whether the next thing that the thread executes is a system call.
pub(crate) fn faces_syscall(thread: &mut Thread, memory: &Memory) -> Result<bool> {
    let general = thread.general()?;
    let code = || memory.read_some(general.pc(), 4);
    Ok(general.restarts_syscall() || general.instruction_set().starts_with_syscall(&code()))
}

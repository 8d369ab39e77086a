//! The loan: the only way in which the stub runs a thread for its own ends.
//!
//! A system call leaves no trace. A hidden step leaves only the instruction's own effects, and the
//! stop that ends it is left for the loop to explain.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use ferrule_arch::General;
use ferrule_arch::native::registers::{self, SYSCALL_NUMBER_NOTE};
use nix::errno::Errno;
use nix::libc;
use nix::sys::ptrace::{getevent, interrupt};

use super::bpf::Call;
use super::rseq::Section;
use super::{
    Origin, PATIENCE, Reaper, SignalInfo, Status, Stop, Thread, Visit, fetcher, has_queued_fault,
    seccomp,
};
use crate::host::process;
use crate::inferior::space::Memory;
use crate::inferior::{Error, Result, Signal, SignalSet, Tid};
use crate::logging::say;
use crate::sys::ptrace::{self, Restart};

/// How long a thread may run on its way to a trap that is a few instructions off.
const STRIDE_TIME: Duration = Duration::from_millis(20);

/// The number that makes the kernel skip a call.
const NO_CALL: u64 = u64::MAX;

/// What a system call made in the thread would overwrite.
struct Saved {
    general: General,
    /// Other register sets, by note.
    vectors: Vec<(u32, Vec<u8>)>,
    section: Option<Section>,
    info: Option<SignalInfo>,
    visit: Option<Visit>,
    replay: Option<u64>,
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
    /// Read when first needed.
    status: Option<process::Status>,
    saved: Option<Saved>,
    child: Option<Tid>,
    /// What the stub does while the thread next runs.
    meanwhile: Option<Box<dyn FnOnce() + 'a>>,
}

impl<'a> Loan<'a> {
    pub(super) fn new(
        thread: &'a mut Thread,
        origin: Origin,
        reaper: &'a mut Reaper,
        memory: &'a mut Memory,
    ) -> Result<Self> {
        thread.stop().ok_or(Error::Running)?;
        let (status, saved, child, meanwhile) = Default::default();
        Ok(Self { thread, origin, reaper, memory, status, saved, child, meanwhile })
    }

    pub(crate) fn tid(&self) -> Tid {
        self.thread.tid()
    }

    pub(crate) fn memory(&mut self) -> &mut Memory {
        self.memory
    }

    /// Says why [`Self::call`] would refuse, if it would. The thread is not disturbed.
    pub(crate) fn permits(&mut self, name: &str, arguments: [u64; 6]) -> Result<()> {
        self.vet(name, arguments).map(drop)
    }

    /// Makes a system call in the thread, unless that might harm it.
    pub(crate) fn call(&mut self, name: &str, arguments: [u64; 6]) -> Result<u64> {
        let (number, at) = self.vet(name, arguments)?;
        let mut general = self.save()?;
        self.memory.abi().prepare_syscall(&mut general, at, number, arguments);
        self.thread.registers()?.set_general(&general)?;
        // A step's trap would make the kernel stop ignoring SIGTRAP.
        let ignores_traps = SignalSet(self.status()?.mask("SigIgn")).contains(Signal::TRAP);
        let how =
            if ignores_traps || overshoots_calls() { Restart::UntilSyscall } else { Restart::Step };
        match self.run_call(how, at + self.memory.abi().syscall.len() as u64)? {
            errno @ -4095..0 => Err(Error::System(Errno::from_raw(-errno as i32))),
            value => Ok(value as u64),
        }
    }

    /// Makes a call that creates a task. The task is traced, and its first stop is the caller's to wait for.
    pub(crate) fn spawn(&mut self, name: &str, arguments: [u64; 6]) -> Result<Tid> {
        self.call(name, arguments)?;
        self.child.take().ok_or(Error::Refused("the new task is not traced"))
    }

    /// Has `work` done while the thread next runs, which must leave this thread alone.
    pub(crate) fn overlap(&mut self, work: impl FnOnce() + 'a) {
        self.meanwhile = Some(Box::new(work));
    }

    /// Moves the thread from a stop inside a system call to one between instructions. A call that
    /// it had only entered is undone, to be made again.
    pub(crate) fn settle(&mut self) -> Result<()> {
        match self.thread.stop().ok_or(Error::Running)? {
            Stop::Signal | Stop::Plain | Stop::Group => Ok(()),
            Stop::Vfork => Err(Error::Running),
            Stop::SyscallExit | Stop::InSyscall => self.leave_kernel(),
            Stop::SyscallEntry => {
                self.undo_entry()?;
                let pc = self.thread.pc()?;
                self.thread.progress.expect_reentry(pc);
                self.thread.set_visit(Some(Visit::at(pc)));
                Ok(())
            }
        }
    }

    fn undo_entry(&mut self) -> Result<()> {
        let mut general = self.thread.general()?;
        let (number, [first_argument, ..]) = general.syscall();
        let stand_in = self.stand_in(&general)?;
        match stand_in {
            NO_CALL => general.rewind_syscall(number),
            other => general.replace_syscall(other),
        }
        self.thread.registers()?.set_general(&general)?;
        if let Some(note) = SYSCALL_NUMBER_NOTE {
            ptrace::set_register_set(self.tid().0, note, &(stand_in as i32).to_ne_bytes())?;
        }
        self.leave_kernel()?;
        if stand_in != NO_CALL {
            let mut general = self.thread.general()?;
            general.repeat_syscall(number, first_argument);
            self.thread.registers()?.set_general(&general)?;
        }
        Ok(())
    }

    /// What to make of a call that has been entered. Seccomp judges even a call that is skipped, and
    /// a list of allowed calls kills for that, so there a harmless one is made instead.
    fn stand_in(&mut self, entry: &General) -> Result<u64> {
        let (tid, abi, origin) = (self.tid(), self.memory.abi(), self.origin);
        // A 64-bit program can make 32-bit calls, which have other numbers.
        let start = entry.pc().wrapping_sub(abi.syscall.len() as u64);
        let is_own_kind = entry.is_32_bit() == abi.is_32_bit()
            && (abi.is_32_bit() || self.memory.read_some(start, abi.syscall.len()) == abi.syscall);
        let harmless = ["getpid", "gettid"].map(|name| Some((name, (abi.syscall_number)(name)?)));
        let mut choices = [("", NO_CALL)].into_iter().chain(harmless.into_iter().flatten());
        let status = self.status()?;
        let allowed = choices.find(|&(name, number)| {
            let call = Call::new(abi.audit_arch, number, entry.pc(), entry.syscall().1);
            seccomp::check(tid, status, origin, name, &call).is_ok()
        });
        let is_confined = seccomp::is_confined(status);
        let allowed = allowed.filter(|_| is_own_kind || !is_confined).map(|(_, number)| number);
        allowed.ok_or(Error::Refused("its seccomp filter would not let a system call be undone"))
    }

    /// Lets the kernel finish its work for the thread, such as building a signal frame, and no more.
    pub(crate) fn finish_kernel_work(mut self, how: Restart, signal: Option<Signal>) -> Result<()> {
        interrupt(self.tid().nix())?;
        let status = self.run(how, signal, PATIENCE)?;
        self.reaper.defer(self.tid(), status);
        Ok(())
    }

    /// Executes one instruction. A system call may block, so it is only entered.
    pub(crate) fn step(mut self, handlers: Handlers) -> Result<()> {
        let enters = faces_syscall(self.thread, self.memory)?;
        self.run_code(
            if enters { Restart::UntilSyscall } else { Restart::Step },
            handlers,
            PATIENCE,
        )
    }

    /// Runs to a trap that the caller has placed a little way on. The thread stops elsewhere if it
    /// comes to a system call first, or takes too long.
    pub(crate) fn run_to_trap(mut self) -> Result<()> {
        self.run_code(Restart::UntilSyscall, Handlers::Wait, STRIDE_TIME)
    }

    fn run_code(&mut self, how: Restart, handlers: Handlers, patience: Duration) -> Result<()> {
        let (tid, start) = (self.tid(), self.thread.pc()?);
        let began = Instant::now();
        loop {
            if handlers == Handlers::Wait {
                self.hold_signals()?;
            }
            let status = self.run(how, None, patience)?;
            // An interrupt that was asked for as the thread last stopped comes before the instruction.
            if status == Status::Paused(None)
                && began.elapsed() < patience
                && !has_queued_fault(tid)
            {
                self.thread.note_stop(Stop::Plain);
                self.thread.mend_step(self.memory)?;
                if how != Restart::Step || self.thread.pc()? == start {
                    continue;
                }
            }
            self.reaper.defer(tid, status);
            return Ok(());
        }
    }

    /// No handler may run in a borrowed thread. The signals that an instruction raises are let
    /// through, or the kernel would reset the program's handlers for them.
    fn hold_signals(&mut self) -> Result<()> {
        self.thread.mask_until_stop(|_| !SignalSet::FAULTS.0)
    }

    /// Restarts the thread and waits for it. After `patience` it is interrupted, and the wait goes
    /// on: a thread that was given up on could never be given back.
    fn run(&mut self, how: Restart, signal: Option<Signal>, patience: Duration) -> Result<Status> {
        self.thread.restart(how, signal, self.memory)?;
        self.meanwhile.take().into_iter().for_each(|work| work());
        loop {
            match self.reaper.next_of(self.tid(), patience) {
                Err(Error::System(Errno::ETIMEDOUT)) => self.thread.request_stop(),
                outcome => return outcome,
            }
        }
    }

    /// Gives up on a thread that has stopped for something else, which only the loop can explain.
    fn abandon<T>(&mut self, status: Status) -> Result<T> {
        self.reaper.defer(self.tid(), status);
        Err(Error::Gone)
    }

    fn leave_kernel(&mut self) -> Result<()> {
        let tid = self.tid();
        interrupt(tid.nix())?;
        match self.run(Restart::Continue, None, PATIENCE)? {
            Status::Paused(signal) if !has_queued_fault(tid) => {
                self.thread.note_stop(Stop::after_interrupt(signal));
                Ok(())
            }
            status => self.abandon(status),
        }
    }

    fn status(&mut self) -> Result<&process::Status> {
        let status = self.status.take().map_or_else(|| process::Status::read(self.tid().0), Ok)?;
        Ok(self.status.insert(status))
    }

    /// The call's number and the instruction to make it with, if it is safe to make.
    fn vet(&mut self, name: &str, arguments: [u64; 6]) -> Result<(u64, u64)> {
        let (tid, abi, origin) = (self.tid(), self.memory.abi(), self.origin);
        let number = (abi.syscall_number)(name).ok_or(Errno::ENOSYS)?;
        if registers::is_streaming(&mut fetcher(tid)) {
            return Err(Error::Refused("a system call would end the thread's streaming mode"));
        }
        let at = self.memory.syscall_instruction(tid)?;
        let call = Call::new(abi.audit_arch, number, at + abi.syscall.len() as u64, arguments);
        seccomp::check(tid, self.status()?, origin, name, &call).map(|()| (number, at))
    }

    /// Saves the thread's state, once, and returns the program's own registers.
    fn save(&mut self) -> Result<General> {
        if let Some(saved) = &self.saved {
            return Ok(saved.general.clone());
        }
        let (tid, info, visit) = (self.tid(), self.thread.info(), self.thread.visit());
        let mut replay = self.thread.progress.replay();
        self.settle()?;
        if self.hides_restart()? {
            // Only the kernel knows how the call goes on, so let it show that.
            self.hold_signals()?;
            self.enter_syscall()?;
            self.settle()?;
            replay = Some(self.thread.pc()?);
        }
        let general = self.thread.general()?;
        self.saved = Some(Saved {
            vectors: registers::lost_in_a_syscall(&mut fetcher(tid)),
            section: Section::around(tid, self.memory, general.pc()),
            general: general.clone(),
            visit: visit.or(self.thread.visit()),
            info,
            replay,
        });
        Ok(general)
    }

    /// Whether the thread may have been moved back onto an interrupted call. On AArch64 the kernel
    /// does that before the stop, and finishes the job only if the pc is still there afterwards.
    fn hides_restart(&mut self) -> Result<bool> {
        let general = self.thread.general()?;
        Ok(!registers::SHOWS_INTERRUPTED_CALLS
            && !self.thread.progress.reenters_at(general.pc())
            && !self.memory.is_patched(general.pc())
            && self.thread.info().is_none_or(|info| !info.is_synchronous())
            && faces_syscall(self.thread, self.memory)?)
    }

    fn enter_syscall(&mut self) -> Result<()> {
        loop {
            match self.run(Restart::UntilSyscall, None, PATIENCE)? {
                Status::Syscall => return self.thread.note_syscall().map(drop),
                Status::Paused(signal) => self.thread.note_stop(Stop::after_interrupt(signal)),
                status => return self.abandon(status),
            }
            self.hold_signals()?;
        }
    }

    /// Runs the prepared call, which ends at `end`, and returns its result.
    fn run_call(&mut self, how: Restart, end: u64) -> Result<i64> {
        let (tid, began) = (self.tid(), Instant::now());
        loop {
            self.hold_signals()?;
            match self.run(how, None, PATIENCE)? {
                Status::Paused(signal) => {
                    self.thread.note_stop(Stop::after_interrupt(signal));
                    // A frozen cgroup lets its threads stop, but never run.
                    if began.elapsed() > PATIENCE && !has_queued_fault(tid) {
                        return Err(Errno::ETIMEDOUT.into());
                    }
                }
                Status::Syscall => {
                    self.thread.note_syscall()?;
                    if !self.thread.is_within_syscall() {
                        let result = self.thread.general()?.syscall_result();
                        self.hold_signals()?;
                        return self.leave_kernel().map(|()| result);
                    }
                }
                Status::Event(libc::PTRACE_EVENT_CLONE | libc::PTRACE_EVENT_FORK) => {
                    self.thread.note_stop(Stop::InSyscall);
                    self.child = Some(Tid(getevent(tid.nix())? as i32));
                }
                Status::Signal(signal) if self.thread.note_signal()?.is_synchronous() => {
                    let general = self.thread.general()?;
                    let done = signal == Signal::TRAP && general.pc() == end;
                    return if done {
                        Ok(general.syscall_result())
                    } else {
                        Err(Errno::EFAULT.into())
                    };
                }
                // One of the few signals that are not blocked. It is the program's.
                Status::Signal(signal) => self.thread.deliver(signal),
                death => return self.abandon(death),
            }
        }
    }

    fn give_back(&mut self, saved: Saved) -> Result<()> {
        self.thread.registers()?.set_general(&saved.general)?;
        self.thread.set_info(saved.info);
        self.thread.set_visit(saved.visit);
        saved.replay.into_iter().for_each(|pc| self.thread.progress.replay_at(pc));
        for (note, set) in &saved.vectors {
            ptrace::set_register_set(self.tid().0, *note, set)?;
        }
        saved.section.map_or(Ok(()), |section| section.restore(self.memory))
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        // A thread that is not stopped has either died, or been stepped and left to the loop.
        if self.thread.stop().is_some() {
            self.thread.restore_mask();
            match self.saved.take().map(|saved| self.give_back(saved)) {
                None | Some(Ok(()) | Err(Error::Gone)) => {}
                Some(Err(error)) => say!("Cannot restore thread {}: {error}", self.tid().0),
            }
        }
    }
}

/// Whether a step over a system call may take the next instruction too, as on AArch64 before Linux 5.8.
fn overshoots_calls() -> bool {
    let version = || procfs::KernelVersion::current().ok();
    static OVERSHOOTS: OnceLock<bool> = OnceLock::new();
    *OVERSHOOTS.get_or_init(|| {
        cfg!(target_arch = "aarch64") && version().is_none_or(|it| (it.major, it.minor) < (5, 8))
    })
}

/// Whether the next thing that the thread executes is a system call.
pub(crate) fn faces_syscall(thread: &mut Thread, memory: &Memory) -> Result<bool> {
    let general = thread.general()?;
    let code = || memory.read_some(general.pc(), 4);
    Ok(general.restarts_syscall() || general.instruction_set().starts_with_syscall(&code()))
}

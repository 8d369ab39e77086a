//! Making system calls in the program, through a stopped thread that is put back as it was.

use ferrule_arch::native::breakpoint::{ALIGNMENT, SYSCALL};
use ferrule_arch::native::registers::SYSCALL_NUMBER_NOTE;
use nix::errno::Errno;
use nix::libc;

use super::signals::{Delivery, SignalInfo};
use super::thread::{State, Stop};
use super::wait::Status;
use super::{Engine, Error, Pid, Result, Signal, SignalSet, Tid};
use crate::host::process;
use crate::sys::ptrace::{self, Restart};

impl Engine {
    /// Refuses if a system call of ours could get the program killed.
    pub(super) fn check_injectable(&self, tid: Tid) -> Result<()> {
        let status = process::Status::read(tid.0)?;
        if status.text("Seccomp").is_none_or(|mode| mode == "0") {
            return Ok(());
        }
        // A launched program that has added no filter has ours, under which its loader mapped code.
        let filters =
            |status: &process::Status| status.number("Seccomp_filters").filter(|&count| count != 0);
        let launched = !self.process(self.thread(tid)?.pid)?.attached;
        if launched
            && filters(&status).is_some()
            && filters(&status) == filters(&process::Status::read("self")?)
        {
            return Ok(());
        }
        Err(Error::Refused("the program runs under a seccomp filter"))
    }

    /// The stopped thread in this memory that borrowing would disturb least.
    pub(super) fn injector(&mut self, pid: Pid) -> Result<Tid> {
        let cost = |tid: Tid| {
            let thread = self.thread(tid).ok()?;
            let own_signal = thread.info.is_some_and(|info| !info.is_synchronous());
            match thread.stop()? {
                Stop::Signal if !own_signal => Some(0),
                Stop::Plain | Stop::Group => Some(1),
                Stop::Signal | Stop::SyscallExit => Some(2),
                Stop::InSyscall | Stop::SyscallEntry => Some(3),
                Stop::Vfork => None,
            }
        };
        let candidates =
            self.threads_sharing(pid).into_iter().filter_map(|tid| Some((cost(tid)?, tid)));
        let (_, tid) = candidates.min().ok_or(Error::Running)?;
        self.check_injectable(tid).map(|()| tid)
    }

    /// Moves a thread from a stop inside a system call to one between instructions. A call that it
    /// had only entered is undone, to be made again.
    pub(super) fn settle(&mut self, tid: Tid) -> Result<()> {
        match self.thread(tid)?.stop().ok_or(Error::Running)? {
            Stop::Signal | Stop::Plain | Stop::Group => return Ok(()),
            Stop::Vfork => return Err(Error::Running),
            Stop::SyscallExit | Stop::InSyscall => {}
            Stop::SyscallEntry => {
                let mut general = self.general(tid)?;
                general.rewind_syscall(general.syscall().0);
                self.set_general(tid, &general)?;
                if let Some(note) = SYSCALL_NUMBER_NOTE {
                    ptrace::set_register_set(tid.0, note, &(-1_i32).to_ne_bytes())?;
                }
                self.stop_before_next_instruction(tid, Restart::Continue, 0)?;
                let thread = self.thread_mut(tid)?;
                thread.guard.expect_reentry(general.pc());
                thread.visit = Some(super::thread::Visit::at(general.pc()));
                return Ok(());
            }
        }
        self.stop_before_next_instruction(tid, Restart::Continue, 0)
    }

    /// Lets the kernel finish its work for the thread, such as building a signal frame, and no more.
    pub(super) fn stop_before_next_instruction(
        &mut self,
        tid: Tid,
        how: Restart,
        signal: i32,
    ) -> Result<()> {
        nix::sys::ptrace::interrupt(tid.nix())?;
        self.restart_bare(tid, how, signal)?;
        self.finish_step(tid);
        if self.is_stopped(tid) { Ok(()) } else { Err(Error::Gone) }
    }

    /// Makes a system call in the thread, which must have passed [`Self::check_injectable`].
    pub(super) fn inject(
        &mut self,
        tid: Tid,
        number: libc::c_long,
        arguments: [u64; 6],
    ) -> Result<u64> {
        self.settle(tid)?;
        let at = self.syscall_instruction(self.thread(tid)?.pid)?;
        let (saved, mask) = (self.general(tid)?, ptrace::signal_mask(tid.0)?);
        let interrupted = self.thread(tid)?.info.is_some_and(|info| !info.is_synchronous())
            && !saved.restarts_syscall()
            && self.faces_syscall(tid)?;
        self.note_thread_state(tid)?;
        self.thread_mut(tid)?.departure.how = Restart::Step;
        let mut general = saved.clone();
        general.prepare_syscall(at, number as u64, arguments);
        self.set_general(tid, &general)?;
        // A blocked SIGTRAP would have the kernel reset the program's handler for it.
        ptrace::set_signal_mask(tid.0, !SignalSet::FAULTS.0)?;
        let result = self.step_injected_call(tid, at + SYSCALL.len() as u64);
        if self.is_stopped(tid) {
            ptrace::set_signal_mask(tid.0, mask)?;
            self.set_general(tid, &saved)?;
            self.thread_mut(tid)?.replay_syscall |= interrupted;
        }
        match result? {
            errno @ -4095..0 => Err(Error::System(Errno::from_raw(-errno as i32))),
            value => Ok(value as u64),
        }
    }

    fn step_injected_call(&mut self, tid: Tid, end: u64) -> Result<i64> {
        loop {
            ptrace::restart(tid.0, Restart::Step, 0)?;
            let signal = match self.next_status(tid)? {
                Status::Paused(_) => continue,
                Status::Signal(signal) => signal,
                death => {
                    self.absorb(tid, death);
                    return Err(Error::Gone);
                }
            };
            let (info, thread) = (SignalInfo::of(tid)?, self.thread_mut(tid)?);
            thread.state = State::Stopped(Stop::Signal);
            thread.registers.clear();
            if !info.is_synchronous() {
                // One of the few signals that are not blocked. It is the program's.
                thread.deliveries.push_back(Delivery { signal, info: Some(info) });
                continue;
            }
            let general = self.general(tid)?;
            let done = signal == Signal::TRAP && general.pc() == end;
            return if done { Ok(general.syscall_result()) } else { Err(Errno::EFAULT.into()) };
        }
    }

    /// Finds a system-call instruction to borrow, so that no code need be changed.
    fn syscall_instruction(&mut self, pid: Pid) -> Result<u64> {
        const CHUNK: usize = 1 << 16;
        let space = self.space(pid)?;
        if let Some(known) = space.syscall_instruction.filter(|&at| space.memory.holds(at, SYSCALL))
        {
            return Ok(known);
        }
        let mut mappings = self.mappings(pid)?;
        mappings.retain(|mapping| mapping.is_fixed_code());
        mappings.sort_by_key(|mapping| mapping.name() != b"[vdso]");
        let mut code = vec![0; CHUNK];
        let found = mappings.iter().find_map(|mapping| {
            mapping.range.clone().step_by(CHUNK).find_map(|start| {
                let length = CHUNK.min((mapping.range.end - start) as usize);
                let count = space.memory.read_raw(start, &mut code[..length]);
                let mut hits =
                    memchr::memmem::find_iter(&code[..count], SYSCALL).map(|at| start + at as u64);
                hits.find(|at| at.is_multiple_of(ALIGNMENT))
            })
        });
        self.space_mut(pid)?.syscall_instruction = found;
        found.ok_or(Error::Refused("the program has no system-call instruction to borrow"))
    }
}

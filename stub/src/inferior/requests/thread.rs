//! One thread's registers and signal, and what it is in the middle of.

use std::rc::Rc;

use ferrule_arch::InstructionSet::{self, *};
use ferrule_arch::native::registers::code_address_mask;
use ferrule_arch::{Abi, General, Layout, siginfo};
use nix::libc;

use crate::inferior::tracee::{SignalInfo, Stop, TaskStat};
use crate::inferior::{Engine, Error, Event, Result, Tid};
use crate::sys::ptrace::SIGINFO_SIZE;

/// What a list of threads shows of each.
#[derive(Clone, Default)]
pub(crate) struct ThreadSummary {
    pub(crate) name: Option<Vec<u8>>,
    /// The processor that it last ran on.
    pub(crate) core: Option<u32>,
    /// Its `pthread_t`.
    pub(crate) handle: Option<u64>,
}

/// The DWARF number of the register that holds a system call's number before the call, and the
/// length of the instruction that makes it.
fn convention(set: InstructionSet) -> (u16, u64) {
    match set {
        X86_64 | I386 => (0, 2),
        A64 => (8, 4),
        A32 => (7, 4),
        Thumb => (7, 2),
    }
}

pub(crate) struct ThreadAccess<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) tid: Tid,
}

impl ThreadAccess<'_> {
    fn abi(&self) -> Result<&'static Abi> {
        self.engine.process(self.engine.tracees.pid_of(self.tid)?).abi()
    }

    pub(crate) fn summary(&mut self) -> ThreadSummary {
        let tid = self.tid;
        let (name, core) = TaskStat::of(tid).map(|stat| (stat.name, stat.core)).unzip();
        let name = self.engine.snapshot().map_or(name, |snapshot| snapshot.portrait.name_of(tid));
        let pointer = self.thread_pointer();
        let pid = self.engine.tracees.pid_of(tid);
        let loader = pid.and_then(|pid| self.engine.memory(pid).loader()).ok();
        let handle = loader.and_then(|(image, locals)| locals.handle(image, pointer?));
        ThreadSummary { name, core: core.flatten(), handle }
    }

    pub(crate) fn general(&mut self) -> Result<General> {
        self.engine.tracees.general(self.tid)
    }

    pub(crate) fn pc(&mut self) -> Result<u64> {
        self.engine.tracees.pc(self.tid)
    }

    pub(crate) fn set_pc(&mut self, pc: u64) -> Result<()> {
        self.engine.tracees.set_pc(self.tid, pc)
    }

    /// The registers that the thread's process has, as the client was or will be told.
    pub(crate) fn layout(&mut self) -> Result<Rc<Layout>> {
        let Self { ref mut engine, tid } = *self;
        let pid = engine.tracees.pid_of(tid)?;
        if let Some(layout) = engine.tracees.process(pid)?.layout() {
            return Ok(layout);
        }
        if engine.tracees.stopped_thread(pid).is_err() {
            engine.pause(pid);
        }
        let tid = if engine.tracees.is_stopped(tid) {
            tid
        } else {
            engine.tracees.stopped_thread(pid)?
        };
        engine.tracees.layout(tid)
    }

    /// As [`Self::layout`], but made anew if the thread has changed its vector length.
    pub(crate) fn fresh_layout(&mut self) -> Result<Rc<Layout>> {
        let tid = self.tid;
        let layout = self.layout()?;
        let registers = self.engine.tracees.thread_mut(tid)?.registers();
        if registers.is_ok_and(|registers| layout.is_stale(&mut registers.fetcher())) {
            self.engine.tracees.process_mut(self.engine.tracees.pid_of(tid)?)?.set_layout(None);
        }
        self.layout()
    }

    pub(crate) fn read_register(&mut self, number: usize) -> Result<Vec<u8>> {
        let tid = self.tid;
        let layout = self.layout()?;
        let value = self.engine.tracees.thread_mut(tid)?.registers()?.read(&layout, number)?;
        Ok(self.engine.replay.show_registers(tid, &layout, number, value))
    }

    /// The first `count` registers, one after another.
    pub(crate) fn read_registers(&mut self, count: usize) -> Result<Vec<u8>> {
        let tid = self.tid;
        let layout = self.layout()?;
        let values =
            self.engine.tracees.thread_mut(tid)?.registers()?.read_first(&layout, count)?;
        Ok(self.engine.replay.show_registers(tid, &layout, 0, values))
    }

    /// Writes consecutive registers from `first` on. `values` must end where one of them does.
    pub(crate) fn write_registers(&mut self, first: usize, values: &[u8]) -> Result<()> {
        let layout = self.layout()?;
        self.engine.tracees.thread_mut(self.tid)?.registers()?.write(&layout, first, values)
    }

    pub(crate) fn siginfo(&self) -> Result<[u8; SIGINFO_SIZE]> {
        let Self { ref engine, tid } = *self;
        let (thread, reported) = (engine.tracees.thread(tid)?, engine.reported(tid)?);
        let pretended = match (thread.stop().ok_or(Error::Running)?, thread.info(), reported) {
            (_, Some(info), _) => return Ok(info.0),
            // No signal stopped it. Scripts expect the ones that other debuggers stop a thread with.
            (_, _, Some(Event::Interrupted)) => libc::SIGINT,
            (Stop::Plain | Stop::Group, _, None | Some(Event::Stopped)) => libc::SIGSTOP,
            _ => return Ok(SignalInfo::of(tid)?.0),
        };
        let mut info = [0; SIGINFO_SIZE];
        info[..4].copy_from_slice(&pretended.to_ne_bytes());
        Ok(info)
    }

    /// The siginfo in the form that the program itself would get.
    pub(crate) fn program_siginfo(&self) -> Result<[u8; SIGINFO_SIZE]> {
        let (info, abi) = (self.siginfo()?, self.abi()?);
        Ok(if abi.is_32_bit() { siginfo::narrow(&info) } else { info })
    }

    /// Changes the siginfo that the thread's signal will be delivered with, in the program's form.
    pub(crate) fn write_siginfo(&mut self, offset: usize, bytes: &[u8]) -> Result<()> {
        let tid = self.tid;
        let mut info = self.program_siginfo()?;
        let place = info.get_mut(offset..).and_then(|rest| rest.get_mut(..bytes.len()));
        place.ok_or(Error::Refused("that is past the end of the siginfo"))?.copy_from_slice(bytes);
        if self.abi()?.is_32_bit() {
            info = siginfo::widen(&info);
        }
        self.engine.tracees.thread_mut(tid).map(|thread| thread.set_info(Some(SignalInfo(info))))
    }

    /// The address of a thread's copy of the variable at `offset` in a module's storage.
    pub(crate) fn thread_local(&mut self, link_map: u64, offset: u64) -> Result<u64> {
        self.general()?;
        let pointer = self.thread_pointer();
        let (image, locals) = self.engine.memory(self.engine.tracees.pid_of(self.tid)?).loader()?;
        locals.address(image, pointer, link_map, offset)
    }

    /// The system call that a stopped thread is in, or will go back to. /proc would do for x86-64,
    /// but AArch64 forgets the call when it rewinds to restart it.
    pub(crate) fn system_call(&mut self) -> Option<u64> {
        let tid = self.tid;
        let general = self.general().ok()?;
        let memory = &self.engine.spaces.of(self.engine.tracees.pid_of(tid).ok()?).ok()?.memory;
        let set = general.instruction_set();
        let (register, length) = convention(set);
        let has_call_at = |at| set.starts_with_syscall(&memory.read_some(at, length as usize));
        let errno = general.syscall_result().wrapping_neg();
        let is_unfinished = [libc::EINTR, libc::ENOSYS].map(i64::from).contains(&errno);
        if (general.restarts_syscall() || is_unfinished)
            && has_call_at(general.pc().wrapping_sub(length))
        {
            return Some(general.syscall().0).filter(|&number| number as i32 != -1);
        }
        general.dwarf(register).filter(|_| has_call_at(general.pc()))
    }

    /// The bits in which AArch64 signs the thread's return addresses.
    pub(crate) fn signature_mask(&mut self) -> u64 {
        let Self { ref mut engine, tid } = *self;
        let registers = engine.tracees.thread_mut(tid).and_then(|thread| thread.registers());
        registers.map_or(0, |registers| code_address_mask(&mut registers.fetcher()))
    }

    /// Where a stopped thread finds its thread-local storage, once it has any.
    fn thread_pointer(&mut self) -> Option<u64> {
        let tid = self.tid;
        let abi = self.abi().ok()?;
        let registers = self.engine.tracees.thread_mut(tid).ok()?.registers().ok()?;
        (abi.thread_pointer)(&mut registers.fetcher()).filter(|&at| at != 0)
    }
}

//! The state of one traced process, and of the memory that it runs in.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStringExt;
use std::rc::Rc;

use ferrule_arch::Layout;
use ferrule_arch::native::debug_registers::DebugRegisters;
use nix::libc;

use super::areas::Areas;
use super::breakpoints::{Site, Trigger};
use super::detours::Detours;
use super::guards::Guards;
use super::loader::ThreadLocals;
use super::memory::Memory;
use super::{Engine, Pid, Result, Tid};

/// The system calls that the client wants to catch.
#[derive(Clone, Debug, Default)]
pub(crate) enum SyscallFilter {
    #[default]
    None,
    All,
    Only(BTreeSet<u64>),
}

impl SyscallFilter {
    pub(super) fn catches(&self, number: u64) -> bool {
        match self {
            Self::None => false,
            Self::All => true,
            Self::Only(numbers) => numbers.contains(&number),
        }
    }
}

/// What the process's threads do about a job-control stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum JobControl {
    /// They run on: the client resumed them, knowing of the stop.
    #[default]
    Overridden,
    /// A stop signal was delivered, and the stop has yet to come.
    Expected,
    /// They stay stopped until SIGCONT.
    Obeyed,
}

pub(super) struct Process {
    pub(super) attached: bool,
    pub(super) space: SpaceId,
    pub(super) threads: BTreeSet<Tid>,
    /// Its threads are being killed, so its exit or its exec is on the way.
    pub(super) doomed: bool,
    /// The client has detached from it, but left tracing or commands running.
    pub(super) left_running: bool,
    pub(super) ever_resumed: bool,
    pub(super) job_control: JobControl,
    pub(super) syscalls: SyscallFilter,
    /// Probed when first needed.
    pub(super) layout: Option<Rc<Layout>>,
    /// What every thread's debug registers should hold. Probed when first needed.
    pub(super) debug: Option<DebugRegisters>,
    /// The conditions and commands of hardware breakpoints, by address.
    pub(super) hardware_triggers: BTreeMap<u64, Rc<Trigger>>,
}

impl Process {
    pub(super) fn new(space: SpaceId, attached: bool) -> Self {
        Self {
            attached,
            space,
            threads: BTreeSet::new(),
            doomed: false,
            ever_resumed: false,
            left_running: false,
            job_control: JobControl::default(),
            syscalls: SyscallFilter::None,
            layout: None,
            debug: None,
            hardware_triggers: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct SpaceId(u64);

/// An address space. A vfork child shares its parent's.
pub(super) struct Space {
    pub(super) memory: Memory,
    pub(super) sites: BTreeMap<u64, Site>,
    pub(super) detours: Detours,
    pub(super) areas: Areas,
    pub(super) guards: Guards,
    pub(super) thread_locals: ThreadLocals,
    /// Where a system-call instruction was last found.
    pub(super) syscall_instruction: Option<u64>,
}

impl Space {
    pub(super) fn new(memory: Memory) -> Self {
        Self {
            memory,
            sites: BTreeMap::new(),
            detours: Detours::default(),
            areas: Areas::default(),
            guards: Guards::default(),
            thread_locals: ThreadLocals::default(),
            syscall_instruction: None,
        }
    }
}

impl Engine {
    pub(super) fn add_space(&mut self, space: Space) -> SpaceId {
        self.last_space.0 += 1;
        self.spaces.insert(self.last_space, space);
        self.last_space
    }

    pub(super) fn drop_space_if_unused(&mut self, id: SpaceId) {
        if self.processes.values().all(|process| process.space != id) {
            self.spaces.remove(&id);
        }
    }

    pub(crate) fn catch_syscalls(&mut self, pid: Pid, filter: SyscallFilter) -> Result<()> {
        if !matches!(filter, SyscallFilter::None) {
            // Only a thread that is resumed afresh stops at system calls.
            self.pause(pid);
        }
        self.process_mut(pid)?.syscalls = filter;
        Ok(())
    }

    pub(crate) fn auxv(&self, pid: Pid) -> Result<Vec<u8>> {
        Ok(std::fs::read(self.live_thread(pid)?.proc("auxv"))?)
    }

    /// One entry of the auxiliary vector, or 0.
    pub(crate) fn auxv_value(&self, pid: Pid, key: libc::c_ulong) -> u64 {
        auxv_value(&self.auxv(pid).unwrap_or_default(), key)
    }

    /// The path of any process's executable, traced or not.
    pub(crate) fn executable(&self, pid: Pid) -> Result<Vec<u8>> {
        let link = self.live_thread(pid).unwrap_or(pid.leader()).proc("exe");
        let path = std::fs::read_link(&link)?.into_os_string().into_vec();
        // Once the file is deleted or replaced, the link is the only way left to open it.
        Ok(if path.ends_with(b" (deleted)") { link.into_os_string().into_vec() } else { path })
    }
}

/// One entry of the stub's own auxiliary vector, or 0.
pub(crate) fn own_auxv_value(key: libc::c_ulong) -> u64 {
    auxv_value(&std::fs::read("/proc/self/auxv").unwrap_or_default(), key)
}

fn auxv_value(auxv: &[u8], key: libc::c_ulong) -> u64 {
    let (entries, _) = auxv.as_chunks::<8>().0.as_chunks::<2>();
    let entry = entries.iter().find(|[found, _]| u64::from_ne_bytes(*found) == key);
    entry.map_or(0, |[_, value]| u64::from_ne_bytes(*value))
}

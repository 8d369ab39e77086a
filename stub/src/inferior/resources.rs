//! What a client may have of a process for its own ends: memory, and debug registers.

use ferrule_arch::native::debug_registers::DebugRegisters;
use nix::libc;

use super::registers::fetcher;
use super::{Engine, Error, Pid, Result};

impl Engine {
    pub(crate) fn watchpoint_slots(&self, pid: Pid) -> Result<usize> {
        let tid = self.stopped_thread(pid).ok_or(Error::Running)?;
        Ok(DebugRegisters::probe(&mut fetcher(tid)).capacity())
    }

    /// The program may come to point into this memory, so it outlives a detach.
    /// `protection` is made of `PROT_READ`, `PROT_WRITE` and `PROT_EXEC`.
    pub(crate) fn map_scratch(&mut self, pid: Pid, length: u64, protection: i32) -> Result<u64> {
        let (tid, flags) = (self.injector(pid)?, (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64);
        self.inject(tid, libc::SYS_mmap, [0, length, protection as u64, flags, u64::MAX, 0])
    }

    pub(crate) fn unmap_scratch(&mut self, pid: Pid, address: u64, length: u64) -> Result<()> {
        let tid = self.injector(pid)?;
        self.inject(tid, libc::SYS_munmap, [address, length, 0, 0, 0, 0]).map(drop)
    }
}

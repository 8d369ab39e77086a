//! Memory that a client borrows for code and data of its own. The program may come to point into
//! it, so it outlives a detach.

use nix::libc;

use super::{Engine, Pid, Result};

impl Engine {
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

//! Reading and writing the bytes that are really in a process's memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use nix::sys::ptrace;

use crate::host::process;
use crate::inferior::{Error, Result, Tid};

const WORD: u64 = size_of::<usize>() as u64;

/// Whether /proc/PID/mem writes to read-only pages whoever asks. With `proc_mem.force_override`
/// (Linux 6.12) it may never do so, or only while the thread that it was opened through is traced.
/// ptrace's own requests always do, but they need a stopped thread.
pub(crate) fn kernel_forces_writes() -> bool {
    static READ_ONLY: [u8; 1] = [1];
    static FORCES: OnceLock<bool> = OnceLock::new();
    *FORCES.get_or_init(|| {
        let own = File::options().write(true).open("/proc/self/mem");
        own.and_then(|own| own.write_all_at(&READ_ONLY, READ_ONLY.as_ptr() as u64)).is_ok()
    })
}

pub(super) struct Access {
    /// Held open, so that it works while threads run and after the leader has exited.
    file: File,
    tid: Tid,
}

impl Access {
    pub(super) fn open(tid: Tid) -> Result<Self> {
        Ok(Self { file: File::options().read(true).write(true).open(tid.proc("mem"))?, tid })
    }

    /// Reads up to the first byte that cannot be read.
    pub(super) fn read(&self, address: u64, buffer: &mut [u8]) -> usize {
        self.file.read_at(buffer, address).unwrap_or_else(|_| {
            let Some(tid) = self.thread_for_ptrace(address) else { return 0 };
            let words = (address & !(WORD - 1)..u64::MAX).step_by(WORD as usize);
            let bytes =
                words.map_while(|at| peek(tid, at)).flatten().skip((address % WORD) as usize);
            buffer.iter_mut().zip(bytes).map(|(place, byte)| *place = byte).count()
        })
    }

    pub(super) fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        let by_ptrace = || poke(self.thread_for_ptrace(address)?, address, bytes);
        self.file.write_all_at(bytes, address).ok().or_else(by_ptrace).ok_or(Error::Memory(address))
    }

    /// A stopped thread that can read `address`, if ptrace may do more than the file.
    fn thread_for_ptrace(&self, address: u64) -> Option<Tid> {
        if kernel_forces_writes() {
            return None;
        }
        let mut threads = process::threads(self.tid.0).into_iter().map(Tid);
        threads.find(|&tid| peek(tid, address & !(WORD - 1)).is_some())
    }
}

fn peek(tid: Tid, address: u64) -> Option<[u8; WORD as usize]> {
    Some(ptrace::read(tid.nix(), address as _).ok()?.to_ne_bytes())
}

fn poke(tid: Tid, mut address: u64, mut bytes: &[u8]) -> Option<()> {
    while !bytes.is_empty() {
        let (start, offset) = (address & !(WORD - 1), (address % WORD) as usize);
        let mut word = peek(tid, start)?;
        let part = bytes.split_off(..bytes.len().min(word.len() - offset))?;
        word[offset..][..part.len()].copy_from_slice(part);
        ptrace::write(tid.nix(), start as _, i64::from_ne_bytes(word)).ok()?;
        address = start.wrapping_add(WORD);
    }
    Some(())
}

//! What the guardian does once the stub has died.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::fs::File;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use ferrule_arch::native::debug_registers::DebugRegisters;
use nix::libc;
use nix::sys::signal::{SigSet, Signal, kill};

use super::{Change, Journal, NAME, Scribe};
use crate::inferior::attach::tasks;
use crate::inferior::memory::Memory;
use crate::inferior::registers::fetcher;
use crate::inferior::watchpoints::write_debug_registers;
use crate::inferior::{Engine, Error, Pid, Result};
use crate::sys::{lifeline, ptrace};

/// How long the dying stub may go on being the tracer. Nothing announces when it has ceased to be.
const HANDOVER: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(1);

/// The guardian's whole life. Its standard input is the journal.
pub(crate) fn run() -> Result<()> {
    // Signals meant for the stub's whole group or service must leave the guardian standing.
    SigSet::all().thread_block()?;
    let _ = CString::new(NAME).map(|name| nix::sys::prctl::set_name(&name));
    let file = File::from(std::io::stdin().as_fd().try_clone_to_owned()?);
    lifeline::await_death(&file)?;
    let mut by_process: BTreeMap<Pid, Vec<Change>> = BTreeMap::new();
    for (pid, change) in Journal::read(&file) {
        by_process.entry(pid).or_default().push(change);
    }
    by_process.retain(|&pid, changes| first_aid(pid, changes));
    for (pid, changes) in by_process {
        let _ = Engine { unguarded: true, ..Engine::default() }.repair(pid, &changes);
        let _ = kill(pid.leader().nix(), Signal::SIGCONT);
    }
    Ok(())
}

/// Does what needs no ptrace, while the threads that the stub had stopped are still stopped.
/// Says whether it had to stop the process for more.
fn first_aid(pid: Pid, changes: &[Change]) -> bool {
    let open = |tid| Memory::open(tid, Scribe::default()).ok();
    let memory = open(pid.leader()).or_else(|| tasks(pid).into_iter().find_map(open));
    let mut needs_ptrace = false;
    for change in changes {
        match (change, &memory) {
            (Change::Patch { address, original, written }, Some(memory))
                if memory.holds(*address, written) =>
            {
                let _ = memory.write_raw(*address, original);
            }
            (Change::Patch { .. }, _) => {}
            _ => needs_ptrace = true,
        }
    }
    if needs_ptrace {
        // Each thread gets its own, or the rest would run on until the first had taken it.
        tasks(pid)
            .into_iter()
            .for_each(|tid| _ = ptrace::signal_thread(pid.0, tid.0, libc::SIGSTOP));
    }
    needs_ptrace
}

impl Engine {
    /// Attaches, reopens pages, clears the debug registers and detaches.
    fn repair(&mut self, pid: Pid, changes: &[Change]) -> Result<()> {
        let deadline = Instant::now() + HANDOVER;
        while let Err(error) = self.attach(pid.0) {
            if !matches!(error, Error::System(nix::errno::Errno::EPERM))
                || Instant::now() > deadline
            {
                return Err(error);
            }
            std::thread::sleep(RETRY);
        }
        for tid in self.threads_sharing(pid) {
            let _ = write_debug_registers(tid, &DebugRegisters::probe(&mut fetcher(tid)), None);
        }
        for change in changes {
            if let Change::ClosedPages { range, protection } = change {
                let _ = self.protect(pid, range, *protection);
            }
        }
        self.release(pid)
    }
}

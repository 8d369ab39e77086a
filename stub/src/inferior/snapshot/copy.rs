//! The copy: a fork of the program that never runs its code.
//!
//! The program's thread clones a helper that shares its memory, the helper forks the copy, and the
//! helper is killed and reaped. That leaves the copy an orphan, and the program without a child.
//! Neither has an exit signal, and the C library is not involved.

use nix::errno::Errno;
use nix::libc;
use nix::sys::ptrace::{Options, setoptions};
use nix::sys::signal::{SIGKILL, kill};

use crate::host::process::{self, SNAPSHOT_NAME};
use crate::inferior::space::{Memory, SpaceId};
use crate::inferior::tracee::{Crew, Loan, Origin, PATIENCE, Status, Stop, Tracees};
use crate::inferior::{Error, Pid, Result, Tid};
use crate::sys::ptrace;

/// Should a new task ever run, it faults here before it can touch the program's stack.
const NO_STACK: u64 = 16;
const SHARED_FILES: u64 = libc::CLONE_FILES as u64;
const SHARED_MEMORY: u64 = libc::CLONE_VM as u64;
const LAST_DESCRIPTOR: u64 = u32::MAX as u64;
const CLOSE_ALL: [u64; 6] = [0, LAST_DESCRIPTOR, libc::CLOSE_RANGE_UNSHARE as u64, 0, 0, 0];

fn cloning(flags: u64) -> [u64; 6] {
    [flags, NO_STACK, 0, 0, 0, 0]
}

/// The arguments of the `wait4` that reaps a dead child with no exit signal.
pub(crate) fn reaping(child: u64) -> [u64; 6] {
    [child, 0, (libc::__WALL | libc::WNOHANG) as u64, 0, 0, 0]
}

/// A task of the stub's making, in a table of its own. Dropping it kills it.
struct Task {
    tid: Tid,
    table: Tracees,
}

impl Task {
    fn spawn(parent: &mut Loan, flags: u64) -> Result<Task> {
        let mut task =
            Task { tid: parent.spawn("clone", cloning(flags))?, table: Tracees::default() };
        let (tid, pid) = (task.tid, Pid(task.tid.0));
        let Status::Paused(_) = task.table.reaper_mut().next_of(tid, PATIENCE)? else {
            return Err(Error::Gone);
        };
        setoptions(tid.nix(), Options::PTRACE_O_EXITKILL | Options::PTRACE_O_TRACECLONE)?;
        task.table.add_process(pid, Origin::Attached, parent.memory().abi(), SpaceId::default());
        task.table.add_thread(pid, tid)?.note_stop(Stop::Plain);
        Ok(task)
    }

    /// Once it has been reaped, its id may be another's.
    fn is_alive(&self) -> bool {
        ptrace::try_wait(self.tid.0) == Ok(None)
    }

    /// Its pid as the program knows it.
    fn inner_pid(&self) -> u64 {
        process::Status::of(self.tid.0).inner_pid().unwrap_or(self.tid.0) as u64
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if ptrace::try_wait(self.tid.0)
            .is_ok_and(|status| status.is_none_or(|(_, raw)| libc::WIFSTOPPED(raw)))
        {
            // It fails only if the task is dying already.
            let _ = kill(self.tid.nix(), SIGKILL);
            while let Ok(status) = self.table.reaper_mut().next_of(self.tid, PATIENCE)
                && !matches!(status, Status::Ended(_))
            {
                // A task that still has the program's options stops once more on its way out.
                let _ = ptrace::restart(self.tid.0, ptrace::Restart::Continue, 0);
            }
        }
    }
}

pub(super) struct Copy {
    task: Task,
    memory: Memory,
    /// A stretch of stack that nothing uses.
    scratch: u64,
    is_programs_child: bool,
}

impl Copy {
    /// The thread to make it through.
    pub(super) fn choose_parent(crew: &mut Crew, memory: &mut Memory) -> Result<Tid> {
        crew.choose(memory, "clone", cloning(SHARED_MEMORY | SHARED_FILES))
    }

    /// `meanwhile` is done while the kernel copies the page tables, which is most of the pause.
    pub(super) fn fork(
        crew: &mut Crew,
        memory: &mut Memory,
        tid: Tid,
        meanwhile: impl FnOnce(),
    ) -> Result<Copy> {
        /// Past x86-64's red zone.
        const BELOW_STACK: u64 = 256;
        let scratch = crew.thread(tid)?.general()?.sp().wrapping_sub(BELOW_STACK);
        let mut program = crew.borrow(tid, memory)?;
        // Nothing is made that could not be cleared up.
        program.permits("wait4", reaping(1))?;
        // Descriptors that are dropped along with a shared table are never flushed or closed.
        let nothing = [LAST_DESCRIPTOR, LAST_DESCRIPTOR, 0, 0, 0, 0];
        let can_unshare = program.permits("close_range", CLOSE_ALL).is_ok()
            && program.call("close_range", nothing).is_ok();
        let flags = if can_unshare { SHARED_FILES } else { 0 };
        // An orphan would go back to such a program as an ordinary child, with a SIGCHLD.
        let is_programs_child = adopts_orphans(&mut program, scratch);
        let task = match is_programs_child {
            true => {
                program.overlap(meanwhile);
                Task::spawn(&mut program, flags)?
            }
            false => fork_orphan(&mut program, flags, meanwhile)?,
        };
        let inner_pid = task.inner_pid();
        let copy = program.memory().fork(task.tid).and_then(|memory| {
            let mut copy = Copy { task, memory, scratch, is_programs_child };
            copy.close_descriptors(can_unshare)?;
            std::fs::write(copy.tid().proc("oom_score_adj"), "1000")?;
            Ok(copy)
        });
        if copy.is_err() && is_programs_child {
            program.call("wait4", reaping(inner_pid))?;
        }
        copy
    }

    pub(super) fn tid(&self) -> Tid {
        self.task.tid
    }

    pub(super) fn memory(&self) -> &Memory {
        &self.memory
    }

    pub(super) fn is_alive(&self) -> bool {
        self.task.is_alive()
    }

    pub(super) fn borrow(&mut self) -> Result<Loan<'_>> {
        self.task.table.lend(self.task.tid, &mut self.memory)
    }

    /// One at a time only if the table is the copy's own: `close_range` came with Linux 5.9.
    fn close_descriptors(&mut self, shares_them: bool) -> Result<()> {
        if shares_them {
            return self.borrow()?.call("close_range", CLOSE_ALL).map(drop);
        }
        let open = process::numbered(&format!("/proc/{}/fd", self.tid().0));
        let mut loan = self.borrow()?;
        for descriptor in open {
            match loan.call("close", [descriptor as u64, 0, 0, 0, 0, 0]) {
                // A descriptor is closed even if flushing it fails.
                Ok(_) | Err(Error::System(_)) => {}
                Err(refusal) => return Err(refusal),
            }
        }
        Ok(())
    }

    /// Takes a name of its own, and leaves the program's process group and working directory.
    pub(super) fn stand_apart(&mut self) {
        let (scratch, text) = (self.scratch, format!("/\0{SNAPSHOT_NAME}\0"));
        // A seccomp filter may forbid any of these, and the copy serves without them.
        let Ok(mut loan) = self.borrow() else { return };
        let _ = loan.call("setsid", [0; 6]);
        let _ = with_scratch(&mut loan, scratch, text.as_bytes(), |loan| {
            let _ = loan.call("chdir", [scratch, 0, 0, 0, 0, 0]);
            loan.call("prctl", [libc::PR_SET_NAME as u64, scratch + 2, 0, 0, 0, 0])
        });
    }

    /// Kills it. If `program` has yet to reap it, returns its pid as the program knows it.
    pub(super) fn end(self, program: Pid) -> Option<u64> {
        let (tid, is_programs_child) = (self.tid(), self.is_programs_child);
        drop(self);
        let status = is_programs_child.then(|| process::Status::of(tid.0))?;
        let is_its_zombie = status.number("PPid") == Some(program.0 as u32)
            && status.text("State").is_some_and(|state| state.starts_with('Z'));
        is_its_zombie.then(|| status.inner_pid().unwrap_or(tid.0) as u64)
    }
}

fn fork_orphan(program: &mut Loan, flags: u64, meanwhile: impl FnOnce()) -> Result<Task> {
    let mut helper = Task::spawn(program, SHARED_MEMORY | SHARED_FILES)?;
    let inner_pid = helper.inner_pid();
    let loan = helper.table.lend(helper.tid, program.memory());
    let copy = loan.and_then(|mut loan| {
        loan.overlap(meanwhile);
        Task::spawn(&mut loan, flags)
    });
    drop(helper);
    match program.call("wait4", reaping(inner_pid)) {
        Ok(_) | Err(Error::System(Errno::ECHILD)) => copy,
        Err(error) => Err(error),
    }
}

/// Whether the program is the first of its PID namespace or a subreaper, or cannot be asked.
fn adopts_orphans(program: &mut Loan, scratch: u64) -> bool {
    let is_init = process::Status::of(program.tid().0).inner_pid() == Some(1);
    is_init
        || with_scratch(program, scratch, &[1; 4], |loan| {
            loan.call("prctl", [libc::PR_GET_CHILD_SUBREAPER as u64, scratch, 0, 0, 0, 0])?;
            Ok(!loan.memory().holds(scratch, &[0; 4]))
        })
        .unwrap_or(true)
}

/// Has `bytes` at `address` for as long as `work` takes.
fn with_scratch<T>(
    loan: &mut Loan,
    address: u64,
    bytes: &[u8],
    work: impl FnOnce(&mut Loan) -> Result<T>,
) -> Result<T> {
    let saved = loan.memory().read_exact(address, bytes.len())?;
    loan.memory().write_raw(address, bytes)?;
    let outcome = work(loan);
    loan.memory().write_raw(address, &saved).and(outcome)
}

//! Threads and processes as the kernel shows them, waiting for them, and borrowing them.

mod crew;
mod loan;
mod registers;
mod seccomp;
mod siginfo;
mod signals;
mod table;
mod task_stat;
mod thread;
mod wait;

pub(crate) use crew::{Crew, Pause};
pub(crate) use loan::{Handlers, Loan, faces_syscall};
pub(crate) use registers::{Registers, fetcher, thread_pointer, write_debug_registers};
pub(crate) use siginfo::SignalInfo;
pub(crate) use signals::{has_disposition, has_queued_fault};
pub(crate) use table::{JobControl, Origin, Tracees};
pub(crate) use task_stat::TaskStat;
pub(crate) use thread::{Passage, Stop, Thread, Visit};
pub(crate) use wait::{PATIENCE, Reaper, Status};

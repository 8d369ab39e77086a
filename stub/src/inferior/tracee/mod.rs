//! Threads and processes as the kernel shows them, waiting for them, and borrowing them.

mod bpf;
mod crew;
mod loan;
mod progress;
mod registers;
pub(crate) mod rseq;
mod seccomp;
mod siginfo;
mod signals;
mod sleep;
mod stride;
mod table;
mod task_stat;
mod thread;
mod wait;

pub(crate) use crew::{Crew, Pause};
pub(crate) use loan::{Handlers, Loan, faces_syscall};
pub(crate) use progress::Passage;
pub(crate) use registers::{Registers, fetcher, thread_pointer, write_debug_registers};
pub(crate) use siginfo::SignalInfo;
pub(crate) use signals::{has_caught_signal_due, has_disposition, has_ignored, has_queued_fault};
pub(crate) use sleep::{Activity, Syscall};
pub(crate) use stride::Stride;
pub(crate) use table::{JobControl, Origin, Tracees};
pub(crate) use task_stat::TaskStat;
pub(crate) use thread::{Stop, Thread, Visit};
pub(crate) use wait::{PATIENCE, Reaper, Status};

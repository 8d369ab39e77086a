//! Stop replies.

use std::fmt::Write;

use crate::encoding::hex;
use crate::reply::Reply;
use crate::{ThreadId, WireSignal};

/// Which accesses a watchpoint is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Write,
    Read,
    Any,
}

/// Why a thread stopped, beyond its signal.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reason {
    SoftwareBreakpoint,
    HardwareBreakpoint,
    Watchpoint(Access, u64),
    SyscallEntry(u64),
    SyscallReturn(u64),
    Fork(ThreadId),
    Vfork(ThreadId),
    VforkDone,
    Clone(ThreadId),
    Exec(Vec<u8>),
    Created,
    /// A key and value of lldb's.
    Extension(&'static str, String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stop {
    Thread {
        signal: WireSignal,
        /// `None` only under `--disable-packet=Tthread`.
        thread: Option<ThreadId>,
        reasons: Vec<Reason>,
        /// Register numbers and values that the client would otherwise ask for next.
        registers: Vec<(usize, Vec<u8>)>,
    },
    /// The old form, which names no thread.
    Signal(WireSignal),
    Exited {
        pid: i32,
        code: u8,
    },
    Killed {
        pid: i32,
        signal: WireSignal,
    },
    ThreadExited {
        thread: ThreadId,
        code: u8,
    },
    NothingResumed,
}

impl Stop {
    pub fn encode(&self, multiprocess: bool) -> Reply {
        let process = |pid| if multiprocess { format!(";process:{pid:x}") } else { String::new() };
        Reply::text(match self {
            Self::Thread { signal, thread, reasons, registers } => {
                let mut text = format!("T{:02x}", signal.0);
                for reason in reasons {
                    let (key, value) = reason.field(multiprocess);
                    let _ = write!(text, "{key}:{value};");
                }
                for (number, value) in registers {
                    let _ = write!(text, "{number:02x}:{};", hex(value));
                }
                if let Some(thread) = thread {
                    let _ = write!(text, "thread:{};", thread.encode(multiprocess));
                }
                text
            }
            Self::Signal(signal) => format!("S{:02x}", signal.0),
            Self::Exited { pid, code } => format!("W{code:02x}{}", process(pid)),
            Self::Killed { pid, signal } => format!("X{:02x}{}", signal.0, process(pid)),
            Self::ThreadExited { thread, code } => {
                format!("w{code:02x};{}", thread.encode(multiprocess))
            }
            Self::NothingResumed => "N".into(),
        })
    }
}

impl Reason {
    fn field(&self, multiprocess: bool) -> (&'static str, String) {
        match self {
            Self::SoftwareBreakpoint => ("swbreak", String::new()),
            Self::HardwareBreakpoint => ("hwbreak", String::new()),
            Self::Watchpoint(Access::Write, address) => ("watch", format!("{address:x}")),
            Self::Watchpoint(Access::Read, address) => ("rwatch", format!("{address:x}")),
            Self::Watchpoint(Access::Any, address) => ("awatch", format!("{address:x}")),
            Self::SyscallEntry(number) => ("syscall_entry", format!("{number:x}")),
            Self::SyscallReturn(number) => ("syscall_return", format!("{number:x}")),
            Self::Fork(child) => ("fork", child.encode(multiprocess)),
            Self::Vfork(child) => ("vfork", child.encode(multiprocess)),
            Self::VforkDone => ("vforkdone", String::new()),
            Self::Clone(child) => ("clone", child.encode(multiprocess)),
            Self::Exec(path) => ("exec", hex(path)),
            Self::Created => ("create", String::new()),
            Self::Extension(key, value) => (key, value.clone()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_process_is_named_only_to_clients_that_asked() {
        let stop = Stop::Thread {
            signal: WireSignal(5),
            thread: Some(ThreadId { pid: 16, tid: 17 }),
            reasons: vec![Reason::Watchpoint(Access::Any, 0xbeef)],
            registers: vec![(7, vec![1, 2])],
        };
        assert_eq!(stop.encode(true).0, b"T05awatch:beef;07:0102;thread:p10.11;");
        assert_eq!(stop.encode(false).0, b"T05awatch:beef;07:0102;thread:11;");
        assert_eq!(Stop::Exited { pid: 16, code: 3 }.encode(true).0, b"W03;process:10");
        assert_eq!(Stop::Exited { pid: 16, code: 3 }.encode(false).0, b"W03");
    }
}

//! The state of one traced thread.

use std::collections::VecDeque;

use ferrule_arch::native::debug_registers::DebugRegisters;

use super::guards::GuardState;
use super::ranges::RangeRun;
use super::registers::RegisterCache;
use super::signals::{Delivery, SignalInfo};
use super::{Event, Order, Pid, Signal, ThreadOptions};
use crate::sys::ptrace::Restart;

/// The kinds of ptrace stop, which differ in what the kernel lets us do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stop {
    /// About to take a signal. Only here can one be delivered with its own siginfo.
    Signal,
    /// Between two instructions, for no signal.
    Plain,
    /// As `Plain`, while the process is in a job-control stop.
    Group,
    SyscallEntry,
    SyscallExit,
    /// Inside fork, clone or exec.
    InSyscall,
    /// Inside vfork, about to wait for the child.
    Vfork,
}

impl Stop {
    /// Whether the system call has yet to return.
    pub(super) fn is_within_syscall(self) -> bool {
        matches!(self, Self::SyscallEntry | Self::InSyscall | Self::Vfork)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Running,
    /// Running, and asked to stop.
    Stopping,
    Stopped(Stop),
    /// Past its last instruction, and not yet reaped.
    Exiting,
}

/// How a thread last left a stop.
#[derive(Clone, Copy, Debug)]
pub(super) struct Departure {
    pub(super) from: Stop,
    pub(super) how: Restart,
}

/// A breakpoint that the thread has reached and been judged at, and has yet to get past.
#[derive(Clone, Copy, Debug)]
pub(super) struct Visit {
    pub(super) address: u64,
    /// The client has seen the thread here, so it steps over its own breakpoint by itself.
    pub(super) seen: bool,
    /// The displaced copy of the instruction trapped or faulted: run the real one.
    pub(super) in_place: bool,
}

impl Visit {
    pub(super) fn at(address: u64) -> Self {
        Self { address, seen: false, in_place: false }
    }
}

pub(super) struct Thread {
    pub(super) pid: Pid,
    pub(super) state: State,
    pub(super) departure: Departure,
    /// False for a child until its parent's fork or clone is reported.
    pub(super) announced: bool,
    /// Whether it is in the engine's `ready` queue.
    pub(super) queued: bool,

    /// `None` holds the thread where it is.
    pub(super) order: Option<Order>,
    pub(super) options: ThreadOptions,
    pub(super) event: Option<Event>,
    /// The event that the client was last told of, until it gives the next order.
    pub(super) reported: Option<Event>,

    /// The siginfo of the present stop, if it is for a signal.
    pub(super) info: Option<SignalInfo>,
    /// The last signal from outside that the client was told of and has not passed on.
    pub(super) undecided_signal: Option<Signal>,
    /// Signals that the program is to get when the thread next runs.
    pub(super) deliveries: VecDeque<Delivery>,
    /// Deliveries that had to be sent through the kernel's queue, and will come back as stops.
    pub(super) in_transit: Vec<Delivery>,
    /// The stub borrowed the thread while a signal had interrupted a system call. The call must
    /// be entered again before the signal is delivered, or it would not fail with EINTR.
    pub(super) replay_syscall: bool,

    pub(super) registers: RegisterCache,
    /// What its debug registers hold. `None` until the stub first writes them.
    pub(super) debug: Option<DebugRegisters>,
    /// The number of the system call that it was seen to enter and not yet to leave.
    pub(super) syscall: Option<u64>,
    pub(super) visit: Option<Visit>,
    pub(super) range: RangeRun,
    pub(super) guard: GuardState,
    /// Tracepoints in their `while-stepping` phase, with the steps that each has left.
    pub(super) trace_steps: Vec<(usize, u64)>,
}

impl Thread {
    pub(super) fn new(pid: Pid) -> Self {
        Self {
            pid,
            state: State::Stopping,
            departure: Departure { from: Stop::Plain, how: Restart::Continue },
            announced: true,
            queued: false,
            order: None,
            options: ThreadOptions::default(),
            event: None,
            reported: None,
            info: None,
            undecided_signal: None,
            deliveries: VecDeque::new(),
            in_transit: Vec::new(),
            replay_syscall: false,
            registers: RegisterCache::default(),
            debug: None,
            syscall: None,
            visit: None,
            range: RangeRun::default(),
            guard: GuardState::default(),
            trace_steps: Vec::new(),
        }
    }

    pub(super) fn is_live(&self) -> bool {
        self.state != State::Exiting
    }

    pub(super) fn stop(&self) -> Option<Stop> {
        if let State::Stopped(stop) = self.state { Some(stop) } else { None }
    }

    pub(super) fn is_running(&self) -> bool {
        matches!(self.state, State::Running | State::Stopping)
    }

    /// Whether it sleeps in vfork, where nothing but the child's exec or exit can wake it.
    pub(super) fn awaits_vfork_child(&self) -> bool {
        self.is_running() && self.departure.from == Stop::Vfork
    }

    /// Whether it may execute an instruction before its next stop.
    pub(super) fn may_run_code(&self) -> bool {
        let Departure { from, how } = self.departure;
        let stops_first = from.is_within_syscall() && how != Restart::Continue;
        self.is_running() && !stops_first && !self.awaits_vfork_child()
    }

    pub(super) fn is_ordered_to_step(&self) -> bool {
        matches!(self.order, Some(Order::Step | Order::StepWithin(_)))
    }

    /// Whether it must be seen after each instruction.
    pub(super) fn single_steps(&self) -> bool {
        (self.is_ordered_to_step() && !self.range.is_running()) || !self.trace_steps.is_empty()
    }

    /// `signal`, with the siginfo of the present stop if that is for the same signal.
    pub(super) fn delivery_of(&self, signal: Signal) -> Delivery {
        Delivery { signal, info: self.info.filter(|info| info.signal() == Some(signal)) }
    }
}

//! Signals on their way to one thread.

use std::collections::VecDeque;

use nix::libc;

use super::SignalInfo;
use crate::host::process::Status;
use crate::inferior::{Pid, Result, Signal, SignalSet, Tid};
use crate::sys::ptrace;

#[derive(Clone, Copy, Debug)]
struct Delivery {
    signal: Signal,
    info: Option<SignalInfo>,
}

impl Delivery {
    /// Whether a signal that a thread has stopped for is this one, back from the kernel's queue.
    fn arrives_as(&self, signal: Signal, arrived: Option<SignalInfo>) -> bool {
        const FIRST_QUEUED: i32 = 32;
        // The lower signals merge with one that is pending. The others queue behind the program's own.
        let same = |arrived: SignalInfo| {
            self.info.is_some_and(|info| info.0 == arrived.0) || arrived.code() == libc::SI_TKILL
        };
        self.signal == signal && (signal.number() < FIRST_QUEUED || arrived.is_some_and(same))
    }
}

/// The signals that the stub holds for one thread.
#[derive(Default)]
pub(crate) struct Signals {
    /// Those that the program is to get when the thread next runs.
    due: VecDeque<Delivery>,
    /// Those that had to be sent through the kernel's queue, and will come back as stops.
    in_transit: Vec<Delivery>,
    /// The last one from outside that the client was told of and has not passed on.
    undecided: Option<Signal>,
}

impl Signals {
    /// The signal that the program gets first when the thread next runs.
    pub(crate) fn next(&self) -> Option<Signal> {
        self.due.front().map(|delivery| delivery.signal)
    }

    pub(super) fn push(&mut self, signal: Signal, info: Option<SignalInfo>) {
        self.due.push_back(Delivery { signal, info });
    }

    pub(crate) fn await_decision(&mut self, signal: Signal) {
        self.undecided = Some(signal);
    }

    pub(crate) fn note_decision(&mut self, signal: Signal) {
        self.undecided.take_if(|undecided| *undecided == signal);
    }

    pub(crate) fn take_undecided(&mut self) -> Option<Signal> {
        self.undecided.take()
    }

    /// Takes back a signal that the stub itself sent, and says whether this is one.
    pub(crate) fn reclaim(&mut self, signal: Signal, arrived: Option<SignalInfo>) -> bool {
        let index = self.in_transit.iter().position(|sent| sent.arrives_as(signal, arrived));
        index.map(|index| self.due.push_front(self.in_transit.remove(index))).is_some()
    }

    /// Hands what is due to the kernel, and returns the signal to restart the thread with. Only a
    /// signal-delivery stop can `take_one`: in any other, the kernel ignores a restart's signal.
    pub(super) fn dispatch(
        &mut self,
        pid: Pid,
        tid: Tid,
        take_one: bool,
    ) -> Result<Option<Signal>> {
        let direct = self.due.pop_front_if(|_| take_one);
        while let Some(delivery) = self.due.pop_front() {
            send(pid.0, tid, delivery)?;
            self.in_transit.push(delivery);
        }
        let Some(Delivery { signal, info }) = direct else { return Ok(None) };
        info.map(|info| ptrace::set_siginfo(tid.0, &info.0)).transpose()?;
        Ok(Some(signal))
    }
}

fn send(pid: i32, tid: Tid, Delivery { signal, info }: Delivery) -> Result<()> {
    let number = signal.number();
    let queued = info.is_some_and(|info| ptrace::queue_signal(pid, tid.0, number, &info.0).is_ok());
    if !queued {
        // A task that shares memory without being a thread is a process of its own.
        ptrace::signal_thread(pid, tid.0, number)
            .or_else(|_| ptrace::signal_thread(tid.0, tid.0, number))?;
    }
    Ok(())
}

/// Whether the program catches or ignores the signal.
pub(crate) fn has_disposition(tid: Tid, signal: Signal) -> bool {
    let status = Status::of(tid.0);
    SignalSet(status.mask("SigCgt") | status.mask("SigIgn")).contains(signal)
}

/// Whether a handler is waiting to run that this thread could take.
pub(crate) fn has_caught_signal_due(tid: Tid) -> bool {
    let status = Status::of(tid.0);
    let pending = status.mask("SigPnd") | status.mask("ShdPnd");
    pending & status.mask("SigCgt") & !status.mask("SigBlk") != 0
}

pub(crate) fn has_ignored(tid: Tid, signal: Signal) -> bool {
    SignalSet(Status::of(tid.0).mask("SigIgn")).contains(signal)
}

/// Whether a trap or fault waits in the thread's queue.
///
/// An interrupt overtakes the signal of an instruction that has already trapped. Left there, the
/// signal would kill the program after a detach.
pub(crate) fn has_queued_fault(tid: Tid) -> bool {
    let queue = (0..).map_while(|index| ptrace::queued_siginfo(tid.0, index)).map(SignalInfo);
    let mut faults = queue.filter(SignalInfo::is_synchronous).filter_map(|info| info.signal());
    faults.any(|signal| {
        ptrace::signal_mask(tid.0).is_ok_and(|mask| !SignalSet(mask).contains(signal))
    })
}

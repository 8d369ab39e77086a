//! Signals on their way to the program.

use nix::libc;

use super::process::JobControl;
use super::thread::{State, Stop};
use super::{Engine, Error, Event, Result, Signal, SignalSet, Tid};
use crate::host::process::Status;
use crate::sys::ptrace::{self, SIGINFO_SIZE};

/// The bytes of a `siginfo_t`.
#[derive(Clone, Copy, Debug)]
pub(super) struct SignalInfo(pub(super) [u8; SIGINFO_SIZE]);

impl SignalInfo {
    pub(super) fn of(tid: Tid) -> Result<Self> {
        Ok(Self(ptrace::siginfo(tid.0)?))
    }

    fn int(&self, index: usize) -> i32 {
        i32::from_ne_bytes(self.0.as_chunks().0[index])
    }

    pub(super) fn signal(&self) -> Option<Signal> {
        Signal::new(self.int(0))
    }

    pub(super) fn code(&self) -> i32 {
        self.int(2)
    }

    /// The address of a fault.
    pub(super) fn address(&self) -> u64 {
        u64::from_ne_bytes(self.0.as_chunks().0[2])
    }

    /// Whether another process sent it. AArch64 reports a step over a system call as if from pid 0.
    pub(super) fn was_sent(&self) -> bool {
        self.code() < 0 || (self.code() == libc::SI_USER && self.int(4) != 0)
    }

    /// Whether the thread's last instruction raised it.
    pub(super) fn is_synchronous(&self) -> bool {
        const SEGV_MTEAERR: i32 = 8;
        let late = self.signal() == Some(Signal::SEGV) && self.code() == SEGV_MTEAERR;
        let step = self.signal() == Some(Signal::TRAP) && !self.was_sent();
        let fault = self.signal().is_some_and(|signal| SignalSet::FAULTS.contains(signal));
        step || (fault && self.code() > 0 && !late)
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Delivery {
    pub(super) signal: Signal,
    pub(super) info: Option<SignalInfo>,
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

/// What the user wants done with one signal, whatever the client says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handling {
    pub(crate) stop: bool,
    pub(crate) pass: bool,
}

impl Engine {
    /// Whether to report a signal, and whether to deliver it when no client decides.
    pub(crate) fn handling(&self, signal: Signal) -> Handling {
        self.signal_overrides.get(&signal).copied().unwrap_or(Handling {
            stop: self.interest.stopping_signals.contains(signal),
            pass: !self.interest.withheld_signals.contains(signal),
        })
    }

    /// Whether the thread should stop for this signal.
    pub(super) fn reports_signal(&self, tid: Tid, signal: Signal) -> bool {
        // A step into the handler would lose the client, so it hears even of signals that it passes.
        let stepping = self.thread(tid).is_ok_and(|thread| thread.is_ordered_to_step());
        let attended = self.interest.stopping_signals != SignalSet::default();
        attended && (stepping || self.handling(signal).stop)
    }

    /// Deals with a signal of the program's own that the thread has stopped for.
    pub(super) fn take_signal(&mut self, tid: Tid, signal: Signal) -> Result<()> {
        let thread = self.thread_mut(tid)?;
        let arrived = thread.info;
        if let Some(index) =
            thread.in_transit.iter().position(|sent| sent.arrives_as(signal, arrived))
        {
            let delivery = thread.in_transit.remove(index);
            thread.deliveries.push_front(delivery);
            Ok(())
        } else if self.reports_signal(tid, signal) {
            self.raise(tid, Event::Signal(signal))
        } else {
            self.pass_signal(tid, signal)
        }
    }

    /// Gives the program `signal` when the thread next runs.
    pub(super) fn pass_signal(&mut self, tid: Tid, signal: Signal) -> Result<()> {
        self.thread_mut(tid)?.undecided_signal.take_if(|undecided| *undecided == signal);
        if self.signal_overrides.get(&signal).is_none_or(|handling| handling.pass) {
            let thread = self.thread_mut(tid)?;
            thread.deliveries.push_back(thread.delivery_of(signal));
        }
        Ok(())
    }

    /// Hands the thread's deliveries to the kernel. Returns the signal to restart it with, or 0.
    pub(super) fn dispatch_signals(&mut self, tid: Tid) -> Result<i32> {
        let thread = self.thread_mut(tid)?;
        let pid = thread.pid;
        // In any other stop the kernel ignores the signal that comes with a restart.
        let direct =
            thread.deliveries.pop_front_if(|_| thread.state == State::Stopped(Stop::Signal));
        while let Some(delivery) = thread.deliveries.pop_front() {
            send(pid.0, tid, delivery)?;
            thread.in_transit.push(delivery);
        }
        let Some(Delivery { signal, info }) = direct else { return Ok(0) };
        info.map(|info| ptrace::set_siginfo(tid.0, &info.0)).transpose()?;
        if signal.is_job_control() && !has_disposition(tid, signal) {
            self.process_mut(pid)?.job_control = JobControl::Expected;
        }
        Ok(signal.number())
    }

    pub(crate) fn siginfo(&self, tid: Tid) -> Result<[u8; SIGINFO_SIZE]> {
        let thread = self.thread(tid)?;
        let pretended = match (thread.stop().ok_or(Error::Running)?, thread.info, &thread.reported)
        {
            (_, Some(info), _) => return Ok(info.0),
            // No signal stopped it. Scripts expect the ones that other debuggers stop a thread with.
            (_, _, Some(Event::Interrupted)) => libc::SIGINT,
            (Stop::Plain | Stop::Group, _, None | Some(Event::Stopped)) => libc::SIGSTOP,
            _ => return Ok(SignalInfo::of(tid)?.0),
        };
        let mut info = [0; SIGINFO_SIZE];
        info[..4].copy_from_slice(&pretended.to_ne_bytes());
        Ok(info)
    }

    /// Changes the siginfo that the thread's signal will be delivered with.
    pub(crate) fn write_siginfo(&mut self, tid: Tid, offset: usize, bytes: &[u8]) -> Result<()> {
        let mut info = self.siginfo(tid)?;
        let place = info.get_mut(offset..).and_then(|rest| rest.get_mut(..bytes.len()));
        place.ok_or(Error::Refused("that is past the end of the siginfo"))?.copy_from_slice(bytes);
        self.thread_mut(tid)?.info = Some(SignalInfo(info));
        Ok(())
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
pub(super) fn has_disposition(tid: Tid, signal: Signal) -> bool {
    let status = Status::of(tid.0);
    SignalSet(status.mask("SigCgt") | status.mask("SigIgn")).contains(signal)
}

/// Whether a trap or fault waits in the thread's queue.
///
/// An interrupt overtakes the signal of an instruction that has already trapped. Left there, the
/// signal would kill the program after a detach.
pub(super) fn has_queued_fault(tid: Tid) -> bool {
    let queue = (0..).map_while(|index| ptrace::queued_siginfo(tid.0, index)).map(SignalInfo);
    let mut faults = queue.filter(SignalInfo::is_synchronous).filter_map(|info| info.signal());
    faults.any(|signal| {
        ptrace::signal_mask(tid.0).is_ok_and(|mask| !SignalSet(mask).contains(signal))
    })
}

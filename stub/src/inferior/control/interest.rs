//! Which events the client wants to hear of, and what becomes of signals.

use std::collections::HashMap;

use nix::libc;

use crate::inferior::tracee::{Thread, has_disposition};
use crate::inferior::{Event, Pid, Signal, SignalSet, Tid};

/// What the user wants done with one signal, whatever the client says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Handling {
    pub(crate) stop: bool,
    pub(crate) pass: bool,
}

/// The default suits having no client at all.
#[derive(Clone, Debug, Default)]
pub(crate) struct Interest {
    /// Signals to report. The others go straight to the program.
    pub(crate) stopping_signals: SignalSet,
    /// Signals to drop, rather than deliver, when a process is let go.
    pub(crate) withheld_signals: SignalSet,
    /// The process whose end is reported even with no client.
    pub(crate) supervised: Option<Pid>,
    /// Signals to report even then, if that process would die of them.
    pub(crate) deadly_signals: SignalSet,
    /// The user's own word on single signals, which outranks the client's.
    pub(crate) overrides: HashMap<Signal, Handling>,
    pub(crate) forks: bool,
    pub(crate) vforks: bool,
    pub(crate) execs: bool,
    /// The creation and exit of every thread.
    pub(crate) threads: bool,
}

impl Interest {
    pub(crate) fn has_client(&self) -> bool {
        self.stopping_signals != SignalSet::default()
    }

    /// Whether to report a signal, and whether to deliver it when no client decides.
    pub(crate) fn handling(&self, signal: Signal) -> Handling {
        self.overrides.get(&signal).copied().unwrap_or(Handling {
            stop: self.stopping_signals.contains(signal),
            pass: !self.withheld_signals.contains(signal),
        })
    }

    /// Whether a thread should stop for this signal. A step into the handler would lose the
    /// client, so while `stepping` it hears even of signals that it passes.
    pub(super) fn reports(&self, signal: Signal, stepping: bool) -> bool {
        self.has_client() && (stepping || self.handling(signal).stop)
    }

    /// Gives the program `signal` when the thread next runs, unless the user objects.
    pub(super) fn pass(&self, thread: &mut Thread, signal: Signal) {
        thread.signals().note_decision(signal);
        if self.overrides.get(&signal).is_none_or(|handling| handling.pass) {
            thread.deliver(signal);
        }
    }

    /// Arranges for the signal that a thread stopped for to reach the program once the client has
    /// gone. `waiting` is the thread's unreported event, and the result says whether to drop that.
    pub(super) fn bequeath_signal(&self, thread: &mut Thread, waiting: Option<&Event>) -> bool {
        // After a function call gdb puts the siginfo back, which shows that the signal is still due.
        // A fault never waits for a decision: it recurs by itself.
        let present = thread.info().filter(|_| waiting.is_none());
        if let Some(signal) = thread.signals().take_undecided()
            && present.is_some_and(|info| info.signal() == Some(signal))
            && self.handling(signal).pass
        {
            self.pass(thread, signal);
        }
        // gdb withholds SIGINT and SIGTRAP because gdbserver makes them. This stub never does.
        matches!(waiting, Some(&Event::Signal(signal))
            if !self.handling(signal).pass && !SignalSet::DEBUGGERS.contains(signal))
    }

    /// Keeps only what outlives a client.
    pub(super) fn forget_client(&mut self) {
        let overrides = std::mem::take(&mut self.overrides);
        let Self { withheld_signals, supervised, deadly_signals, .. } = *self;
        *self = Self { withheld_signals, supervised, deadly_signals, overrides, ..Self::default() };
    }

    /// Whether the signal would end the thread's process. For a fault that is blocked or ignored,
    /// the kernel has restored the default action by the time of the stop.
    pub(crate) fn would_die_of(&self, tid: Tid, signal: Signal) -> bool {
        let is_harmless = signal.is_job_control()
            || [libc::SIGCHLD, libc::SIGCONT, libc::SIGURG, libc::SIGWINCH]
                .contains(&signal.number());
        let is_withheld = self.overrides.get(&signal).is_some_and(|it| !it.pass);
        !is_harmless && !is_withheld && !has_disposition(tid, signal)
    }

    /// Whether to stop the thread for this signal even with no client.
    pub(super) fn holds_for(&self, thread: &Thread, signal: Signal) -> bool {
        self.deadly_signals.contains(signal)
            && Some(thread.pid()) == self.supervised
            && self.would_die_of(thread.tid(), signal)
    }
}

//! Linux's signal numbers to and from the client's. gdb has a numbering of its own, and lldb has none.

use ferrule_protocol::WireSignal;

use crate::inferior::{Signal, SignalSet};

/// gdb's numbers for Linux's signals 1 to 32. It has no SIGSTKFLT, and calls that "unknown".
const CLASSIC: [u8; 32] = [
    1, 2, 3, 4, 5, 6, 10, 8, 9, 30, 11, 31, 13, 14, 15, 143, 20, 19, 17, 18, 21, 22, 16, 24, 25,
    26, 27, 28, 23, 32, 12, 77,
];
/// gdb's SIGPOLL, which on Linux is SIGIO.
const POLL: u8 = 33;

fn to_gdb(signal: Signal) -> WireSignal {
    WireSignal(match signal.number() as u8 {
        number @ ..=32 => CLASSIC[usize::from(number - 1)],
        number @ 33..=63 => number + 12,
        _ => 78,
    })
}

fn from_gdb(wire: WireSignal) -> Option<Signal> {
    match wire.0 {
        POLL => Signal::new(nix::libc::SIGIO),
        _ => (1..).map_while(Signal::new).find(|&signal| to_gdb(signal) == wire),
    }
}

#[derive(Clone, Copy)]
pub(super) enum Numbering {
    Gdb,
    Linux,
}

impl Numbering {
    pub(super) fn to_wire(self, signal: Signal) -> WireSignal {
        match self {
            Self::Gdb => to_gdb(signal),
            Self::Linux => WireSignal(signal.number() as u8),
        }
    }

    /// `None` for "no signal", and for one that Linux lacks.
    pub(super) fn to_linux(self, wire: WireSignal) -> Option<Signal> {
        match self {
            Self::Gdb => from_gdb(wire),
            Self::Linux => Signal::new(wire.0.into()),
        }
    }

    pub(super) fn all_but(self, signals: &[WireSignal]) -> SignalSet {
        // gdb lists SIGPOLL apart from SIGIO, and the user's word on SIGIO is the one that counts.
        let exact = |&wire: &WireSignal| self.to_linux(wire).filter(|&it| self.to_wire(it) == wire);
        SignalSet::all_but(signals.iter().filter_map(exact))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::libc::{SIGBUS, SIGCHLD, SIGSTOP, SIGSYS, SIGUSR1};

    #[test]
    fn every_signal_survives_the_trip() {
        for signal in (1..).map_while(Signal::new) {
            assert_eq!(from_gdb(to_gdb(signal)), Some(signal));
        }
        let known = [SIGBUS, SIGUSR1, SIGCHLD, SIGSTOP, SIGSYS, 32, 33, 63, 64];
        assert_eq!(
            known.map(|n| to_gdb(Signal::new(n).unwrap()).0),
            [10, 30, 20, 17, 12, 77, 45, 75, 78]
        );
        assert_eq!(from_gdb(WireSignal::NONE), None);
    }
}

//! Signals that have come, but that the main loop has not read yet.

use nix::libc;
use nix::sys::signal::{SigSet, Signal};

/// Lets a long request notice that the stub has been told to end.
pub(crate) fn is_termination_pending() -> bool {
    let mut pending = *SigSet::empty().as_ref();
    // SAFETY: `pending` is an initialised set, and sigpending either fills it or leaves it alone.
    let pending = unsafe {
        libc::sigpending(&mut pending);
        SigSet::from_sigset_t_unchecked(pending)
    };
    [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGHUP]
        .into_iter()
        .any(|signal| pending.contains(signal))
}

//! Helper programs that the stub runs but does not debug.

use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::SigSet;

/// A child inherits the signal mask, and the stub blocks the signals that it reads from a file.
pub(crate) fn unblock_signals(command: &mut Command) {
    // SAFETY: between fork and exec this only calls sigemptyset and pthread_sigmask, which are
    // async-signal-safe, and it allocates nothing.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
}

//! What the stub was started with and then changes for itself. Its programs get the original back.

use std::sync::OnceLock;

use nix::sys::resource::{Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};

use super::spawn::is_ignored;

/// Rust ignores the first, and the stub could not wait for children while ignoring the second.
const CHANGED: [Signal; 2] = [Signal::SIGPIPE, Signal::SIGCHLD];

struct Inherited {
    ignored: [bool; CHANGED.len()],
    blocked: SigSet,
    open_files: Option<(rlim_t, rlim_t)>,
}

static INHERITED: OnceLock<Inherited> = OnceLock::new();

/// The C library calls this before `main`, where Rust's runtime has already changed SIGPIPE.
#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = record;

extern "C" fn record() {
    INHERITED.get_or_init(|| Inherited {
        ignored: CHANGED.map(is_ignored),
        blocked: SigSet::thread_get_mask().unwrap_or(SigSet::empty()),
        open_files: getrlimit(Resource::RLIMIT_NOFILE).ok(),
    });
}

/// For a child that is about to exec. It makes only system calls.
pub(super) fn restore() -> nix::Result<()> {
    let inherited = INHERITED.get().ok_or(nix::errno::Errno::EINVAL)?;
    for (changed, ignored) in CHANGED.into_iter().zip(inherited.ignored) {
        // SAFETY: no handler is installed.
        unsafe { signal(changed, if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl }) }?;
    }
    if let Some((soft, hard)) = inherited.open_files {
        // This fails only if someone has since lowered the stub's hard limit, which then holds.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft, hard);
    }
    inherited.blocked.thread_set_mask()
}

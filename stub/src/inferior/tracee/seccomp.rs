//! Whether a thread's seccomp filters let the stub make a system call in it.

use nix::errno::Errno;

use super::Origin;
use super::bpf::{self, Call};
use crate::host::process::Status;
use crate::inferior::{Error, Result, Tid};
use crate::sys::ptrace;

/// Refuses unless the call is sure to be let through. Filters belong to threads, and `status` is
/// that of this one, which must be stopped.
pub(super) fn check(
    tid: Tid,
    status: &Status,
    origin: Origin,
    name: &str,
    call: &Call,
) -> Result<()> {
    if !is_confined(status) {
        return Ok(());
    }
    match all_filters_allow(tid, call) {
        Ok(true) => Ok(()),
        Ok(false) => Err(Error::Forbidden(name.into())),
        Err(_) if origin == Origin::Launched && is_proven(name) && has_only_ours(status) => Ok(()),
        Err(_) => Err(Error::Refused(
            "the program runs under a seccomp filter that the stub may not read",
        )),
    }
}

pub(super) fn is_confined(status: &Status) -> bool {
    status.text("Seccomp").is_some_and(|mode| mode != "0")
}

/// Reading filters takes `CAP_SYS_ADMIN`, in a stub that has none of its own.
fn all_filters_allow(tid: Tid, call: &Call) -> nix::Result<bool> {
    for index in 0.. {
        match ptrace::seccomp_filter(tid.0, index) {
            Ok(filter) if bpf::allows(&filter, call) => {}
            Ok(_) => return Ok(false),
            Err(Errno::ENOENT) if index > 0 => break,
            Err(errno) => return Err(errno),
        }
    }
    Ok(true)
}

/// The stub or a launched program's loader made these calls under the filters that it inherited.
fn is_proven(name: &str) -> bool {
    matches!(name, "mmap" | "mmap2" | "munmap" | "mprotect" | "getpid")
}

fn has_only_ours(status: &Status) -> bool {
    let filters = |status: &Status| status.number("Seccomp_filters").filter(|&count| count != 0);
    filters(status).is_some()
        && Status::read("self").is_ok_and(|own| filters(&own) == filters(status))
}

//! Whether a thread's seccomp filter lets the stub make a system call in it.

use super::Origin;
use crate::host::process::Status;
use crate::inferior::{Error, Result, Tid};

/// Refuses if a system call of ours could get the program killed.
pub(super) fn check(tid: Tid, origin: Origin) -> Result<()> {
    let status = Status::read(tid.0)?;
    if status.text("Seccomp").is_none_or(|mode| mode == "0") {
        return Ok(());
    }
    // A launched program that has added no filter has ours, under which its loader mapped code.
    let filters = |status: &Status| status.number("Seccomp_filters").filter(|&count| count != 0);
    if origin == Origin::Launched
        && filters(&status).is_some()
        && filters(&status) == filters(&Status::read("self")?)
    {
        return Ok(());
    }
    Err(Error::Refused("the program runs under a seccomp filter"))
}

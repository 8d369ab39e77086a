//! Making sure that /proc numbers processes as the stub's own system calls do.

use anyhow::{Context, ensure};

use super::process::Status;

/// With the /proc of another PID namespace, a program's number there names some other process.
pub(crate) fn require_own_proc() -> anyhow::Result<()> {
    const FOREIGN: &str = "/proc belongs to another PID namespace, so Ferrule would reach the wrong \
        processes through it. Mount this one's: use `unshare --mount-proc` or `nsenter --mount`, \
        or `mount -t proc proc /proc` in a new mount namespace";
    let is_mounted = std::fs::symlink_metadata("/proc/self").is_ok();
    ensure!(is_mounted, "/proc is not mounted, and Ferrule needs it: mount -t proc proc /proc");
    // It gives one number for each namespace from that of /proc down to the stub's.
    let status = Status::read("self").ok().context(FOREIGN)?;
    ensure!(
        status.number("Pid") == Some(std::process::id()) && status.numbers("NSpid").len() <= 1,
        FOREIGN
    );
    Ok(())
}

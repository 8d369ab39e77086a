//! Says why the kernel refused an attach. It answers EPERM for nearly everything.

use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::unistd::{getgid, getuid};

use super::process::{self, Status};

const CAP_SYS_PTRACE: u32 = 19;
const PRIVILEGE: &str = "run Ferrule as root or with CAP_SYS_PTRACE";
const CONTAINER: &str = "start the container with --cap-add=SYS_PTRACE";

/// One line that names the cause and, where there is one, the cure.
pub(crate) fn explain_attach_failure(pid: i32, errno: Errno) -> String {
    let cause = match errno {
        Errno::EPERM | Errno::EACCES | Errno::ENOSYS | Errno::ESRCH => {
            state_of_target(pid).or_else(|| (errno != Errno::ESRCH).then(|| missing_right(pid)))
        }
        _ => None,
    };
    let cause = cause.map(|cause| format!(", {cause}")).unwrap_or_default();
    format!("Cannot attach to process {pid}: {} ({}){cause}", errno.desc(), errno as i32)
}

/// What makes a process untraceable for anyone.
fn state_of_target(pid: i32) -> Option<String> {
    let stat = process::stat(pid, pid)?;
    if pid.cast_unsigned() == std::process::id() {
        return Some("it is Ferrule itself".to_owned());
    }
    if process::is_kernel_thread(&stat) {
        return Some("it is a kernel thread, which only a kernel debugger can stop".to_owned());
    }
    if stat.state == 'Z' {
        return Some(format!(
            "process {pid} is a zombie: it has exited, and waits for process {} to reap it",
            stat.ppid
        ));
    }
    let tracer = Status::of(pid).number("TracerPid").filter(|&tracer| tracer != 0)?;
    let name = process::name(tracer.cast_signed()).unwrap_or_default();
    Some(format!(
        "process {pid} is already traced by process {tracer} ({}); detach that first",
        name.escape_ascii()
    ))
}

/// Which of the kernel's checks the stub fails, taken in the kernel's order.
fn missing_right(pid: i32) -> String {
    let (target, own) = (Status::of(pid), Status::of(std::process::id().cast_signed()));
    let capabilities = |status: &Status, set| {
        status.text(set).and_then(|bits| u64::from_str_radix(bits, 16).ok()).unwrap_or(0)
    };
    let privileged = capabilities(&own, "CapEff") >> CAP_SYS_PTRACE & 1 != 0;
    let cure = if getuid().is_root() {
        format!("Ferrule is root without CAP_SYS_PTRACE: {CONTAINER}")
    } else {
        PRIVILEGE.to_owned()
    };
    // The real, effective and saved ids must all be ours.
    let foreign = |key, own| target.numbers(key).into_iter().take(3).find(|&id| id != own);
    let yama = process::read_text("/proc/sys/kernel/yama/ptrace_scope");
    let yama = yama.trim();

    if yama == "3" {
        return "Yama forbids all tracing (kernel.yama.ptrace_scope is 3) until a reboot".into();
    }
    if !privileged {
        if let Some(user) = foreign("Uid", getuid().as_raw()) {
            return format!("it belongs to another user ({user}); be that user, or {cure}");
        }
        if let Some(group) = foreign("Gid", getgid().as_raw()) {
            return format!("it runs in another group ({group}); {cure}");
        }
        if capabilities(&target, "CapPrm") & !capabilities(&own, "CapPrm") != 0 {
            return format!("it has capabilities that Ferrule lacks; {cure}");
        }
        // The kernel gives such a process's files to root.
        let owner = std::fs::metadata(format!("/proc/{pid}/mem")).map(|file| file.uid());
        if owner.is_ok_and(|owner| owner != getuid().as_raw()) {
            return format!("it is not dumpable (it changed user, or asked not to be); {cure}");
        }
        if matches!(yama, "1" | "2") {
            return format!(
                "Yama forbids it (kernel.yama.ptrace_scope is {yama}); \
                 run `sysctl kernel.yama.ptrace_scope=0`, or {cure}"
            );
        }
    }
    if own.number("Seccomp").is_some_and(|mode| mode != 0) {
        return format!(
            "a seccomp filter on Ferrule may forbid ptrace; {CONTAINER}, \
             or allow ptrace in its seccomp profile"
        );
    }
    "a security module such as SELinux or AppArmor, or a user namespace, forbids it; \
     see the audit log, or run Ferrule outside the sandbox"
        .to_owned()
}

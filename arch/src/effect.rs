//! What a system call does to its caller's memory. The kernel answers a write to a protected page
//! with EFAULT, so a watchpoint that protects pages must know this before the call runs.

use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It needs at most these ranges to be writable, and only until it returns.
    Writes(Vec<Range<u64>>),
    /// It changes, copies or ends the address space or its protections, and may write as well.
    Remaps,
    /// The kernel may write after the call has returned.
    WritesLater,
    /// It may write anywhere before it returns.
    Unknown,
}

/// What differs between the CPUs.
pub(crate) struct Abi {
    pub stat: u64,
    pub epoll_event: u64,
    pub untag: fn(u64) -> u64,
}

const INT: u64 = 4;
const LONG: u64 = 8;
const TIMESPEC: u64 = 16;
const ITIMER: u64 = 32;
const SIGACTION: u64 = 32;
const SIGINFO: u64 = 128;
const SOCKADDR: u64 = 128;
const RUSAGE: u64 = 144;

#[rustfmt::skip]
const WRITE_NOTHING: &[&str] = &[
    "access", "alarm", "bind", "chdir", "chmod", "chown", "close", "close_range", "connect", "creat",
    "dup", "dup2", "dup3", "epoll_create", "epoll_create1", "epoll_ctl", "eventfd", "eventfd2",
    "faccessat", "faccessat2", "fadvise64", "fallocate", "fchdir", "fchmod", "fchmodat", "fchown",
    "fchownat", "fdatasync", "flock", "fsync", "ftruncate", "getegid", "geteuid", "getgid",
    "getpgid", "getpgrp", "getpid", "getppid", "getpriority", "getsid", "gettid", "getuid",
    "inotify_add_watch", "inotify_init", "inotify_init1", "inotify_rm_watch", "kill", "link",
    "linkat", "listen", "lseek", "membarrier", "memfd_create", "mkdir", "mkdirat", "mq_timedsend",
    "msgsnd", "msync", "open", "openat", "openat2", "pause", "pidfd_open", "pidfd_send_signal",
    "pwrite64", "pwritev", "pwritev2", "readahead", "rename", "renameat", "renameat2", "rmdir",
    "rt_sigqueueinfo", "rt_sigreturn", "rt_tgsigqueueinfo", "sched_setaffinity",
    "sched_yield", "semop", "semtimedop", "sendmsg", "sendto", "setpgid", "setpriority",
    "setrlimit", "setsid", "shutdown", "signalfd", "signalfd4", "socket", "symlink", "symlinkat",
    "sync", "syncfs", "tee", "tgkill", "timer_delete", "timerfd_create", "tkill", "truncate",
    "umask", "unlink", "unlinkat", "utimensat", "write", "writev",
    // What these two register is written when the thread exits.
    "set_robust_list", "set_tid_address",
];

#[rustfmt::skip]
const REMAP: &[&str] = &[
    "brk", "clone", "clone3", "execve", "execveat", "exit", "exit_group", "fork", "madvise",
    "mprotect", "mremap", "mseal", "munmap", "pkey_mprotect", "process_madvise",
    "remap_file_pages", "shmat", "shmdt", "vfork",
];

#[rustfmt::skip]
const WRITE_LATER: &[&str] = &[
    "io_setup", "io_submit", "io_uring_enter", "io_uring_register", "io_uring_setup", "rseq",
    "userfaultfd",
];

pub(crate) fn of(name: Option<&str>, args: [u64; 6], abi: Abi) -> Effect {
    const MAP_FIXED: u64 = 0x10;
    let Some(name) = name else { return Effect::Unknown };
    if REMAP.contains(&name) || name == "mmap" && args[3] & MAP_FIXED != 0 {
        return Effect::Remaps;
    }
    if WRITE_LATER.contains(&name) {
        return Effect::WritesLater;
    }
    let range = |(pointer, length): (usize, u64)| {
        let start = (abi.untag)(args[pointer]);
        (start != 0 && length != 0).then(|| start..start.saturating_add(length))
    };
    match outputs(name, args, &abi) {
        Some(outputs) => Effect::Writes(outputs.into_iter().filter_map(range).collect()),
        None => Effect::Unknown,
    }
}

/// Each argument that points to an output, by index, with the output's greatest size. Calls whose
/// outputs are described in memory, such as `readv` and `recvmsg`, cannot be listed.
fn outputs(name: &str, args: [u64; 6], abi: &Abi) -> Option<Vec<(usize, u64)>> {
    // The upper half of a register that holds an `int` can be anything.
    let int = |index: usize| u64::from(args[index] as u32);
    Some(match name {
        // A signal that only the call's own mask lets in must be able to build its frame anywhere,
        // and borrowing the thread to make that possible would end the mask.
        "ppoll" if args[3] != 0 => return None,
        "pselect6" if args[5] != 0 => return None,
        "epoll_pwait" | "epoll_pwait2" if args[4] != 0 => return None,
        "mmap" => vec![],
        "read" | "pread64" | "readlink" | "listxattr" | "flistxattr" => vec![(1, args[2])],
        "getdents" | "getdents64" => vec![(1, int(2))],
        "readlinkat" | "getxattr" | "lgetxattr" | "fgetxattr" => vec![(2, args[3])],
        "getcwd" | "getrandom" => vec![(0, args[1])],
        "sendfile" => vec![(2, LONG)],
        "splice" | "copy_file_range" => vec![(1, LONG), (3, LONG)],
        "stat" | "lstat" | "fstat" => vec![(1, abi.stat)],
        "newfstatat" | "fstatat" => vec![(2, abi.stat)],
        "statx" => vec![(4, 256)],
        "statfs" | "fstatfs" => vec![(1, 120)],
        "pipe" | "pipe2" => vec![(0, 2 * INT)],

        "socketpair" => vec![(3, 2 * INT)],
        "accept" | "accept4" | "getsockname" | "getpeername" => vec![(1, SOCKADDR), (2, INT)],
        "recvfrom" => vec![(1, args[2]), (4, SOCKADDR), (5, INT)],
        "msgrcv" => vec![(1, args[2].saturating_add(LONG))],
        "mq_timedreceive" => vec![(1, args[2]), (3, INT)],

        "poll" => vec![(0, int(1) * 8)],
        "ppoll" => vec![(0, int(1) * 8), (2, TIMESPEC)],
        "select" | "pselect6" => {
            let set = int(0).div_ceil(64) * LONG;
            vec![(1, set), (2, set), (3, set), (4, TIMESPEC)]
        }
        "epoll_wait" | "epoll_pwait" | "epoll_pwait2" => vec![(1, int(2) * abi.epoll_event)],
        "futex" => futex(int(1))?,
        "wait4" => vec![(1, INT), (3, RUSAGE)],
        "waitid" => vec![(2, SIGINFO), (4, RUSAGE)],

        "nanosleep" | "clock_gettime" | "clock_getres" => vec![(1, TIMESPEC)],
        "clock_nanosleep" => vec![(3, TIMESPEC)],
        // It goes on with a poll, a sleep or a futex wait, whose arguments are still in place.
        "restart_syscall" => {
            vec![(0, if args[1] < 1 << 20 { args[1] * 8 } else { 0 }), (1, TIMESPEC), (3, TIMESPEC)]
        }
        "gettimeofday" => vec![(0, TIMESPEC), (1, 2 * INT)],
        "time" => vec![(0, LONG)],
        "times" => vec![(0, 4 * LONG)],
        "getitimer" | "timer_gettime" | "timerfd_gettime" => vec![(1, ITIMER)],
        "setitimer" => vec![(2, ITIMER)],
        "timer_settime" | "timerfd_settime" => vec![(3, ITIMER)],
        "timer_create" => vec![(2, INT)],

        "rt_sigaction" => vec![(2, SIGACTION)],
        "rt_sigprocmask" => vec![(2, LONG)],
        "rt_sigpending" => vec![(0, LONG)],
        "rt_sigtimedwait" => vec![(1, SIGINFO)],
        "sigaltstack" => vec![(1, 3 * LONG)],

        "getrusage" => vec![(1, RUSAGE)],
        "getrlimit" => vec![(1, 2 * LONG)],
        "prlimit64" => vec![(3, 2 * LONG)],
        "uname" => vec![(0, 6 * 65)],
        "sysinfo" => vec![(0, 112)],
        "getcpu" => vec![(0, INT), (1, INT)],
        "sched_getaffinity" => vec![(2, int(1))],

        "fcntl" => match int(1) {
            // Duplicating, flags, and taking locks; then F_GETLK and F_OFD_GETLK.
            0..=4 | 6 | 7 | 37 | 38 | 1030 => vec![],
            5 | 36 => vec![(2, 32)],
            _ => return None,
        },
        "ioctl" => match int(1) {
            // TCGETS; TIOCGWINSZ; FIONREAD; TCSETS and its kin, FIONBIO.
            0x5401 => vec![(2, 36)],
            0x5413 => vec![(2, 8)],
            0x541b => vec![(2, INT)],
            0x5402..=0x5404 | 0x5421 => vec![],
            _ => return None,
        },
        _ => return WRITE_NOTHING.contains(&name).then(Vec::new),
    })
}

fn futex(operation: u64) -> Option<Vec<(usize, u64)>> {
    const PRIVATE: u64 = 128;
    const REALTIME: u64 = 256;
    let (first, second) = ((0, INT), (4, INT));
    // A shared futex in anonymous memory fails on a read-only page, though nothing is written.
    let shared = operation & PRIVATE == 0;
    Some(match operation & !(PRIVATE | REALTIME) {
        // WAIT and WAKE, with and without a bit set; REQUEUE and CMP_REQUEUE.
        0 | 1 | 9 | 10 if shared => vec![first],
        0 | 1 | 9 | 10 | 3 | 4 if !shared => vec![],
        // WAKE_OP.
        5 if !shared => vec![second],
        // The priority-inheriting locks; then the requeues onto them.
        6..=8 | 13 => vec![first],
        3..=5 | 11 | 12 => vec![first, second],
        _ => return None,
    })
}

/// What a 64-bit call may write to, if it is one whose outputs are listed in memory. `word` reads that.
pub fn scattered_outputs(
    name: &str,
    args: [u64; 6],
    word: &dyn Fn(u64) -> Option<u64>,
) -> Option<Vec<Range<u64>>> {
    const MAX_COUNT: u64 = 1024;
    const MSGHDR: u64 = 56;
    const MMSGHDR: u64 = 64;
    let span = |start: u64, length: u64| {
        let start = crate::native::untag(start);
        start..start.saturating_add(length)
    };
    let field = |base: u64, index: u64| word(base.wrapping_add(index * LONG));
    let vectors = |at: u64, count: u64| -> Option<Vec<_>> {
        let vector = |index| Some(span(field(at, 2 * index)?, field(at, 2 * index + 1)?));
        (0..count.min(MAX_COUNT)).map(vector).collect()
    };
    let message = |at: u64, size: u64| {
        let (name, control) = (span(field(at, 0)?, SOCKADDR), span(field(at, 4)?, field(at, 5)?));
        Some([vec![span(at, size), name, control], vectors(field(at, 2)?, field(at, 3)?)?].concat())
    };
    let count = u64::from(args[2] as u32).min(MAX_COUNT);
    match name {
        "readv" | "preadv" | "preadv2" => vectors(args[1], count),
        "recvmsg" => message(args[1], MSGHDR),
        "recvmmsg" => {
            let messages =
                (0..count).map(|index| message(args[1].wrapping_add(index * MMSGHDR), MMSGHDR));
            Some(
                messages
                    .chain([Some(vec![span(args[4], TIMESPEC)])])
                    .collect::<Option<Vec<_>>>()?
                    .concat(),
            )
        }
        "sendmmsg" => Some(Vec::from([span(args[1], count * MMSGHDR)])),
        _ => None,
    }
}

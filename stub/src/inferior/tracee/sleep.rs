//! System calls that a thread sleeps in, and what a stop does to them.
//!
//! The kernel restarts most. A few it fails with EINTR although no handler ran, and some it cuts short.

use ferrule_arch::native::registers::SHOWS_INTERRUPTED_CALLS;

use crate::inferior::Tid;
use crate::inferior::space::Memory;

/// A wait of at most this long is begun afresh after a stop. A longer one would make timers late.
const SHORT_WAIT_MS: u64 = 50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Syscall {
    pub(crate) number: u64,
    pub(crate) arguments: [u64; 6],
}

/// What a thread that is not stopped is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Activity {
    Running,
    /// It is blocked outside any system call, as in a page fault.
    Blocked,
    /// It is blocked in this call, which returns to this address.
    Asleep(Syscall, u64),
}

impl Activity {
    pub(crate) fn of(tid: Tid) -> Option<Self> {
        Self::parse(&std::fs::read_to_string(tid.proc("syscall")).ok()?)
    }

    /// As [`Self::of`], but only where a stop will not show the call that it broke.
    pub(crate) fn before_stop(tid: Tid) -> Option<Self> {
        if SHOWS_INTERRUPTED_CALLS { None } else { Self::of(tid) }
    }

    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split_ascii_whitespace();
        let number = match words.next()? {
            "running" => return Some(Self::Running),
            negative if negative.starts_with('-') => return Some(Self::Blocked),
            number => number.parse().ok()?,
        };
        let hex = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
        let [arguments @ .., _sp, pc]: [u64; 8] =
            words.map(hex).collect::<Option<Vec<_>>>()?.try_into().ok()?;
        Some(Self::Asleep(Syscall { number, arguments }, pc))
    }
}

impl Syscall {
    /// Whether a call that has returned can have been this one. Its result has replaced an argument.
    pub(super) fn may_have_become(&self, ended: &Self) -> bool {
        let rest = |call: &Self| call.arguments.map(|it| it as u32).into_iter().skip(1);
        self.number == ended.number && rest(self).eq(rest(ended))
    }

    pub(crate) fn name(&self, memory: &Memory) -> &'static str {
        (memory.abi().syscall_name)(self.number).unwrap_or_default()
    }

    /// Whether, once a stop has failed it with EINTR, making it again does what the program asked.
    /// `just_begun` says that it had spent none of its timeout.
    pub(super) fn may_be_repeated(&self, memory: &Memory, just_begun: bool) -> bool {
        let milliseconds = |at: u64| {
            let nanoseconds = memory.word(at.wrapping_add(memory.abi().word_size as u64)).ok()?;
            memory.word(at).ok()?.checked_mul(1000)?.checked_add(nanoseconds / 1_000_000)
        };
        may_be_repeated(self.name(memory), self.arguments, just_begun, milliseconds)
    }

    /// Whether a thread that sleeps in it can be stopped and resumed with no effect on the result.
    pub(crate) fn survives_a_stop(&self, tid: Tid, memory: &Memory) -> bool {
        match self.name(memory).trim_end_matches("_time64") {
            "futex" | "futex_waitv" | "poll" | "ppoll" | "select" | "pselect6" | "nanosleep"
            | "clock_nanosleep" | "restart_syscall" | "pause" | "rt_sigsuspend" | "wait4"
            | "waitid" => true,
            // A socket may have a timeout.
            "read" | "readv" => {
                std::fs::read_link(tid.proc(&format!("fd/{}", self.arguments[0] as i32)))
                    .is_ok_and(|file| !file.as_os_str().as_encoded_bytes().starts_with(b"socket:"))
            }
            _ => self.may_be_repeated(memory, false),
        }
    }
}

fn may_be_repeated(
    name: &str,
    arguments: [u64; 6],
    just_begun: bool,
    milliseconds_at: impl Fn(u64) -> Option<u64>,
) -> bool {
    let none_or_short = |at| at == 0 || milliseconds_at(at).is_some_and(|ms| ms <= SHORT_WAIT_MS);
    match name {
        "epoll_wait" | "epoll_pwait" => just_begun || arguments[3] as i32 <= SHORT_WAIT_MS as i32,
        "epoll_pwait2" | "semtimedop" => just_begun || none_or_short(arguments[3]),
        "rt_sigtimedwait" => just_begun || none_or_short(arguments[2]),
        "io_getevents" => just_begun || none_or_short(arguments[4]),
        "semop" => true,
        // These fail so only on a socket with a timeout, and only before any data has moved.
        "read" | "readv" | "recvfrom" | "recvmsg" | "recvmmsg" | "accept" | "accept4" | "write"
        | "writev" | "sendto" | "sendmsg" | "sendmmsg" => just_begun,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_three_answers_are_told_apart() {
        assert_eq!(Activity::parse("running\n"), Some(Activity::Running));
        assert_eq!(Activity::parse("-1 0x7ffc 0x4010\n"), Some(Activity::Blocked));
        let call = Syscall { number: 232, arguments: [3, 2, 1, 255, 0, 0] };
        let line = "232 0x3 0x2 0x1 0xff 0x0 0x0 0x7ffc 0x4010\n";
        assert_eq!(Activity::parse(line), Some(Activity::Asleep(call, 0x4010)));
        assert_eq!(Activity::parse("232 0x3\n"), None);
    }

    #[test]
    fn a_wait_is_repeated_only_if_no_timer_would_be_late() {
        let epoll = |ms: i32, begun| {
            may_be_repeated("epoll_wait", [0, 0, 0, ms as u64, 0, 0], begun, |_| None)
        };
        assert_eq!([epoll(-1, false), epoll(1, false), epoll(9000, false)], [true, true, false]);
        assert!(epoll(9000, true));
        let wait = |at| may_be_repeated("rt_sigtimedwait", [0, 0, at, 0, 0, 0], false, Some);
        assert_eq!([wait(0), wait(10), wait(9000)], [true, true, false]);
        assert!(!may_be_repeated("close", [0; 6], true, |_| None));
    }
}

//! Which system calls cannot be made while the watched pages are closed.

use std::ops::Range;

use ferrule_arch::native::syscalls::effect;
use ferrule_arch::{Effect, scattered_outputs};
use nix::libc;

use super::touches;
use crate::inferior::Tid;
use crate::inferior::space::Memory;
use crate::inferior::tracee::Syscall;

/// A system call, as far as the pages go.
pub(super) struct Call {
    pub(super) name: &'static str,
    arguments: [u64; 6],
    effect: Effect,
}

impl Call {
    pub(super) fn of(call: Syscall, memory: &Memory) -> Self {
        let (name, arguments) = (call.name(memory), call.arguments);
        let scattered = scattered_outputs(name, arguments, &|at| memory.word(at).ok());
        Self {
            name,
            arguments,
            effect: scattered.map_or(effect(call.number, arguments), Effect::Writes),
        }
    }

    /// One that the tables know nothing of, such as a 32-bit call in a 64-bit program.
    pub(super) fn unknown() -> Self {
        Self { name: "a system call", arguments: [0; 6], effect: Effect::Unknown }
    }

    pub(super) fn is_known_to_write(&self, range: &Range<u64>) -> bool {
        matches!(&self.effect, Effect::Writes(outputs) if touches(outputs, range))
    }

    /// Whether `mprotect` has to be planned afresh after it.
    pub(super) fn may_change_the_plan(&self) -> bool {
        !matches!(self.effect, Effect::Writes(_))
            || (self.name == "rt_sigaction" && self.arguments[0] as i32 == libc::SIGSEGV)
    }

    /// Whether it would fail, or see the protection, if `pages` were read-only.
    pub(super) fn clashes_with_mprotect(&self, tid: Tid, pages: &[Range<u64>]) -> bool {
        self.may_change_the_plan()
            || pages.iter().any(|pages| self.is_known_to_write(pages))
            || (self.name.contains("read") && is_list_of_mappings(tid, self.arguments[0] as i32))
    }

    /// Whether it would fail if a userfaultfd protected `pages`. Futexes that the kernel writes to
    /// are faulted in by a route that cannot wait.
    pub(super) fn clashes_with_userfault(&self, pages: &[Range<u64>]) -> bool {
        const COMMAND: i32 = libc::FUTEX_CMD_MASK;
        let only_waits_or_wakes = matches!(
            self.arguments[1] as i32 & COMMAND,
            libc::FUTEX_WAIT
                ..=libc::FUTEX_CMP_REQUEUE | libc::FUTEX_WAIT_BITSET | libc::FUTEX_WAKE_BITSET
        );
        self.name == "futex"
            && !only_waits_or_wakes
            && pages.iter().any(|it| self.is_known_to_write(it))
    }
}

/// Runtimes find the bounds of their stack there.
fn is_list_of_mappings(tid: Tid, descriptor: i32) -> bool {
    let file = std::fs::read_link(tid.proc(&format!("fd/{descriptor}"))).unwrap_or_default();
    ["maps", "smaps", "numa_maps"].iter().any(|name| file.ends_with(name))
}

#[cfg(test)]
mod tests {
    use ferrule_arch::native::syscalls::number;

    use super::*;

    const PAGES: &[Range<u64>] = &[0x1000..0x2000, 0x8000..0x9000];

    /// Whether the call clashes with `mprotect`, and whether with userfaultfd.
    fn clashes(name: &'static str, arguments: [u64; 6]) -> (bool, bool) {
        let call = Call { name, arguments, effect: effect(number(name).unwrap(), arguments) };
        (call.clashes_with_mprotect(Tid(0), PAGES), call.clashes_with_userfault(PAGES))
    }

    #[test]
    fn only_mprotect_minds_ordinary_writes_and_changes_of_mapping() {
        assert_eq!(clashes("read", [3, 0xff0, 0x10, 0, 0, 0]), (false, false));
        assert_eq!(clashes("read", [3, 0xff0, 0x11, 0, 0, 0]), (true, false));
        assert_eq!(clashes("mremap", [0; 6]), (true, false));
        assert_eq!(clashes("rt_sigaction", [libc::SIGSEGV as u64, 0, 0, 0, 0, 0]), (true, false));
    }

    #[test]
    fn both_mind_a_priority_inheriting_lock_on_the_page() {
        let lock = (libc::FUTEX_LOCK_PI | libc::FUTEX_PRIVATE_FLAG) as u64;
        assert_eq!(clashes("futex", [0x8008, lock, 0, 0, 0, 0]), (true, true));
        assert_eq!(clashes("futex", [0x7008, lock, 0, 0, 0, 0]), (false, false));
        assert_eq!(clashes("futex", [0x8008, libc::FUTEX_WAIT as u64, 0, 0, 0, 0]), (true, false));
    }
}

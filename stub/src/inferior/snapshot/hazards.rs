//! When a fork would harm the program, and the words for one that failed.

use nix::errno::Errno;

use crate::host::process::{self, Status};
use crate::host::room::{in_words, room_for};
use crate::host::smaps::Region;
use crate::inferior::{Error, Tid};

/// How much memory is left once the copy exists, or why none may be made.
pub(super) fn check(tid: Tid, regions: &[Region]) -> Result<u64, String> {
    let has_userfaults =
        regions.iter().any(|it| ["um", "uw", "ui"].iter().any(|flag| it.has(flag)));
    if has_userfaults && follows_forks(tid) {
        return Err("its userfaultfd would be told of the fork".into());
    }
    // The kernel could kill the program for these before the copy is there to be killed instead.
    let page_tables = u64::from(Status::of(tid.0).number("VmPTE").unwrap_or(0)) << 10;
    let room = room_for(tid.0);
    room.checked_sub(2 * page_tables).ok_or_else(|| {
        format!(
            "only {} of memory is left, and it has {} of page tables",
            in_words(room),
            in_words(page_tables)
        )
    })
}

fn follows_forks(tid: Tid) -> bool {
    const UFFD_FEATURE_EVENT_FORK: u64 = 1 << 1;
    let directory = format!("/proc/{}/fdinfo", tid.0);
    process::numbered(&directory).into_iter().any(|descriptor| {
        let text = std::fs::read_to_string(format!("{directory}/{descriptor}")).unwrap_or_default();
        let features = text.lines().find_map(|line| line.strip_prefix("API:")?.split(':').nth(1));
        let features = features.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        features.is_some_and(|features| features & UFFD_FEATURE_EVENT_FORK != 0)
    })
}

pub(super) fn explain(error: &Error) -> String {
    match error {
        Error::System(Errno::EAGAIN) => {
            "it has reached a limit on processes (RLIMIT_NPROC, or its cgroup's pids.max)".into()
        }
        Error::System(Errno::ENOMEM) => {
            "the kernel will not promise memory for a fork of it".into()
        }
        Error::Running => "none of its threads would stop".into(),
        Error::Gone | Error::NoProcess(_) => "it has exited".into(),
        other => other.to_string(),
    }
}

//! How a breakpoint or watchpoint is being kept, for the user to see.

use ferrule_arch::{Watch, WatchKind};

pub(crate) struct Mechanism {
    /// "breakpoint", "tracepoint", "write watchpoint" and so on.
    pub(crate) kind: &'static str,
    pub(crate) address: u64,
    /// The number of bytes watched.
    pub(crate) length: Option<u64>,
    pub(crate) mechanism: &'static str,
    /// Why a faster mechanism is not in use.
    pub(crate) reason: Option<String>,
    /// What has come of its hits.
    pub(crate) hits: Option<String>,
}

impl Mechanism {
    pub(crate) fn of_watch(watch: Watch, mechanism: &'static str, reason: Option<String>) -> Self {
        let kind = match watch.kind {
            WatchKind::Execute => "hardware breakpoint",
            WatchKind::Write => "write watchpoint",
            WatchKind::Read => "read watchpoint",
            WatchKind::Access => "access watchpoint",
        };
        let length = (watch.kind != WatchKind::Execute).then_some(watch.length);
        Self { kind, address: watch.address, length, mechanism, reason, hits: None }
    }
}

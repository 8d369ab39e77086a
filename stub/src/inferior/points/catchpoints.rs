//! System-call catchpoints.

use std::collections::BTreeSet;

/// The system calls that the client wants to catch.
#[derive(Clone, Debug, Default)]
pub(crate) enum SyscallFilter {
    #[default]
    None,
    All,
    Only(BTreeSet<u64>),
}

impl SyscallFilter {
    pub(crate) fn catches(&self, number: u64) -> bool {
        match self {
            Self::None => false,
            Self::All => true,
            Self::Only(numbers) => numbers.contains(&number),
        }
    }
}

//! Names of users and groups, straight from their files: a static binary cannot load NSS modules.

use std::collections::HashMap;

use crate::host::process::read_text;

pub(super) struct Names(HashMap<u32, String>);

impl Names {
    pub(super) fn users() -> Self {
        Self::read("/etc/passwd")
    }

    pub(super) fn groups() -> Self {
        Self::read("/etc/group")
    }

    fn read(path: &str) -> Self {
        let entry = |line: &str| {
            let mut fields = line.split(':');
            let name = fields.next()?.to_owned();
            Some((fields.nth(1)?.parse().ok()?, name))
        };
        // In reverse, so that the first name for an id wins.
        Self(read_text(path).lines().rev().filter_map(entry).collect())
    }

    /// The name for `id`, or else the number.
    pub(super) fn of(&self, id: u32) -> String {
        self.0.get(&id).cloned().unwrap_or_else(|| id.to_string())
    }
}

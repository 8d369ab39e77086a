//! Home directories.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::process::read_text;

/// `path` with a leading `~` or `~USER` replaced, as a shell would.
pub(crate) fn expand_tilde(path: &Path) -> PathBuf {
    let mut components = path.iter();
    let home = match components.next().and_then(|first| first.as_bytes().strip_prefix(b"~")) {
        None => None,
        Some(b"") => std::env::var_os("HOME").map(PathBuf::from),
        Some(user) => home_of(user),
    };
    home.map_or(path.into(), |home| home.iter().chain(components).collect())
}

/// Straight from the file, since a static binary cannot load NSS modules.
fn home_of(user: &[u8]) -> Option<PathBuf> {
    let accounts = read_text("/etc/passwd");
    let mut entries = accounts.lines().map(|line| line.split(':').collect::<Vec<_>>());
    entries.find(|fields| fields[0].as_bytes() == user)?.get(5).map(PathBuf::from)
}

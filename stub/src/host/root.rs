//! Paths as another process sees them.
//!
//! Under `/proc/PID/root` the kernel would resolve an absolute symbolic link, or `..`, against our
//! own root. So the path is walked here, one descriptor at a time. That needs neither the
//! privileges of `setns` nor the recent kernel of `openat2`.

use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, OFlag, open, openat, readlinkat};
use nix::libc::PATH_MAX;
use nix::sys::stat::Mode;

/// The kernel's own limit on the symbolic links in one path.
const MAX_LINKS: usize = 40;
const DIRECTORY: OFlag = OFlag::O_PATH.union(OFlag::O_DIRECTORY).union(OFlag::O_CLOEXEC);

#[derive(Default)]
pub(super) enum Root {
    #[default]
    Own,
    /// Another root among our own mounts. Its process's libraries are named from inside it, but
    /// the kernel names the executable from our root, so both are tried.
    Chroot(OwnedFd),
    Namespace(OwnedFd),
}

/// Where a path leads: a name in a directory.
pub(super) struct Place<'a> {
    pub(super) directory: BorrowedFd<'a>,
    pub(super) name: &'a [u8],
    /// Whether the kernel is still to follow a symbolic link at `name`.
    pub(super) follow: bool,
}

impl Root {
    pub(super) fn of(pid: i32) -> Result<Self, Errno> {
        let identity = |path: &str| fs::metadata(path).map(|file| (file.dev(), file.ino())).ok();
        let differs = |entry: &str| {
            let theirs = identity(&format!("/proc/{pid}/{entry}"));
            theirs.is_some() && theirs != identity(&format!("/proc/self/{entry}"))
        };
        let root = || open(format!("/proc/{pid}/root").as_str(), DIRECTORY, Mode::empty());
        // A process whose leader has exited shows neither entry, and is taken to share our view.
        if differs("ns/mnt") {
            root().map(Self::Namespace)
        } else if differs("root") {
            root().map(Self::Chroot)
        } else if identity(&format!("/proc/{pid}")).is_some() {
            Ok(Self::Own)
        } else {
            Err(Errno::ENOENT)
        }
    }

    pub(super) fn open(
        &self,
        path: &[u8],
        follow: bool,
        flags: OFlag,
        mode: Mode,
    ) -> nix::Result<File> {
        self.at(path, follow, |at| {
            let links = if at.follow { OFlag::empty() } else { OFlag::O_NOFOLLOW };
            openat(at.directory, at.name, flags | links | OFlag::O_CLOEXEC, mode).map(File::from)
        })
    }

    /// Calls `action` on the place that `path` leads to.
    pub(super) fn at<T>(
        &self,
        path: &[u8],
        follow: bool,
        action: impl Fn(Place<'_>) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        // A path is a C string. pwndbg sends its terminator too.
        let path = path.split(|&byte| byte == 0).next().unwrap_or_default();
        let outside = || action(Place { directory: AT_FDCWD, name: path, follow });
        match self {
            // The pids that a client knows are ours, and only the kernel can follow these links.
            _ if path
                .strip_prefix(b"/proc/")
                .and_then(<[u8]>::first)
                .is_some_and(u8::is_ascii_digit) =>
            {
                outside()
            }
            Self::Own => outside(),
            Self::Namespace(root) => walk(root, path, follow, &action),
            Self::Chroot(root) => match walk(root, path, follow, &action) {
                Err(Errno::ENOENT) => outside(),
                result => result,
            },
        }
    }
}

fn walk<T>(
    root: &OwnedFd,
    path: &[u8],
    follow: bool,
    action: impl Fn(Place<'_>) -> Result<T, Errno>,
) -> Result<T, Errno> {
    if path.is_empty() {
        return Err(Errno::ENOENT);
    }
    if path.len() >= PATH_MAX as usize {
        return Err(Errno::ENAMETOOLONG);
    }
    let mut ahead: Vec<Vec<u8>> = components_reversed(path).collect();
    let mut entered: Vec<OwnedFd> = Vec::new();
    let mut links = 0..MAX_LINKS;
    loop {
        // A path that ends in `/`, `.` or `..` names the directory reached.
        let Some(name) = ahead.pop() else {
            let directory = entered.last().unwrap_or(root).as_fd();
            return action(Place { directory, name: b".", follow: false });
        };
        let (directory, name) = (entered.last().unwrap_or(root).as_fd(), name.as_slice());
        if matches!(name, b"" | b".") {
            continue;
        }
        if name == b".." {
            entered.pop();
        } else if (follow || !ahead.is_empty())
            && let Ok(target) = readlinkat(directory, name)
        {
            links.next().ok_or(Errno::ELOOP)?;
            if target.as_bytes().starts_with(b"/") {
                entered.clear();
            }
            ahead.extend(components_reversed(target.as_bytes()));
        } else if ahead.is_empty() {
            return action(Place { directory, name, follow: false });
        } else {
            entered.push(openat(directory, name, DIRECTORY | OFlag::O_NOFOLLOW, Mode::empty())?);
        }
    }
}

fn components_reversed(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use nix::fcntl::AtFlags;
    use nix::sys::stat::fstatat;

    use super::*;

    #[test]
    fn links_and_dots_stay_inside_the_root() {
        let top = std::env::temp_dir().join(format!("ferrule-root-{}", std::process::id()));
        fs::create_dir_all(top.join("usr/lib")).unwrap();
        fs::write(top.join("usr/lib/real"), "").unwrap();
        for (link, target) in [("lib", "/usr/lib"), ("usr/up", "../../../lib/real"), ("o", "o")] {
            symlink(target, top.join(link)).unwrap();
        }
        let root = Root::Namespace(open(&top, DIRECTORY, Mode::empty()).unwrap());
        let inode = |path: &str| Ok(fs::symlink_metadata(top.join(path)).unwrap().ino());
        for (path, follow, expected) in [
            ("/lib/real", true, inode("usr/lib/real")),
            ("/usr/up", true, inode("usr/lib/real")),
            ("/usr/up", false, inode("usr/up")),
            ("/lib/..", false, inode("usr")),
            ("/../..", true, inode("")),
            ("/proc", true, Err(Errno::ENOENT)),
            ("/lib/real/", true, Err(Errno::ENOTDIR)),
            ("/o", true, Err(Errno::ELOOP)),
        ] {
            let found = root.at(path.as_bytes(), follow, |place| {
                fstatat(place.directory, place.name, AtFlags::AT_SYMLINK_NOFOLLOW)
            });
            assert_eq!(found.map(|file| file.st_ino), expected, "{path}");
        }
        fs::remove_dir_all(top).unwrap();
    }
}

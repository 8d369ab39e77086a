//! Facts about any process, from /proc. Each may be missing, as a process can exit at any time.

use std::fs;

/// The name that a snapshot's copy takes. Its command line is still the program's.
pub(crate) const SNAPSHOT_NAME: &str = "frl-snapshot";

/// The entries of `directory` that are numbers, in order.
pub(crate) fn numbered(directory: &str) -> Vec<i32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut numbers: Vec<i32> =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers
}

pub(crate) fn all() -> Vec<i32> {
    numbered("/proc")
}

pub(crate) fn threads(pid: i32) -> Vec<i32> {
    numbered(&format!("/proc/{pid}/task"))
}

/// A text file's contents, or nothing.
pub(super) fn read_text(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

pub(crate) fn stat(pid: i32, tid: i32) -> Option<procfs::process::Stat> {
    procfs::FromRead::from_file(format!("/proc/{pid}/task/{tid}/stat")).ok()
}

pub(super) fn is_kernel_thread(stat: &procfs::process::Stat) -> bool {
    stat.flags & procfs::process::StatFlags::PF_KTHREAD.bits() != 0
}

/// The kernel's name for the process, of at most 15 bytes.
pub(super) fn name(pid: i32) -> Option<Vec<u8>> {
    let mut name = fs::read(format!("/proc/{pid}/comm")).ok()?;
    name.pop();
    Some(name)
}

pub(crate) fn arguments(pid: i32) -> Vec<Vec<u8>> {
    let all = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let words = all.split_inclusive(|&byte| byte == 0);
    words.map(|word| word.strip_suffix(b"\0").unwrap_or(word).to_vec()).collect()
}

/// The command as `ps` shows it.
pub(crate) fn command_line(pid: i32) -> String {
    match arguments(pid).join(&b' ').trim_ascii_end() {
        b"" => format!("[{}]", String::from_utf8_lossy(&name(pid).unwrap_or_default())),
        line => String::from_utf8_lossy(line).into_owned(),
    }
}

/// `/proc/PID/status`, read leniently: which lines it has depends on the kernel's configuration.
pub(crate) struct Status(String);

impl Status {
    pub(crate) fn of(pid: i32) -> Self {
        Self::read(pid).unwrap_or(Self(String::new()))
    }

    /// For callers to whom an unreadable file must not look like a missing line. `task` may be `self`.
    pub(crate) fn read(task: impl std::fmt::Display) -> std::io::Result<Self> {
        Ok(Self(String::from_utf8_lossy(&fs::read(format!("/proc/{task}/status"))?).into_owned()))
    }

    /// A set of signals, such as `SigCgt`. A missing line is the empty set.
    pub(crate) fn mask(&self, key: &str) -> u64 {
        self.text(key).and_then(|digits| u64::from_str_radix(digits, 16).ok()).unwrap_or(0)
    }

    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.0.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).map(str::trim)
    }

    pub(crate) fn numbers(&self, key: &str) -> Vec<u32> {
        let words = self.text(key).unwrap_or_default().split_whitespace();
        words.filter_map(|word| word.parse().ok()).collect()
    }

    /// The process's id in its own PID namespace.
    pub(crate) fn inner_pid(&self) -> Option<i32> {
        self.numbers("NStgid").last().map(|pid| pid.cast_signed())
    }

    pub(crate) fn number(&self, key: &str) -> Option<u32> {
        self.numbers(key).first().copied()
    }
}

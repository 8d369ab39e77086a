//! How much more memory a process could have before the kernel kills something.

use std::path::Path;

use super::process::read_text;

/// In bytes: the least of what the machine and each of the process's cgroups have left.
pub(crate) fn room_for(pid: i32) -> u64 {
    let machine = figure(&read_text("/proc/meminfo"), "MemAvailable:").map(|kib| kib << 10);
    let groups = read_text(&format!("/proc/{pid}/cgroup"));
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let left = Path::new(own).ancestors().filter_map(|group| {
        let read = |name| read_text(&format!("/sys/fs/cgroup/{}/memory.{name}", group.display()));
        let [limit, used] = ["max", "current"].map(|name| read(name).trim().parse::<u64>().ok());
        let (limit, stat) = (limit?, read("stat"));
        let cache = ["inactive_file ", "active_file "].iter().filter_map(|key| figure(&stat, key));
        Some(limit.saturating_add(cache.sum()).saturating_sub(used?))
    });
    left.chain(machine).min().unwrap_or(u64::MAX)
}

fn figure(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}

/// A size for a person.
pub(crate) fn in_words(bytes: u64) -> String {
    match bytes {
        ..0x10_0000 => format!("{} KiB", bytes.div_ceil(1 << 10)),
        0x10_0000..0x4000_0000 => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
        _ => format!("{:.1} GiB", bytes as f64 / f64::from(1 << 30)),
    }
}

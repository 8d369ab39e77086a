//! A process's memory map.

use std::ops::Range;

use nix::libc;
use nix::unistd::{SysconfVar, sysconf};

use super::{Engine, Pid, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub(crate) range: Range<u64>,
    /// `PROT_READ`, `PROT_WRITE` and `PROT_EXEC`.
    pub(crate) protection: i32,
    pub(crate) shared: bool,
    /// A path, a name in brackets, or nothing. It need not be UTF-8.
    pub(crate) name: Vec<u8>,
}

impl Mapping {
    pub(crate) fn allows(&self, protection: i32) -> bool {
        self.protection & protection != 0
    }

    /// Whether it is code from a file, which the program cannot rewrite as it stands.
    pub(crate) fn is_fixed_code(&self) -> bool {
        let from_file = self.name.starts_with(b"/") || self.name == b"[vdso]";
        from_file && !self.shared && self.allows(libc::PROT_EXEC) && !self.allows(libc::PROT_WRITE)
    }

    /// Reads a line of /proc/PID/maps or a heading of /proc/PID/smaps.
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let (start, end) = str::from_utf8(fields.next()?).ok()?.split_once('-')?;
        let &[read, write, execute, sharing] = fields.next()? else { return None };
        let flags =
            [(read, libc::PROT_READ), (write, libc::PROT_WRITE), (execute, libc::PROT_EXEC)];
        Some(Self {
            range: u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?,
            protection: flags
                .iter()
                .filter(|(letter, _)| *letter != b'-')
                .map(|(_, bit)| bit)
                .sum(),
            shared: sharing == b's',
            name: fields.nth(3).unwrap_or_default().trim_ascii_start().to_vec(),
        })
    }
}

impl Engine {
    pub(crate) fn mappings(&self, pid: Pid) -> Result<Vec<Mapping>> {
        let text = std::fs::read(self.live_thread(pid)?.proc("maps"))?;
        Ok(text.split(|&byte| byte == b'\n').filter_map(Mapping::parse).collect())
    }

    /// Whether the address lies in a mapping that has memory tags.
    pub(crate) fn is_tagged(&self, pid: Pid, address: u64) -> Result<bool> {
        let address = ferrule_arch::native::untag(address);
        Ok(self.tagged_ranges(pid)?.iter().any(|range| range.contains(&address)))
    }

    pub(super) fn tagged_ranges(&self, pid: Pid) -> Result<Vec<Range<u64>>> {
        let text = std::fs::read(self.live_thread(pid)?.proc("smaps"))?;
        let (mut ranges, mut current) = (Vec::new(), None);
        for line in text.split(|&byte| byte == b'\n') {
            current = Mapping::parse(line).map(|mapping| mapping.range).or(current);
            if line.starts_with(b"VmFlags:")
                && line.split(|&byte| byte == b' ').any(|flag| flag == b"mt")
            {
                ranges.extend(current.take());
            }
        }
        Ok(ranges)
    }
}

pub(super) fn page_size() -> u64 {
    sysconf(SysconfVar::PAGE_SIZE).ok().flatten().map_or(1 << 16, |size| size as u64)
}

/// The whole pages that `range` touches.
pub(super) fn pages(range: &Range<u64>) -> Range<u64> {
    let mask = page_size() - 1;
    range.start & !mask..range.end.saturating_add(mask) & !mask
}

/// The addresses that two ranges have in common, if there are any.
pub(super) fn overlap(first: &Range<u64>, second: &Range<u64>) -> Option<Range<u64>> {
    Some(first.start.max(second.start)..first.end.min(second.end)).filter(|both| !both.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_blanks_and_odd_bytes() {
        let mapping = Mapping::parse(b"1000-3000 r-xp 00000000 fe:00 12     /a b\xff").unwrap();
        assert_eq!((&mapping.range, &mapping.name[..]), (&(0x1000..0x3000), &b"/a b\xff"[..]));
        assert!(mapping.is_fixed_code());
        assert!(!Mapping::parse(b"1000-3000 r-xp 00000000 00:00 0 ").unwrap().is_fixed_code());
        assert_eq!(Mapping::parse(b"VmFlags: rd ex"), None);
    }
}

//! A process's mappings with what only /proc/PID/smaps says of them. Reading that walks the page
//! tables, at some milliseconds for each GiB, so it is never done while a program waits.

use std::io;

use super::maps::Mapping;

#[derive(Debug, Clone)]
pub(crate) struct Region {
    pub(crate) mapping: Mapping,
    /// The kernel's two-letter names, with blanks between.
    flags: String,
    /// Whether any page is the process's own, rather than a file's or never written.
    pub(crate) is_written: bool,
    /// The size of those pages.
    pub(crate) written: u64,
}

impl Region {
    pub(crate) fn new(mapping: Mapping, flags: &str) -> Region {
        Region { mapping, flags: flags.into(), is_written: false, written: 0 }
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.flags.split(' ').any(|each| each == flag)
    }

    pub(crate) fn size(&self) -> u64 {
        self.mapping.range.end - self.mapping.range.start
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.mapping.permissions.ends_with('s')
    }

    /// Whether reading it might have effects, or fail.
    pub(crate) fn is_device(&self) -> bool {
        let path = &self.mapping.path;
        let is_memory =
            ["/dev/zero", "/dev/shm", "/dev/hugepages"].iter().any(|at| path.starts_with(at));
        self.has("io") || self.has("pf") || path.starts_with("/dev") && !is_memory
    }
}

/// `tid` is any live thread of the process.
pub(crate) fn read_regions(tid: i32) -> io::Result<Vec<Region>> {
    Ok(parse(&std::fs::read(format!("/proc/{tid}/smaps"))?))
}

pub(crate) fn parse(text: &[u8]) -> Vec<Region> {
    let mut regions: Vec<Region> = Vec::new();
    for line in text.split(|&byte| byte == b'\n') {
        // Addresses are in lower case, and the names of figures are not.
        if !line.first().is_some_and(u8::is_ascii_uppercase) {
            regions.extend(Mapping::parse(line).map(|mapping| Region::new(mapping, "")));
        } else if let Some(region) = regions.last_mut()
            && let Some((name, value)) = str::from_utf8(line).ok().and_then(|it| it.split_once(':'))
        {
            match name {
                "VmFlags" => region.flags = value.trim().into(),
                "Anonymous" | "Swap" | "Private_Hugetlb" | "Shared_Hugetlb" => {
                    region.written +=
                        value.trim_end_matches("kB").trim().parse().unwrap_or(0_u64) << 10;
                    region.is_written = region.written > 0;
                }
                _ => {}
            }
        }
    }
    regions
}

/// The one of `regions`, which are sorted, that holds `address`.
pub(crate) fn region_at(regions: &[Region], address: u64) -> Option<&Region> {
    let found = regions.get(regions.partition_point(|it| it.mapping.range.end <= address));
    found.filter(|region| region.mapping.range.contains(&address))
}

//! How much of each mapping goes into a core, by the rules of core(5).

use crate::host::smaps::Region;

/// The bits of `/proc/PID/coredump_filter`.
#[derive(Clone, Copy)]
pub(super) struct Filter(pub(super) u32);

#[derive(Clone, Copy)]
enum Bit {
    AnonymousPrivate,
    AnonymousShared,
    FilePrivate,
    FileShared,
    ElfHeaders,
    HugePrivate,
    HugeShared,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Extent {
    Nothing,
    /// The first page, if it starts an ELF file: tools find the build ID there.
    Header,
    Whole,
}

impl Filter {
    pub(super) fn of(tid: i32) -> Filter {
        const DEFAULT: u32 = 0x33;
        let text = std::fs::read_to_string(format!("/proc/{tid}/coredump_filter"));
        Filter(
            text.ok().and_then(|text| u32::from_str_radix(text.trim(), 16).ok()).unwrap_or(DEFAULT),
        )
    }

    fn has(self, bit: Bit) -> bool {
        self.0 >> bit as u32 & 1 != 0
    }

    pub(super) fn extent(self, region: &Region) -> Extent {
        let (mapping, is_shared) = (&region.mapping, region.has("sh"));
        let is_whole = match region {
            _ if mapping.name() == b"[vdso]" || mapping.name() == b"[sigpage]" => true,
            _ if region.has("dd") || region.is_device() => false,
            _ if region.has("ht") => {
                self.has(if is_shared { Bit::HugeShared } else { Bit::HugePrivate })
            }
            _ if is_shared && mapping.is_deleted => self.has(Bit::AnonymousShared),
            _ if is_shared => self.has(Bit::FileShared),
            _ if region.is_written && self.has(Bit::AnonymousPrivate) => true,
            _ if mapping.inode == 0 => false,
            _ if self.has(Bit::FilePrivate) => true,
            _ if self.has(Bit::ElfHeaders) && mapping.offset == 0 && region.has("rd") => {
                return Extent::Header;
            }
            _ => false,
        };
        if is_whole { Extent::Whole } else { Extent::Nothing }
    }
}

#[cfg(test)]
mod tests {
    use super::Extent::*;
    use super::*;

    #[test]
    fn each_kind_of_memory_has_its_bit() {
        let regions = crate::host::smaps::parse(
            b"1000-2000 rw-p 0 0:0 0\nAnonymous: 4 kB\nVmFlags: rd wr\n\
              2000-3000 rw-p 0 0:0 0\nAnonymous: 0 kB\nSwap: 0 kB\nVmFlags: rd wr\n\
              3000-4000 rw-p 0 0:0 0\nSwap: 4 kB\nVmFlags: rd wr dd\n\
              4000-5000 rw-s 0 0:1 1 /dev/zero (deleted)\nVmFlags: rd wr sh\n\
              5000-6000 rw-s 0 8:1 2 /data\nVmFlags: rd wr sh\n\
              6000-8000 r--p 0 8:1 3 /lib\nVmFlags: rd\n\
              8000-9000 r-xp 0 0:0 0 [vdso]\nVmFlags: rd ex\n",
        );
        let extents = |bits| regions.iter().map(|it| Filter(bits).extent(it)).collect::<Vec<_>>();
        assert_eq!(extents(0x33), [Whole, Nothing, Nothing, Whole, Nothing, Header, Whole]);
        assert_eq!(extents(0x0c), [Nothing, Nothing, Nothing, Nothing, Whole, Whole, Whole]);
    }
}

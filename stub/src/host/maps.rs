//! A process's mappings. Paths are bytes, which is why the `procfs` crate does not read them.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

#[derive(Debug, Clone)]
pub(crate) struct Mapping {
    pub(crate) range: Range<u64>,
    /// As in `r-xp`.
    pub(crate) permissions: String,
    pub(crate) offset: u64,
    pub(crate) device: String,
    pub(crate) inode: u64,
    /// A path, a name in brackets, or nothing.
    pub(crate) path: PathBuf,
    pub(crate) is_deleted: bool,
}

/// `tid` is any live thread of the process.
pub(crate) fn read_maps(tid: i32) -> io::Result<Vec<Mapping>> {
    Ok(parse_maps(&std::fs::read(format!("/proc/{tid}/maps"))?))
}

pub(crate) fn parse_maps(text: &[u8]) -> Vec<Mapping> {
    text.split(|&byte| byte == b'\n').filter_map(Mapping::parse).collect()
}

impl Mapping {
    /// Reads a line of /proc/PID/maps or a heading of /proc/PID/smaps.
    pub(crate) fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.splitn(6, |&byte| byte == b' ');
        let mut field = || str::from_utf8(fields.next()?).ok();
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        let (start, end) = field()?.split_once('-')?;
        let (permissions, offset, device, inode) = (field()?, field()?, field()?, field()?);
        let path = fields.next().unwrap_or_default().trim_ascii_start();
        let deleted = path.strip_suffix(b" (deleted)");
        Some(Self {
            range: hex(start)?..hex(end)?,
            permissions: permissions.into(),
            offset: hex(offset)?,
            device: device.into(),
            inode: inode.parse().ok()?,
            path: OsStr::from_bytes(deleted.unwrap_or(path)).into(),
            is_deleted: deleted.is_some(),
        })
    }

    /// As [`Self::parse`] reads it.
    pub(crate) fn line(&self) -> Vec<u8> {
        let Self { range: Range { start, end }, permissions, offset, device, inode, .. } = self;
        let fields = format!("{start:08x}-{end:08x} {permissions} {offset:08x} {device} {inode} ");
        let ending: &[u8] = if self.is_deleted { b" (deleted)\n" } else { b"\n" };
        [fields.as_bytes(), self.name(), ending].concat()
    }

    pub(crate) fn name(&self) -> &[u8] {
        self.path.as_os_str().as_bytes()
    }

    /// As `mprotect` takes it.
    pub(crate) fn protection(&self) -> i32 {
        let bits = [('r', PROT_READ), ('w', PROT_WRITE), ('x', PROT_EXEC)];
        bits.iter()
            .filter(|(letter, _)| self.permissions.contains(*letter))
            .map(|(_, bit)| bit)
            .sum()
    }

    pub(crate) fn allows(&self, protection: i32) -> bool {
        self.protection() & protection != 0
    }

    /// Whether it is code from a file, which the program cannot rewrite as it stands.
    pub(crate) fn is_fixed_code(&self) -> bool {
        (self.inode != 0 || matches!(self.name(), b"[vdso]" | b"[sigpage]"))
            && self.permissions.ends_with("-xp")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_blanks_and_odd_bytes() {
        let mapping = Mapping::parse(b"1000-3000 r-xp 00000000 fe:00 12     /a b\xff").unwrap();
        assert_eq!((&mapping.range, mapping.name()), (&(0x1000..0x3000), &b"/a b\xff"[..]));
        assert!(mapping.is_fixed_code());
        assert!(!Mapping::parse(b"1000-3000 r-xp 00000000 00:00 0 ").unwrap().is_fixed_code());
        assert!(Mapping::parse(b"VmFlags: rd ex").is_none());
    }
}

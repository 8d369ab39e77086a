//! A process's mappings. Paths are bytes, which is why the `procfs` crate does not read them.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};

#[derive(Debug, Clone)]
pub struct Mapping {
    pub range: Range<u64>,
    /// As in `r-xp`.
    pub permissions: String,
    pub offset: u64,
    pub device: String,
    pub inode: u64,
    pub path: PathBuf,
    pub is_deleted: bool,
}

/// `tid` is any live thread of the process.
pub fn read_maps(tid: i32) -> Result<Vec<Mapping>> {
    let path = format!("/proc/{tid}/maps");
    let text = std::fs::read(&path).with_context(|| format!("Cannot read {path}"))?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn parse(line: &[u8]) -> Option<Mapping> {
    let mut fields = line.splitn(6, |&byte| byte == b' ');
    let mut field = || str::from_utf8(fields.next()?).ok();
    let hex = |digits| u64::from_str_radix(digits, 16).ok();
    let (start, end) = field()?.split_once('-')?;
    let (permissions, offset, device, inode) = (field()?, field()?, field()?, field()?);
    let path = fields.next().unwrap_or_default().trim_ascii_start();
    let deleted = path.strip_suffix(b" (deleted)");
    Some(Mapping {
        range: hex(start)?..hex(end)?,
        permissions: permissions.into(),
        offset: hex(offset)?,
        device: device.into(),
        inode: inode.parse().ok()?,
        path: OsStr::from_bytes(deleted.unwrap_or(path)).into(),
        is_deleted: deleted.is_some(),
    })
}

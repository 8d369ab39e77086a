//! The file behind a mapping, whatever has become of its name.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::Mode;

use super::maps::Mapping;
use super::process::numbered;
use super::rebuilt::{ReadMemory, rebuild};
use super::root::Root;

/// Opens for reading the very file that thread `tid` has mapped. `name` is the one that the
/// program opened it by.
pub(crate) fn open_mapped(tid: i32, mapping: &Mapping, name: &[u8]) -> Result<File, Errno> {
    let root = Root::of(tid)?;
    let open =
        |path: &[u8]| root.open(path, true, OFlag::O_RDONLY | OFlag::O_NONBLOCK, Mode::empty());
    let found = |path: &[u8]| {
        let file = root.open(path, true, OFlag::O_PATH, Mode::empty()).ok()?;
        is_mapped(&file.metadata().ok()?, mapping).then(|| open(path).ok())?
    };
    let file = File::open(exact_link(tid, mapping))
        .ok()
        .or_else(|| found(mapping.name()).or_else(|| found(name)))
        .or_else(|| File::open(open_descriptor(tid, mapping)?).ok());
    match file {
        Some(file) => Ok(file),
        // Whatever now has the name is another file, which would give wrong symbols.
        None if mapping.is_deleted => Err(Errno::ENOENT),
        // Some stacked file systems show another inode in the mappings than in `stat`.
        None => open(mapping.name()).or_else(|_| open(name)),
    }
}

/// A stand-in for a library that [`open_mapped`] cannot reach, made from the memory at `base`.
pub(crate) fn rebuild_mapped(base: u64, read: ReadMemory) -> Result<File, Errno> {
    file_holding(&rebuild(base, read).ok_or(Errno::ENOENT)?)
}

pub(crate) fn file_holding(bytes: &[u8]) -> Result<File, Errno> {
    let mut file = File::from(memfd_create("stand-in", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(bytes).map_or(Err(Errno::ENOMEM), |()| Ok(file))
}

/// An absolute path for a mapped file, which means the same to every process, if there is one.
pub(crate) fn path_of_mapped(tid: i32, mapping: &Mapping) -> Option<Vec<u8>> {
    if !mapping.is_deleted {
        return Some(mapping.name().to_vec());
    }
    let exact = Some(exact_link(tid, mapping)).filter(|link| File::open(link).is_ok());
    Some(open_descriptor(tid, mapping).or(exact)?.into_os_string().into_vec())
}

/// A path that leads a client to the executable that thread `tid` runs.
pub(crate) fn path_of_executable(tid: i32) -> std::io::Result<Vec<u8>> {
    let link = format!("/proc/{tid}/exe");
    let path = fs::read_link(&link)?.into_os_string().into_vec();
    let identity = |file: fs::Metadata| (file.dev(), file.ino());
    let named = Root::of(tid).and_then(|root| root.open(&path, true, OFlag::O_PATH, Mode::empty()));
    let is_right = match named {
        Ok(file) => file.metadata().map(identity).ok() == fs::metadata(&link).map(identity).ok(),
        // The name may well be right, and of use to a client with a copy of its own.
        Err(Errno::EACCES) => !path.ends_with(b" (deleted)"),
        Err(_) => false,
    };
    Ok(if is_right { path } else { link.into_bytes() })
}

/// The kernel's own link to the file, which only a privileged stub may follow.
fn exact_link(tid: i32, mapping: &Mapping) -> PathBuf {
    format!("/proc/{tid}/map_files/{:x}-{:x}", mapping.range.start, mapping.range.end).into()
}

/// A descriptor through which the program still holds the file.
fn open_descriptor(tid: i32, mapping: &Mapping) -> Option<PathBuf> {
    let folder = format!("/proc/{tid}/fd");
    let mut links = numbered(&folder).into_iter().map(|fd| Path::new(&folder).join(fd.to_string()));
    links.find(|link| fs::metadata(link).is_ok_and(|file| is_mapped(&file, mapping)))
}

/// Devices are not compared, since btrfs and overlayfs show other ones in the mappings.
fn is_mapped(file: &fs::Metadata, mapping: &Mapping) -> bool {
    file.is_file() && file.ino() == mapping.inode
}

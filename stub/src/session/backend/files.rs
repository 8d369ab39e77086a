//! vFile: the machine's files, in the protocol's flags, errors and `struct stat`.

use std::collections::HashMap;
use std::convert::Infallible;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;

use ferrule_protocol::encoding::escaped_prefix;
use ferrule_protocol::reply::Reply;
use gdbstub::target::ext::host_io::*;
use nix::errno::Errno;
use nix::fcntl::OFlag;

use super::target::Adapter;
use crate::host::{self, Files};
use crate::inferior::{Engine, Pid};
use crate::session::libraries::Libraries;
use crate::session::{Client, snapshot};

/// How much a read returns after a seek. gdb always asks for a whole packet, whatever it needs.
const FIRST_READ: usize = 8 << 10;
/// A file up to this size is sent whole.
const SMALL_FILE: usize = 32 << 10;
/// How much each further read grows, while they follow one another.
const GROWTH: usize = 4;
/// What precedes the data in the reply.
const READ_HEADER: usize = "F7fffffff;".len();

#[derive(Default)]
pub(in crate::session) struct OpenFiles {
    files: Files,
    /// The process whose view of the files the client has asked for.
    viewer: Option<Pid>,
    /// For each handle, where its last read ended and how long that read was allowed to be.
    reading: HashMap<u32, (u64, usize)>,
    /// The read that is expected next while a large file is being copied, and its reply once made.
    ahead: Option<(Read, Option<(Reply, usize)>)>,
}

#[derive(Clone, Copy, PartialEq)]
struct Read {
    handle: u32,
    length: usize,
    offset: u64,
}

impl Adapter<'_, '_> {
    fn open_files(&mut self) -> &mut OpenFiles {
        &mut self.client.files
    }
}

fn protocol_errno(errno: Errno) -> HostIoErrno {
    macro_rules! same_names {
        ($($name:ident)*) => {
            match errno {
                $(Errno::$name => HostIoErrno::$name,)*
                _ => HostIoErrno::EUNKNOWN,
            }
        };
    }
    same_names!(EPERM ENOENT EINTR EIO EBADF EACCES EFAULT EBUSY EEXIST ENODEV ENOTDIR EISDIR EINVAL
        ENFILE EMFILE EFBIG ENOSPC ESPIPE EROFS ENOSYS ENAMETOOLONG)
}

fn failed(errno: Errno) -> HostIoError<Infallible> {
    HostIoError::Errno(protocol_errno(errno))
}

fn protocol_stat(metadata: &Metadata) -> HostIoStat {
    HostIoStat {
        st_dev: metadata.dev() as u32,
        st_ino: metadata.ino() as u32,
        st_mode: HostIoOpenMode::from_bits_retain(metadata.mode()),
        st_nlink: metadata.nlink() as u32,
        st_uid: metadata.uid(),
        st_gid: metadata.gid(),
        st_rdev: metadata.rdev() as u32,
        st_size: metadata.size(),
        st_blksize: metadata.blksize(),
        st_blocks: metadata.blocks(),
        st_atime: metadata.atime() as u32,
        st_mtime: metadata.mtime() as u32,
        st_ctime: metadata.ctime() as u32,
    }
}

impl Read {
    /// The reply, and how many of the file's bytes it holds.
    fn reply(self, files: &Files, room: usize) -> (Reply, usize) {
        let mut bytes = vec![0; self.length];
        match files.pread(self.handle, &mut bytes, self.offset) {
            Ok(count) => {
                let count = escaped_prefix(&bytes[..count], room);
                (Reply::binary(&format!("F{count:x};"), &bytes[..count]), count)
            }
            Err(errno) => (failure_reply(errno), 0),
        }
    }
}

fn failure_reply(errno: Errno) -> Reply {
    Reply::text(format!("F-1,{:x}", protocol_errno(errno) as u32))
}

impl OpenFiles {
    /// `vFile:pread`, which gdbstub would escape a byte at a time.
    pub(in crate::session) fn read(
        &mut self,
        handle: u32,
        count: usize,
        offset: u64,
        packet_size: usize,
    ) -> Reply {
        let room = packet_size - READ_HEADER;
        let Self { files, reading, ahead, .. } = self;
        let size = || files.fstat(handle).map_or(0, |file| file.len());
        let allowance = room.min(match reading.get(&handle) {
            Some(&(end, allowance)) if end == offset => allowance * GROWTH,
            // gdb keeps only its last read, and goes back and forth in an ELF file.
            _ if offset == 0 && size() <= SMALL_FILE as u64 => SMALL_FILE,
            _ => FIRST_READ,
        });
        let read = Read { handle, length: count.min(allowance), offset };
        let made =
            ahead.take().filter(|(expected, _)| *expected == read).and_then(|(_, made)| made);
        let (reply, count) = made.unwrap_or_else(|| read.reply(files, room));
        let end = offset.saturating_add(count as u64);
        if count > 0 {
            reading.insert(handle, (end, allowance));
            *ahead =
                (allowance == room && end < size()).then_some((Read { offset: end, ..read }, None));
        }
        reply
    }

    /// Makes the reply to the expected read, while the client is still parsing the last.
    pub(in crate::session) fn read_ahead(&mut self, packet_size: usize) {
        let Self { files, ahead, .. } = self;
        if let Some((read, made @ None)) = ahead {
            *made = Some(read.reply(files, packet_size - READ_HEADER));
        }
    }

    /// Drops what was read ahead, since any other request may change the file.
    pub(in crate::session) fn forget_read_ahead(&mut self) {
        self.ahead = None;
    }

    /// What the client is to get in the place of whatever has this name now.
    fn stand_in(
        &self,
        engine: &Engine,
        libraries: &mut Libraries,
        path: &[u8],
    ) -> Option<Result<File, Errno>> {
        let maps = engine.snapshot().and_then(|it| snapshot::maps_file(&it.portrait, path));
        maps.or_else(|| libraries.open(engine, self.viewer?, path))
    }

    /// `vFile:stat` and `vFile:lstat`, which gdbstub lacks.
    pub(in crate::session) fn stat(
        &self,
        engine: &Engine,
        libraries: &mut Libraries,
        path: &[u8],
        follow: bool,
    ) -> Reply {
        let metadata = match self.stand_in(engine, libraries, path).filter(|_| follow) {
            Some(file) => file.and_then(|file| host::metadata(&file)),
            None => self.files.stat(path, follow),
        };
        let stat = match metadata {
            Ok(metadata) => protocol_stat(&metadata),
            Err(errno) => return failure_reply(errno),
        };
        let identity = [
            stat.st_dev,
            stat.st_ino,
            stat.st_mode.bits(),
            stat.st_nlink,
            stat.st_uid,
            stat.st_gid,
            stat.st_rdev,
        ];
        let bytes = [
            identity.map(u32::to_be_bytes).as_flattened(),
            [stat.st_size, stat.st_blksize, stat.st_blocks].map(u64::to_be_bytes).as_flattened(),
            [stat.st_atime, stat.st_mtime, stat.st_ctime].map(u32::to_be_bytes).as_flattened(),
        ]
        .concat();
        Reply::binary(&format!("F{:x};", bytes.len()), &bytes)
    }
}

macro_rules! supports {
    ($($method:ident -> $operations:ident,)*) => {
        $(fn $method(&mut self) -> Option<$operations<'_, Self>> {
            Some(self)
        })*
    };
}

impl HostIo for Adapter<'_, '_> {
    supports! {
        support_open -> HostIoOpenOps,
        support_close -> HostIoCloseOps,
        support_pwrite -> HostIoPwriteOps,
        support_fstat -> HostIoFstatOps,
        support_unlink -> HostIoUnlinkOps,
        support_readlink -> HostIoReadlinkOps,
        support_setfs -> HostIoSetfsOps,
    }
}

impl HostIoOpen for Adapter<'_, '_> {
    fn open(
        &mut self,
        path: &[u8],
        flags: HostIoOpenFlags,
        mode: HostIoOpenMode,
    ) -> HostIoResult<u32, Self> {
        let meanings = [
            (HostIoOpenFlags::O_WRONLY, OFlag::O_WRONLY),
            (HostIoOpenFlags::O_RDWR, OFlag::O_RDWR),
            (HostIoOpenFlags::O_APPEND, OFlag::O_APPEND),
            (HostIoOpenFlags::O_CREAT, OFlag::O_CREAT),
            (HostIoOpenFlags::O_TRUNC, OFlag::O_TRUNC),
            (HostIoOpenFlags::O_EXCL, OFlag::O_EXCL),
            (HostIoOpenFlags::O_DONT_FOLLOW_SYMLINKS, OFlag::O_NOFOLLOW),
        ];
        let flags: OFlag = meanings
            .into_iter()
            .filter(|(theirs, _)| flags.contains(*theirs))
            .map(|(_, ours)| ours)
            .collect();
        let (engine, Client { files, libraries, .. }) = (&self.stub.engine, &mut *self.client);
        let stand_in = flags.is_empty().then(|| files.stand_in(engine, libraries, path)).flatten();
        let files = &mut self.open_files().files;
        match stand_in {
            Some(file) => file.and_then(|file| files.keep(file)).map_err(failed),
            None => files.open(path, flags, mode.bits()).map_err(failed),
        }
    }
}

impl HostIoClose for Adapter<'_, '_> {
    fn close(&mut self, handle: u32) -> HostIoResult<(), Self> {
        self.open_files().reading.remove(&handle);
        self.open_files().files.close(handle).map_err(failed)
    }
}

impl HostIoPwrite for Adapter<'_, '_> {
    fn pwrite(&mut self, handle: u32, offset: u64, data: &[u8]) -> HostIoResult<u64, Self> {
        self.open_files()
            .files
            .pwrite(handle, data, offset)
            .map(|count| count as u64)
            .map_err(failed)
    }
}

impl HostIoFstat for Adapter<'_, '_> {
    fn fstat(&mut self, handle: u32) -> HostIoResult<HostIoStat, Self> {
        self.open_files()
            .files
            .fstat(handle)
            .map(|metadata| protocol_stat(&metadata))
            .map_err(failed)
    }
}

impl HostIoUnlink for Adapter<'_, '_> {
    fn unlink(&mut self, path: &[u8]) -> HostIoResult<(), Self> {
        self.open_files().files.unlink(path).map_err(failed)
    }
}

impl HostIoReadlink for Adapter<'_, '_> {
    fn readlink(&mut self, path: &[u8], buffer: &mut [u8]) -> HostIoResult<usize, Self> {
        let target = self.open_files().files.readlink(path).map_err(failed)?;
        buffer.get_mut(..target.len()).ok_or(failed(Errno::ENAMETOOLONG))?.copy_from_slice(&target);
        Ok(target.len())
    }
}

impl HostIoSetfs for Adapter<'_, '_> {
    fn setfs(&mut self, kind: FsKind) -> HostIoResult<(), Self> {
        let pid = match kind {
            FsKind::Stub => None,
            FsKind::Pid(pid) => Some(i32::try_from(pid.get()).map_err(|_| failed(Errno::EINVAL))?),
        };
        // A leader that has exited no longer has a root or a namespace.
        let engine = &self.stub.engine;
        let tid = pid.map(|pid| engine.process(Pid(pid)).live_thread().map_or(pid, |tid| tid.0));
        self.open_files().files.set_filesystem(tid).map_err(failed)?;
        self.open_files().viewer = pid.map(Pid);
        Ok(())
    }
}

//! Files for the bridge. They are opened and read through the session, as a client's would be.

use std::ops::Range;

use ferrule_protocol::encoding::{hex, unescape};
use goblin::container::Ctx;
use goblin::elf::{Elf, SectionHeader};

use super::layout::Layout;
use super::line::End;
use super::session::Session;
use crate::bridge::messages::{
    Bytes, Content, FileReply, FileRequest, MAX_PIECE, Piece, Role, hash,
};
use crate::bridge::packets::{FileStatus, file_result};

/// A file below this size crosses whole when it is opened, unless it is ELF.
const SMALL: u64 = 64 << 10;
/// The most that is read in one go, and the most of a file in /proc that crosses whole.
const CHUNK: u64 = 256 << 10;
/// The most that is hashed for one request.
const MAX_DESCRIBED: u64 = 8 << 20;
/// The files in /proc that gdb reads from start to end.
const READ_WHOLE: [&str; 5] = ["/maps", "/smaps", "/status", "/stat", "/cmdline"];

pub(super) fn serve(session: &mut Session, request: FileRequest) -> Result<FileReply, End> {
    Ok(match request {
        FileRequest::Packet(packet) => FileReply::Packet(session.ask(packet)?.into()),
        FileRequest::Open { filesystem, path } => open(session, filesystem, &path)?,
        FileRequest::Read { handle, offset, length } => {
            let range = offset..offset.saturating_add(length.min(MAX_PIECE).into());
            FileReply::Data(File { session, handle }.read(range)?.into())
        }
        FileRequest::Describe { handle, offset, length } => {
            let mut file = File { session, handle };
            let size = FileStatus::of(&file.stat()?).map_or(0, |status| status.size);
            let layout = file.elf(size)?.map_or_else(|| Layout::plain(size), |elf| elf.layout);
            let wanted = offset..offset.saturating_add(MAX_DESCRIBED.min(length.into()));
            FileReply::Pieces(file.hash(layout.pieces(wanted).collect())?)
        }
        FileRequest::Digest { handle } => FileReply::Digest(File { session, handle }.digest()?),
    })
}

fn open(session: &mut Session, filesystem: u32, path: &[u8]) -> Result<FileReply, End> {
    let chosen = session.ask(format!("vFile:setfs:{filesystem:x}"))?;
    let reply = match file_result(&chosen) {
        Some(_) => session.ask(format!("vFile:open:{},0,0", hex(path)))?,
        None => chosen,
    };
    let Some((handle, _)) = file_result(&reply) else { return Ok(FileReply::Packet(reply.into())) };
    let mut file = File { session, handle: handle as u32 };
    let stat = file.stat()?;
    let content = match FileStatus::of(&stat).filter(|status| status.is_regular) {
        Some(status) => file.content(path, status.size)?,
        None => Content::Unknown,
    };
    Ok(FileReply::Opened { handle: file.handle, stat: stat.into(), content })
}

/// What an ELF file's headers say.
struct Headers {
    layout: Layout,
    /// It may be empty.
    build_id: Vec<u8>,
    loader: Option<Bytes>,
}

struct File<'a> {
    session: &'a mut Session,
    handle: u32,
}

impl File<'_> {
    fn stat(&mut self) -> Result<Vec<u8>, End> {
        self.session.ask(format!("vFile:fstat:{:x}", self.handle))
    }

    /// Fewer bytes at the end of the file, or at an error.
    fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>, End> {
        Ok(self.try_read(range)?.unwrap_or_else(|start| start))
    }

    /// At an error, the bytes before it.
    fn try_read(&mut self, range: Range<u64>) -> Result<Result<Vec<u8>, Vec<u8>>, End> {
        let mut bytes = Vec::new();
        while let offset = range.start + bytes.len() as u64
            && offset < range.end
        {
            let request =
                format!("vFile:pread:{:x},{:x},{offset:x}", self.handle, range.end - offset);
            match file_result(&self.session.ask(request)?).and_then(|(_, data)| unescape(data)) {
                None => return Ok(Err(bytes)),
                Some(more) if more.is_empty() => break,
                Some(more) => bytes.extend(more),
            }
        }
        Ok(Ok(bytes))
    }

    /// At most a chunk, since the file itself says how much.
    fn read_part(&mut self, offset: u64, length: u64) -> Result<Vec<u8>, End> {
        self.read(offset..offset.saturating_add(length.min(CHUNK)))
    }

    fn content(&mut self, path: &[u8], size: u64) -> Result<Content, End> {
        let is_under = |top: &str| path.starts_with(top.as_bytes());
        let is_report =
            is_under("/proc/") && READ_WHOLE.iter().any(|name| path.ends_with(name.as_bytes()));
        // The kernel's files claim no size or a wrong one, and reading some of them empties them.
        if !is_report && (size == 0 || is_under("/sys/") || path == b"/proc/kcore") {
            return Ok(Content::Unknown);
        }
        if let Some(Headers { layout, build_id, loader }) = self.elf(size)? {
            let pieces = self.hash(layout.likely_pieces(MAX_DESCRIBED))?;
            let absent = self.missing_debug_file(&build_id)?;
            return Ok(Content::Elf { size, pieces, absent: absent.into_iter().collect(), loader });
        }
        if size >= SMALL {
            return Ok(Content::Large { size });
        }
        let whole = self.try_read(0..CHUNK)?.ok().filter(|bytes| (bytes.len() as u64) < CHUNK);
        Ok(whole.map_or(Content::Unknown, |bytes| Content::Whole(bytes.into())))
    }

    /// `None` if it is not an ELF file.
    fn elf(&mut self, size: u64) -> Result<Option<Headers>, End> {
        let Ok(header) = Elf::parse_header(&self.read_part(0, size.min(64))?) else {
            return Ok(None);
        };
        let (Ok(container), Ok(endian)) = (header.container(), header.endianness()) else {
            return Ok(None);
        };
        let (context, count) = (Ctx::new(container, endian), usize::from(header.e_shnum));
        let table =
            self.read_part(header.e_shoff, (count * SectionHeader::size(context)) as u64)?;
        let sections = SectionHeader::parse_from(&table, 0, count, context).unwrap_or_default();
        let names = match sections.get(usize::from(header.e_shstrndx)) {
            Some(names) => self.read_part(names.sh_offset, names.sh_size)?,
            None => Vec::new(),
        };
        let name = |section: &SectionHeader| {
            names
                .get(section.sh_name..)
                .and_then(|rest| rest.split(|&byte| byte == 0).next())
                .unwrap_or_default()
        };
        let named: Vec<_> = sections.iter().map(|section| (name(section), section)).collect();
        let mut contents = |wanted: &str, most: u64| {
            let section = named.iter().find(|(name, _)| *name == wanted.as_bytes());
            section.map_or(Ok(Vec::new()), |(_, at)| {
                self.read_part(at.sh_offset, at.sh_size.min(most))
            })
        };
        // It follows the note's three words and its name, "GNU".
        let build_id = contents(".note.gnu.build-id", 80)?.get(16..).unwrap_or_default().to_vec();
        let loader = contents(".interp", 4096)?.strip_suffix(b"\0").map(Bytes::from);
        let table = header.e_shoff..header.e_shoff.saturating_add(table.len() as u64);
        Ok(Some(Headers { layout: Layout::elf(size, table, &named), build_id, loader }))
    }

    /// Where gdb looks first for a file's debug information, if nothing is there.
    fn missing_debug_file(&mut self, build_id: &[u8]) -> Result<Option<(Bytes, Bytes)>, End> {
        let Some((first, rest)) = build_id.split_first() else { return Ok(None) };
        let path = format!("/usr/lib/debug/.build-id/{first:02x}/{}.debug", hex(rest)).into_bytes();
        let reply = self.session.ask(format!("vFile:lstat:{}", hex(&path)))?;
        Ok(reply.starts_with(b"F-1").then(|| (path.into(), reply.into())))
    }

    /// Leaves out what cannot be read.
    fn hash(&mut self, ranges: Vec<(Range<u64>, Role)>) -> Result<Vec<Piece>, End> {
        let mut pieces = Vec::new();
        let runs = ranges.chunk_by(|(one, _), (next, _)| one.end == next.start);
        for run in runs.flat_map(|run| run.chunks((CHUNK / u64::from(MAX_PIECE)) as usize)) {
            let start = run[0].0.start;
            let bytes = self.read(start..run[run.len() - 1].0.end)?;
            pieces.extend(run.iter().filter_map(|(range, role)| {
                let bytes =
                    bytes.get((range.start - start) as usize..(range.end - start) as usize)?;
                Some(Piece {
                    offset: range.start,
                    length: bytes.len() as u32,
                    role: *role,
                    hash: hash(bytes),
                })
            }));
        }
        Ok(pieces)
    }

    fn digest(&mut self) -> Result<Option<[u8; 32]>, End> {
        let Some(FileStatus { size, .. }) = FileStatus::of(&self.stat()?) else { return Ok(None) };
        let mut hasher = blake3::Hasher::new();
        while hasher.count() < size {
            let bytes = self.read_part(hasher.count(), CHUNK)?;
            if bytes.is_empty() {
                return Ok(None);
            }
            hasher.update(&bytes);
        }
        Ok(Some(hasher.finalize().into()))
    }
}

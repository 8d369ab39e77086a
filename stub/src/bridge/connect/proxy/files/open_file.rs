//! One file that is open for reading, and how far its content can be trusted.

use std::fs::File;

use super::contents::{Contents, Lack};
use super::requests::{Part, Purpose, Requests};
use crate::bridge::connect::store::{Store, digest};
use crate::bridge::messages::{Content, FileReply, FileRequest, Role};
use crate::bridge::packets::FileStatus;

pub(super) struct OpenFile {
    handle: u32,
    /// Tells it from an earlier file with the same handle, and from itself before it was doubted.
    serial: u64,
    path: Vec<u8>,
    /// The last reply to `fstat`, and whether that was in this epoch.
    stat: Vec<u8>,
    is_fresh: bool,
    body: Body,
    awaited: Option<Awaited>,
}

enum Body {
    /// The stub answers every read.
    Unknown,
    Whole(Vec<u8>),
    Pieces {
        contents: Contents,
        is_elf: bool,
    },
}

#[derive(PartialEq)]
enum Awaited {
    Description,
    Digest,
}

pub(super) enum Read {
    Bytes(Vec<u8>),
    /// What is lacking has been asked for.
    Later,
    Unknown,
}

impl OpenFile {
    pub(super) fn new(
        (handle, serial): (u32, u64),
        path: Vec<u8>,
        stat: Vec<u8>,
        content: Content,
    ) -> Self {
        let body = match content {
            Content::Unknown => Body::Unknown,
            Content::Whole(bytes) => Body::Whole(bytes.into_vec()),
            Content::Large { size } => {
                Body::Pieces { contents: Contents::new(size), is_elf: false }
            }
            Content::Elf { size, pieces, .. } => {
                let mut contents = Contents::new(size);
                contents.describe(pieces);
                contents.expect(Role::Headers);
                Body::Pieces { contents, is_elf: true }
            }
        };
        Self { handle, serial, path, stat, is_fresh: true, body, awaited: None }
    }

    /// Finds out whether a file on this machine can stand in for what the store lacks.
    pub(super) fn look_for_twin(&mut self, store: &Store, requests: &mut Requests) {
        if let Body::Pieces { contents, is_elf } = &self.body
            && contents.lacks_any(store)
            && let Some(twin) = store.twin(&self.path, contents.size, *is_elf)
        {
            self.awaited = Some(Awaited::Digest);
            self.ask(FileRequest::Digest { handle: self.handle }, Part::Digest(twin), requests);
        }
    }

    fn ask(&self, request: FileRequest, part: Part, requests: &mut Requests) {
        requests.ask(request, Purpose::Of(self.handle, self.serial, part));
    }

    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    pub(super) fn expect_symbols(&mut self) {
        if let Body::Pieces { contents, .. } = &mut self.body {
            contents.expect(Role::Unwinding);
        }
    }

    pub(super) fn fresh_stat(&self) -> Option<Vec<u8>> {
        self.is_fresh.then(|| self.stat.clone())
    }

    /// An ELF file is still good if its status has not changed. Any other may be one that the
    /// program writes many times a second, which its status would not show.
    pub(super) fn begin_epoch(&mut self, requests: &mut Requests) {
        self.is_fresh = false;
        if !matches!(self.body, Body::Pieces { is_elf: true, .. }) {
            self.doubt(requests);
        }
    }

    /// Forgets what is in it. The store still has the pieces that turn out to be the same.
    pub(super) fn doubt(&mut self, requests: &mut Requests) {
        (self.serial, self.awaited, self.is_fresh) = (requests.serial(), None, false);
        match &mut self.body {
            Body::Pieces { contents, .. } => contents.forget(),
            body => *body = Body::Unknown,
        }
    }

    /// Whether its status must be seen again before it is read.
    pub(super) fn needs_vouching(&self) -> bool {
        !self.is_fresh && matches!(self.body, Body::Pieces { .. })
    }

    pub(super) fn vouch(&mut self, stat: &[u8], requests: &mut Requests) {
        let status = FileStatus::of(stat);
        if status != FileStatus::of(&self.stat) {
            self.doubt(requests);
            if let Body::Pieces { contents, .. } = &mut self.body {
                contents.size = status.map_or(0, |status| status.size);
            }
        }
        (self.stat, self.is_fresh) = (stat.to_vec(), true);
    }

    pub(super) fn read(
        &mut self,
        offset: u64,
        count: usize,
        store: &Store,
        requests: &mut Requests,
    ) -> Read {
        match &mut self.body {
            // A report in /proc is one text, however long the client takes over it.
            Body::Whole(bytes)
                if offset < bytes.len() as u64 || self.path.starts_with(b"/proc/") =>
            {
                let rest = bytes.get(offset as usize..).unwrap_or_default();
                Read::Bytes(rest[..rest.len().min(count)].to_vec())
            }
            Body::Pieces { contents, .. } if offset < contents.size && count > 0 => {
                match self.awaited {
                    Some(Awaited::Digest) => Read::Later,
                    Some(Awaited::Description) if !contents.knows(offset) => Read::Later,
                    _ => contents.read(offset, count, store).map_or_else(
                        |lack| {
                            self.supply(lack, requests);
                            Read::Later
                        },
                        Read::Bytes,
                    ),
                }
            }
            // It may have grown.
            _ => Read::Unknown,
        }
    }

    /// How soon the client will want the next thing that it is expected to.
    pub(super) fn urgency(&self) -> Option<(Role, u64)> {
        match &self.body {
            Body::Pieces { contents, .. } if self.awaited.is_none() => {
                Some((contents.urgency()?, self.serial))
            }
            _ => None,
        }
    }

    /// Asks for at most `most` bytes ahead of the client, or passes over a piece that is at hand.
    pub(super) fn guess(&mut self, most: u32, store: &Store, requests: &mut Requests) {
        if let Body::Pieces { contents, .. } = &mut self.body {
            let lack = contents.guess(most, store);
            self.supply(lack, requests);
        }
    }

    fn supply(&mut self, lack: Lack, requests: &mut Requests) {
        let handle = self.handle;
        match lack {
            Lack::Patience => {}
            Lack::Description { offset, length } => {
                self.awaited = Some(Awaited::Description);
                self.ask(
                    FileRequest::Describe { handle, offset, length },
                    Part::Description { offset },
                    requests,
                )
            }
            Lack::Bytes { piece, offset, length } => self.ask(
                FileRequest::Read { handle, offset, length },
                Part::Bytes { piece, length },
                requests,
            ),
        }
    }

    /// `None` if it is not what was asked for.
    pub(super) fn take_part(
        &mut self,
        part: Part,
        reply: FileReply,
        store: &mut Store,
    ) -> Option<()> {
        let Body::Pieces { contents, .. } = &mut self.body else { return Some(()) };
        let is_sound = match (part, reply) {
            (Part::Bytes { piece, length }, FileReply::Data(bytes)) => {
                contents.take_bytes(piece, &bytes, length, store)
            }
            (Part::Description { offset }, FileReply::Pieces(pieces)) => {
                self.awaited = None;
                contents.describe(pieces);
                contents.knows(offset)
            }
            (Part::Digest(twin), FileReply::Digest(theirs)) => {
                self.awaited = None;
                contents.twin = if_same(twin, theirs);
                true
            }
            _ => return None,
        };
        if !is_sound {
            self.body = Body::Unknown;
        }
        Some(())
    }

    pub(super) fn activity(&self) -> String {
        let path = String::from_utf8_lossy(&self.path);
        match &self.body {
            Body::Pieces { contents, is_elf: false } => {
                format!(
                    "reading {path}, {}%",
                    contents.position().saturating_mul(100) / contents.size.max(1)
                )
            }
            _ => format!("reading {path}"),
        }
    }
}

/// Only whole files are compared. Were pieces, a stub could try one byte at a time, and learn a
/// file on this machine from what it is not asked for.
fn if_same(twin: File, theirs: Option<[u8; 32]>) -> Option<File> {
    (digest(&twin)? == theirs?).then_some(twin)
}

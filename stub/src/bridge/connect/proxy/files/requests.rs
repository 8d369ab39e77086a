//! The bridge's own requests about files, and what each reply that is still to come is for.

use std::collections::VecDeque;
use std::fs::File;

use crate::bridge::messages::{Bytes, FileRequest};

pub(super) enum Purpose {
    /// By serial number.
    Open(u64),
    /// The file by handle and serial number.
    Of(u32, u64, Part),
    Write {
        handle: u32,
        length: usize,
    },
    Close,
}

pub(super) enum Part {
    Description {
        offset: u64,
    },
    /// To compare with this file's.
    Digest(File),
    Bytes {
        piece: u64,
        length: u32,
    },
}

#[derive(Default)]
pub(super) struct Requests {
    unsent: Vec<FileRequest>,
    purposes: VecDeque<Purpose>,
    /// How many bytes of files are on their way.
    in_flight: u64,
    serial: u64,
    /// The stub may see files as another process does than the one that the client chose.
    pub(super) is_filesystem_stale: bool,
}

impl Requests {
    /// A number that nothing else has had.
    pub(super) fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn ask(&mut self, request: FileRequest, purpose: Purpose) {
        self.in_flight += purpose.bytes();
        self.is_filesystem_stale |= matches!(purpose, Purpose::Open(_));
        self.purposes.push_back(purpose);
        self.unsent.push(request);
    }

    pub(super) fn close(&mut self, handle: u32) {
        self.ask(
            FileRequest::Packet(Bytes::from(format!("vFile:close:{handle:x}"))),
            Purpose::Close,
        );
    }

    pub(super) fn take_unsent(&mut self) -> Vec<FileRequest> {
        std::mem::take(&mut self.unsent)
    }

    /// What the reply that has just come is for.
    pub(super) fn answered(&mut self) -> Option<Purpose> {
        self.purposes.pop_front().inspect(|purpose| self.in_flight -= purpose.bytes())
    }

    pub(super) fn in_flight(&self) -> u64 {
        self.in_flight
    }
}

impl Purpose {
    fn bytes(&self) -> u64 {
        if let Self::Of(.., Part::Bytes { length, .. }) = *self { length.into() } else { 0 }
    }
}

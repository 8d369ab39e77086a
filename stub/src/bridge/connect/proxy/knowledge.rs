//! Answering questions about the program from what the stub has vouched for.
//!
//! An epoch lasts until anything happens. Only what the stub has told in this one is served.

use std::collections::{HashSet, VecDeque};

use ferrule_protocol::encoding::escaped_prefix;
use ferrule_protocol::reply::Reply;

use super::forecast::{BULK, Forecast};
use crate::bridge::channel::Gauge;
use crate::bridge::messages::{Fact, Fetch, Question, Span};
use crate::bridge::mirror::{BLOCK, Key, Mirror};
use crate::bridge::packets::{Thread, listed_threads};

/// The most data in one reply. It is within any packet size that the stub offers a bridge.
pub(super) const MAX_REPLY: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Knowledge {
    mirror: Mirror,
    epoch: u64,
    pub(super) forecast: Forecast,
    /// Those of the thread list, if that has been told in this epoch.
    threads: Option<HashSet<Thread>>,
    /// The object that the client is reading. It must not change between its pages.
    object: Option<(Question, Vec<u8>)>,
    /// The rest of the list that the client is reading.
    listing: VecDeque<Vec<u8>>,
}

impl Knowledge {
    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    pub(super) fn begin_epoch(&mut self) {
        self.epoch += 1;
        self.threads = None;
        self.forecast.begin_epoch();
    }

    /// `None` if the fact makes no sense.
    pub(super) fn learn(&mut self, fact: &Fact, epoch: u64) -> Option<()> {
        self.mirror.learn(fact, epoch)?;
        if matches!(fact, Fact::Answer { question, .. } if *question == Question::threads()) {
            let list = self.peek(Question::threads()).filter(|list| list.starts_with(b"l"));
            self.threads = list.map(|list| listed_threads(list).collect());
        }
        Some(())
    }

    pub(super) fn threads(&self) -> Option<&HashSet<Thread>> {
        self.threads.as_ref()
    }

    /// Without counting as the client's use of it.
    pub(super) fn peek(&self, question: Question) -> Option<&[u8]> {
        self.mirror.get(&Key::Answer(question), self.epoch)
    }

    pub(super) fn answer(&mut self, question: &Question) -> Option<Vec<u8>> {
        let answer = self.peek(question.clone())?.to_vec();
        if !question.is_asked_once() {
            self.forecast.note_use(Key::Answer(question.clone()));
        }
        Some(answer)
    }

    /// A page of the object that the client has begun to read, if that is this one.
    pub(super) fn next_page(&self, prefix: &[u8], offset: u64, length: u64) -> Option<Vec<u8>> {
        let (_, object) = self.object.as_ref().filter(|(question, _)| question.packet == prefix)?;
        Some(match object.strip_prefix(b"l") {
            Some(bytes) => Reply::page(bytes, offset, length, MAX_REPLY).0,
            None => object.clone(),
        })
    }

    pub(super) fn first_page(
        &mut self,
        question: &Question,
        offset: u64,
        length: u64,
    ) -> Option<Vec<u8>> {
        self.object = self.answer(question).map(|object| (question.clone(), object));
        self.next_page(&question.packet, offset, length)
    }

    pub(super) fn first_listed(&mut self, question: &Question) -> Option<Vec<u8>> {
        self.listing =
            self.peek(question.clone())?.split(|&byte| byte == b'#').map(<[u8]>::to_vec).collect();
        self.next_listed()
    }

    pub(super) fn next_listed(&mut self) -> Option<Vec<u8>> {
        self.listing.pop_front()
    }

    /// The stub is answering the client itself, and has the rest.
    pub(super) fn end_reading(&mut self) {
        self.object = None;
        self.listing.clear();
    }

    pub(super) fn has_block(&self, process: u32, address: u64) -> bool {
        self.block(process, address & !(BLOCK - 1)).is_some()
    }

    fn block(&self, process: u32, address: u64) -> Option<&[u8]> {
        self.mirror.get(&Key::Block { process, address }, self.epoch)
    }

    /// The bytes, or else the span from the first block that is not there.
    pub(super) fn memory(
        &mut self,
        process: u32,
        address: u64,
        length: u64,
    ) -> Result<Vec<u8>, Span> {
        let (span, mut bytes) = (Span::covering(address, length), Vec::new());
        for block in span.blocks().map_while(|address| self.block(process, address)) {
            bytes.extend_from_slice(block);
        }
        let missed = Span {
            address: span.address + bytes.len() as u64,
            length: span.length - bytes.len() as u32,
        };
        bytes.drain(..bytes.len().min((address - span.address) as usize));
        bytes.truncate(length as usize);
        if (bytes.len() as u64) < length {
            return Err(missed);
        }
        if length <= BULK {
            span.blocks()
                .for_each(|address| self.forecast.note_use(Key::Block { process, address }));
        }
        Ok(bytes)
    }

    /// What to bring along with memory that was missed.
    pub(super) fn plan_read(
        &mut self,
        gauge: Gauge,
        process: u32,
        missed: Span,
        other: Option<Thread>,
    ) -> Fetch {
        let is_held =
            |address| self.mirror.get(&Key::Block { process, address }, self.epoch).is_some();
        self.forecast.after_memory(gauge, (process, missed), other, is_held)
    }
}

/// How a client wants memory.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    Hex,
    Binary,
    /// lldb's own `x`.
    Bare,
}

impl Encoding {
    pub(super) fn reply(self, bytes: &[u8]) -> Vec<u8> {
        let fitting = || &bytes[..escaped_prefix(bytes, 2 * MAX_REPLY - 1)];
        match self {
            Self::Hex => Reply::hex("", bytes).0,
            Self::Binary => Reply::binary("b", fitting()).0,
            Self::Bare => Reply::bare_memory(fitting()).0,
        }
    }
}

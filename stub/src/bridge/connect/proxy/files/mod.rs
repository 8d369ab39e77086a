//! The client's calls on the target's files.

mod contents;
mod open_file;
mod openings;
mod requests;
mod uploads;

use std::collections::HashMap;
use std::time::Duration;

use ferrule_protocol::reply::Reply;

use super::knowledge::{Knowledge, MAX_REPLY};
use super::request::FileCall;
use super::{Outbox, Stage, Step};
use crate::bridge::channel::Gauge;
use crate::bridge::connect::store::Store;
use crate::bridge::messages::{
    Bytes, Content, Fetch, FileReply, FileRequest, Form, MAX_PIECE, Need, Question, Up, Want,
};
use crate::bridge::mirror::Key;
use crate::bridge::packets::{Thread, file_result};
use open_file::{OpenFile, Read};
use openings::Openings;
use requests::{Purpose, Requests};
use uploads::Uploads;

/// How many open files a stop vouches for without being asked.
const MAX_WATCHED: usize = 16;
/// The most data in a reply, which leaves room for its escapes and its length.
const MAX_READ: usize = MAX_REPLY - 16;

pub(super) struct Context<'a> {
    pub(super) knowledge: &'a mut Knowledge,
    pub(super) selected: Option<Thread>,
    pub(super) gauge: Gauge,
    pub(super) stage: Stage,
}

pub(super) struct Files {
    store: Store,
    /// The process whose view the client has chosen, or 0 for the stub's.
    filesystem: u32,
    open: HashMap<u32, OpenFile>,
    openings: Openings,
    uploads: Uploads,
    requests: Requests,
}

impl Files {
    pub(super) fn new(store: Store) -> Self {
        let (open, openings, uploads, requests) = Default::default();
        Self { store, filesystem: 0, open, openings, uploads, requests }
    }

    /// The stub can take these only while it is working on no packet of the client's.
    pub(super) fn send(&mut self, outbox: &mut Outbox) {
        outbox.to_stub.extend(self.requests.take_unsent().into_iter().map(Up::File));
        outbox.to_user.extend(self.store.take_complaint());
    }

    fn close(&mut self, handle: u32) {
        self.open.remove(&handle);
        self.requests.close(handle);
    }

    pub(super) fn begin_epoch(&mut self) {
        self.openings.begin_epoch().into_iter().for_each(|handle| self.close(handle));
        self.open.values_mut().for_each(|file| file.begin_epoch(&mut self.requests));
    }

    /// Any file may have been written, within the second that its status cannot tell apart.
    pub(super) fn doubt_contents(&mut self) {
        self.begin_epoch();
        self.open.values_mut().for_each(|file| file.doubt(&mut self.requests));
    }

    pub(super) fn take_filesystem_rider(&mut self) -> Option<Vec<u8>> {
        std::mem::take(&mut self.requests.is_filesystem_stale)
            .then(|| format!("vFile:setfs:{:x}", self.filesystem).into())
    }

    pub(super) fn note_filesystem_failure(&mut self) {
        self.requests.is_filesystem_stale = true;
    }

    pub(super) fn note_forwarded(&mut self, call: &FileCall) {
        match *call {
            FileCall::Close(handle) => _ = (self.open.remove(&handle), self.uploads.close(handle)),
            FileCall::Write { .. } | FileCall::Other => self.doubt_contents(),
            _ => {}
        }
    }

    /// The stub's reply to a call that was forwarded.
    pub(super) fn note_outcome(&mut self, call: &FileCall, reply: &[u8]) {
        match (call, file_result(reply)) {
            (&FileCall::SetFilesystem(pid), Some(_)) => self.filesystem = pid,
            (&FileCall::Write { handle, length }, Some((count, _))) if count == length as u64 => {
                self.uploads.note_success(handle)
            }
            _ => {}
        }
    }

    pub(super) fn activity(&self, call: &FileCall) -> Option<String> {
        match call {
            FileCall::Read { handle, .. } => {
                Some(self.open.get(handle).map_or("reading a file".into(), OpenFile::activity))
            }
            FileCall::Write { .. } | FileCall::Close(_) => Some("writing a file".into()),
            FileCall::OpenToRead(path) => {
                Some(format!("opening {}", String::from_utf8_lossy(path)))
            }
            _ => None,
        }
    }

    pub(super) fn attempt(&mut self, call: &FileCall, body: &[u8], context: Context) -> Step {
        let done = || Step::Reply(b"F0".to_vec());
        let known = |reply: Option<Vec<u8>>| reply.map_or(Step::Forward, Step::Reply);
        match *call {
            FileCall::SetFilesystem(pid)
                if pid == 0 || context.selected.is_some_and(|thread| thread.pid == Some(pid)) =>
            {
                (self.filesystem, self.requests.is_filesystem_stale) = (pid, true);
                done()
            }
            FileCall::OpenToRead(ref path) => self.open(path, context.knowledge),
            FileCall::LookUp(ref path) => {
                known(self.openings.absence(&(self.filesystem, path.clone())))
            }
            FileCall::Status(handle) => {
                known(self.open.get(&handle).and_then(OpenFile::fresh_stat))
            }
            FileCall::Read { handle, count, offset } => {
                self.read(handle, count.min(MAX_READ), offset, context)
            }
            FileCall::Write { handle, length } => {
                match self.uploads.write(handle, length, context.gauge) {
                    Ok(reply) => {
                        self.doubt_contents();
                        self.requests.ask(
                            FileRequest::Packet(Bytes::from(body)),
                            Purpose::Write { handle, length },
                        );
                        Step::Reply(reply)
                    }
                    Err(step) => step,
                }
            }
            FileCall::Close(_) if self.uploads.is_pending() => Step::Wait,
            FileCall::Close(handle) => match self.uploads.close(handle) {
                None if !self.open.contains_key(&handle) => Step::Forward,
                error => {
                    context.knowledge.forecast.forget(&Key::Answer(Question::file_status(handle)));
                    self.close(handle);
                    error.map_or_else(done, Step::Reply)
                }
            },
            _ => Step::Forward,
        }
    }

    /// Opens what the client is about to, now that the stub has named it.
    pub(super) fn note_answer(
        &mut self,
        question: &Question,
        thread: Thread,
        knowledge: &Knowledge,
    ) {
        let (Some(pid), Form::Object) = (thread.pid, question.form) else { return };
        let Some([b'l', text @ ..]) = knowledge.peek(question.clone()) else { return };
        if *question == Question::executable(pid) {
            self.openings.note_executable(pid, text, &mut self.requests);
        } else if question.packet.starts_with(b"qXfer:libraries") {
            self.openings.note_libraries(pid, text, &mut self.requests);
        }
    }

    fn open(&mut self, path: &[u8], knowledge: &mut Knowledge) -> Step {
        let place = (self.filesystem, path.to_vec());
        let handle = match self.openings.claim(&place, &mut self.requests) {
            None => return Step::Wait,
            Some(Err(reply)) => return Step::Reply(reply),
            Some(Ok(handle)) => handle,
        };
        if self.openings.is_wanted_library(&place) {
            self.open.get_mut(&handle).map(OpenFile::expect_symbols);
            if self.open.len() <= MAX_WATCHED {
                knowledge.forecast.note_use(Key::Answer(Question::file_status(handle)));
            }
        }
        Step::Reply(format!("F{handle:x}").into())
    }

    fn read(&mut self, handle: u32, count: usize, offset: u64, context: Context) -> Step {
        let Some(file) = self.open.get_mut(&handle) else { return Step::Forward };
        if file.needs_vouching() {
            match context.knowledge.peek(Question::file_status(handle)) {
                Some(stat) => file.vouch(stat, &mut self.requests),
                None => {
                    return context
                        .stage
                        .instead_of_fetching()
                        .unwrap_or_else(|| self.fetch_status(handle));
                }
            }
        }
        match file.read(offset, count, &self.store, &mut self.requests) {
            Read::Bytes(bytes) => {
                Step::Reply(Reply::binary(&format!("F{:x};", bytes.len()), &bytes).0)
            }
            Read::Later => Step::Wait,
            Read::Unknown => Step::Forward,
        }
    }

    /// Of every file, since gdb goes through all its libraries in search of unwinding tables.
    fn fetch_status(&self, handle: u32) -> Step {
        let others = self.open.iter().filter(|(_, file)| file.needs_vouching());
        Step::Fetch(Fetch {
            need: Some(Need::Answer(Question::file_status(handle))),
            extras: others
                .map(|(&handle, _)| Want::Answer(Question::file_status(handle)))
                .collect(),
            bytes: u32::MAX,
            time: Duration::from_millis(100),
            ..Fetch::default()
        })
    }

    /// Asks for what the client is expected to read. So little is on its way at a time that a
    /// question never waits much longer than a round trip behind it.
    pub(super) fn prefetch(&mut self, gauge: Gauge) {
        /// How much smaller symbol tables get, about.
        const COMPRESSION: u64 = 3;
        let window =
            COMPRESSION * gauge.bytes_in(3 * gauge.round_trip / 2 + Duration::from_millis(20));
        let window = window.clamp(256, 1 << 20);
        while self.requests.in_flight() < window {
            let candidates =
                self.open.values_mut().filter_map(|file| Some((file.urgency()?, file)));
            let Some((_, file)) = candidates.min_by_key(|(urgency, _)| *urgency) else { return };
            file.guess((window / 2).min(MAX_PIECE.into()) as u32, &self.store, &mut self.requests);
        }
    }

    /// `None` if it is not what was asked for.
    pub(super) fn take_reply(&mut self, reply: FileReply) -> Option<()> {
        match (self.requests.answered()?, reply) {
            (Purpose::Close, FileReply::Packet(_)) => {}
            (Purpose::Write { handle, length }, FileReply::Packet(reply)) => {
                self.uploads.confirm(handle, length, &reply)
            }
            (Purpose::Open(serial), FileReply::Packet(error)) => {
                _ = self.openings.settle(serial, Err(error.into_vec()))
            }
            (Purpose::Open(serial), FileReply::Opened { handle, stat, content }) => {
                self.note_opened((handle, serial), stat.into_vec(), content)
            }
            (Purpose::Of(handle, serial, part), reply) => {
                if let Some(file) =
                    self.open.get_mut(&handle).filter(|file| file.serial() == serial)
                {
                    file.take_part(part, reply, &mut self.store)?;
                }
            }
            _ => return None,
        }
        Some(())
    }

    fn note_opened(&mut self, (handle, serial): (u32, u64), stat: Vec<u8>, content: Content) {
        let Some(place) = self.openings.settle(serial, Ok(handle)) else {
            return self.close(handle);
        };
        if let Content::Elf { absent, loader, .. } = &content {
            absent.iter().for_each(|(path, reply)| {
                self.openings.note_absent((place.0, path.to_vec()), reply.to_vec())
            });
            loader
                .iter()
                .for_each(|loader| self.openings.note_loader(&place, loader, &mut self.requests));
        }
        let is_wanted = self.openings.is_wanted_library(&place);
        let mut file = OpenFile::new((handle, serial), place.1, stat, content);
        if is_wanted {
            file.expect_symbols();
        }
        file.look_for_twin(&self.store, &mut self.requests);
        self.open.insert(handle, file);
    }
}

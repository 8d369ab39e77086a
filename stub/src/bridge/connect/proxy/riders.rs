//! Requests that the bridge answers with success itself, and sends with the next that must cross.

use std::collections::{HashMap, HashSet};

use super::request::Point;
use crate::bridge::messages::Bytes;
use crate::bridge::packets::Thread;

/// More than this and the next crosses by itself, taking them along.
const MAX_QUEUED_BYTES: usize = 256 << 10;
const MAX_PROVEN: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Riders {
    /// Each with the thread that must be selected for it, if one must.
    queue: Vec<(Option<Thread>, Bytes)>,
    queued_bytes: usize,
    /// The thread that the stub has selected, if that is known.
    at_stub: Option<Thread>,
    /// Insertions that have worked, by process and packet.
    proven: HashSet<(u32, Vec<u8>)>,
    traps: HashSet<(u64, u64)>,
    /// What the client believes to be inserted, by process.
    inserted: HashMap<(u32, Point), Insertion>,
}

struct Insertion {
    thread: Thread,
    packet: Vec<u8>,
    has_failed: bool,
}

impl Riders {
    pub(super) fn has_room(&self) -> bool {
        self.queued_bytes < MAX_QUEUED_BYTES
    }

    pub(super) fn push(&mut self, thread: Option<Thread>, packet: &[u8]) {
        self.queued_bytes += packet.len();
        self.queue.push((thread, Bytes::from(packet)));
    }

    pub(super) fn note_selected(&mut self, thread: Option<Thread>) {
        self.at_stub = thread;
    }

    /// A fetch selects its thread, unless that has gone.
    pub(super) fn note_fetch(&mut self, thread: Thread) {
        self.at_stub.take_if(|selected| *selected != thread);
    }

    pub(super) fn has_worked(&self, thread: Thread, packet: &[u8]) -> bool {
        self.proven.contains(&(thread.process(), packet.to_vec()))
    }

    /// Whether the stub has taken a trap of this kind, at an address as aligned as this.
    pub(super) fn knows_trap(&self, point: Point) -> bool {
        self.traps.contains(&point.shape())
    }

    pub(super) fn insert(&mut self, thread: Thread, point: Point, packet: &[u8]) {
        self.push(Some(thread), packet);
        self.note_inserted(thread, point, packet);
    }

    pub(super) fn note_inserted(&mut self, thread: Thread, point: Point, packet: &[u8]) {
        if self.proven.len() == MAX_PROVEN {
            self.proven.clear();
        }
        if point.kind == 0 {
            self.traps.insert(point.shape());
        }
        self.proven.insert((thread.process(), packet.to_vec()));
        let insertion = Insertion { thread, packet: packet.to_vec(), has_failed: false };
        self.inserted.insert((thread.process(), point), insertion);
    }

    /// False if the stub has to answer, since the bridge does not know the point.
    pub(super) fn remove(&mut self, thread: Thread, point: Point, packet: &[u8]) -> bool {
        let insertion = self.inserted.remove(&(thread.process(), point));
        if insertion.as_ref().is_some_and(|insertion| !insertion.has_failed) {
            self.push(Some(thread), packet);
        }
        insertion.is_some()
    }

    /// The stub is about to be asked to remove it, in a process that the bridge cannot name.
    pub(super) fn forget_point(&mut self, point: Point) {
        self.inserted.retain(|(_, inserted), _| *inserted != point);
    }

    pub(super) fn note_failure(&mut self, packet: &[u8]) {
        self.at_stub.take_if(|_| packet.starts_with(b"H"));
        self.proven.retain(|(_, proven)| proven != packet);
        let same = self.inserted.values_mut().filter(|insertion| insertion.packet == packet);
        same.for_each(|insertion| insertion.has_failed = true);
    }

    /// A process has come, gone or been replaced.
    pub(super) fn forget_points(&mut self) {
        self.proven.clear();
        self.traps.clear();
        self.inserted.clear();
    }

    /// The program must not run without a point that the client believes to be there.
    pub(super) fn retry_failures(&mut self) {
        let failed = self.inserted.values_mut().filter(|insertion| insertion.has_failed);
        let retries: Vec<_> = failed
            .map(|insertion| {
                insertion.has_failed = false;
                (insertion.thread, insertion.packet.clone())
            })
            .collect();
        retries.into_iter().for_each(|(thread, packet)| self.push(Some(thread), &packet));
    }

    /// Whether there are breakpoints to take out of the program, and nothing that may yet fail.
    pub(super) fn are_removals(&self) -> bool {
        let has = |letter| self.queue.iter().any(|(_, packet)| packet.first() == Some(letter));
        has(&b'z') && !has(&b'Z')
    }

    /// All that is queued, so that it leaves the stub with `selected`, and then `last`.
    pub(super) fn take(&mut self, selected: Option<Thread>, last: Option<Vec<u8>>) -> Vec<Bytes> {
        let mut packets = Vec::new();
        self.queued_bytes = 0;
        let queued = self.queue.drain(..).map(|(thread, packet)| (thread, Some(packet)));
        for (thread, packet) in queued.chain([(selected, last.map(Bytes::from))]) {
            if let Some(thread) =
                thread.filter(|&thread| self.at_stub.replace(thread) != Some(thread))
            {
                packets.push(thread.select().into());
            }
            packets.extend(packet);
        }
        packets
    }
}

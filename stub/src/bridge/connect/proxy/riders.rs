//! Requests that the bridge answers with success itself, and sends with the next that must cross.

use std::collections::{HashMap, HashSet};

use super::request::Point;
use crate::bridge::messages::{Bytes, Needed, Up};
use crate::bridge::packets::Thread;

/// More than this and the next crosses by itself, taking them along.
const MAX_QUEUED_BYTES: usize = 256 << 10;
const MAX_PROVEN: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Riders {
    queue: Vec<Bytes>,
    queued_bytes: usize,
    /// The thread that the queue leaves selected.
    queue_thread: Option<Thread>,
    /// The stub may have another thread selected than the client has.
    is_selection_stale: bool,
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

    pub(super) fn push(&mut self, packet: &[u8]) {
        self.queued_bytes += packet.len();
        self.queue.push(Bytes::from(packet));
    }

    fn push_for(&mut self, thread: Thread, packet: &[u8]) {
        if self.queue_thread.replace(thread) != Some(thread) {
            self.push(&thread.select());
            self.is_selection_stale = true;
        }
        self.push(packet);
    }

    /// The client has selected a thread without the stub's hearing of it, or the stub has chosen.
    pub(super) fn set_selection_stale(&mut self, is_stale: bool) {
        self.is_selection_stale = is_stale;
    }

    pub(super) fn has_worked(&self, thread: Thread, packet: &[u8]) -> bool {
        self.proven.contains(&(thread.process(), packet.to_vec()))
    }

    /// Whether the stub has taken a trap of this kind, at an address as aligned as this.
    pub(super) fn knows_trap(&self, point: Point) -> bool {
        self.traps.contains(&point.shape())
    }

    pub(super) fn insert(&mut self, thread: Thread, point: Point, packet: &[u8]) {
        self.push_for(thread, packet);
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
            self.push_for(thread, packet);
        }
        insertion.is_some()
    }

    /// The stub is about to be asked to remove it, in a process that the bridge cannot name.
    pub(super) fn forget_point(&mut self, point: Point) {
        self.inserted.retain(|(_, inserted), _| *inserted != point);
    }

    pub(super) fn note_failure(&mut self, packet: &[u8]) {
        self.is_selection_stale |= packet.starts_with(b"H");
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
        retries.into_iter().for_each(|(thread, packet)| self.push_for(thread, &packet));
    }

    /// Whether there are breakpoints to take out of the program, and nothing that may yet fail.
    pub(super) fn are_removals(&self) -> bool {
        let has = |letter| self.queue.iter().any(|packet| packet.first() == Some(letter));
        has(&b'z') && !has(&b'Z')
    }

    /// Ends the queue with the client's choice of thread, if the stub may not have it.
    pub(super) fn push_selection(&mut self, selected: Option<Thread>) -> bool {
        let thread = selected.filter(|_| std::mem::take(&mut self.is_selection_stale));
        thread.inspect(|thread| self.push(&thread.select())).is_some()
    }

    pub(super) fn take(&mut self, needed: Needed) -> Option<Up> {
        (self.queued_bytes, self.queue_thread) = (0, None);
        let packets = std::mem::take(&mut self.queue);
        (!packets.is_empty()).then_some(Up::Riders { packets, needed })
    }
}

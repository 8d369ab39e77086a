//! Guessing what the client will ask next, within what the link carries for free.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::Duration;

use crate::bridge::channel::Gauge;
use crate::bridge::messages::{Bytes, Fetch, Form, Question, Scope, Span, Want};
use crate::bridge::mirror::{BLOCK, Key, push_block};
use crate::bridge::packets::Thread;

/// For how many stops something is brought along after the client last used it. One `next` may
/// take several.
const HORIZON: u64 = 16;
const MAX_USED: usize = 4096;
/// A longer read is a copy, and not a look at something.
pub(super) const BULK: u64 = 4096;
const MAX_REACH: u64 = 512 << 10;
const MAX_STACK: u32 = 64 << 10;
/// How many places in memory the client is followed through at once.
const TRAILS: usize = 8;
/// What the stub may spend on guesses, however short the round trip.
const STUB_TIME: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Forecast {
    /// The stop at which the client last used each.
    used: BTreeMap<Key, u64>,
    stops: u64,
    epoch: Epoch,
}

/// What has been missed since anything last happened.
#[derive(Default)]
struct Epoch {
    has_refreshed: bool,
    /// What was read around the last misses, and how far each reached.
    trails: VecDeque<(Span, u64)>,
    missed_registers: HashSet<Thread>,
    missed_memory: HashSet<Thread>,
    stack_depth: u32,
}

/// How many bytes cost about as much as asking for them later would.
fn free_bytes(gauge: Gauge) -> u64 {
    if gauge.is_near() { 4096 } else { gauge.bytes_in(gauge.round_trip).min(MAX_REACH / 4) }
}

impl Forecast {
    pub(super) fn note_use(&mut self, key: Key) {
        if self.used.len() < MAX_USED || self.used.contains_key(&key) {
            self.used.insert(key, self.stops);
        }
    }

    pub(super) fn forget(&mut self, key: &Key) {
        self.used.remove(key);
    }

    pub(super) fn begin_epoch(&mut self) {
        self.epoch = Epoch::default();
    }

    /// What gdb asks of any stub before it asks about the program.
    pub(super) fn greeting(gauge: Gauge) -> Fetch {
        let singles = ["vMustReplyEmpty", "vCont?", "qExecAndArgs", "qTStatus", "qOffsets"];
        let questions = singles.map(|packet| Question::of_stub(Form::Single, packet));
        let lists = ["qTfV", "qTfP"].map(|packet| Question::of_stub(Form::List, packet));
        fetch(gauge, questions.into_iter().chain(lists).map(Want::Answer).collect())
    }

    /// What to bring with a process's first stop.
    pub(super) fn first_stop(&mut self, gauge: Gauge) -> Fetch {
        let of_process = |form, packet: &str| Want::OfProcess(form, Bytes::from(packet));
        let reach = if gauge.is_slow() { 0 } else { free_bytes(gauge).min(16 << 10) as u32 };
        let mut fetch = self.next_stop(gauge);
        fetch.bytes += 8 * reach + (16 << 10);
        fetch.extras.extend([
            Want::Answer(Question::threads()),
            of_process(Form::Object, "qXfer:auxv:read::"),
            of_process(Form::Object, "qXfer:libraries-svr4:read::"),
            of_process(Form::Single, "qSymbol::"),
        ]);
        fetch.extras.extend(Self::greeting(gauge).extras);
        fetch.extras.push(Want::Introduction { reach });
        fetch
    }

    pub(super) fn next_stop(&mut self, gauge: Gauge) -> Fetch {
        self.stops += 1;
        self.used.retain(|_, stop| *stop + HORIZON >= self.stops);
        let free = free_bytes(gauge) as u32;
        let mut extras = self.refresh(gauge);
        if gauge.is_slow() {
            extras.push(Want::StoppedThreadsMemory { stack: 128, code: 0 });
        } else {
            extras.push(Want::StoppedThreadsRegisters);
            extras.push(Want::StoppedThreadsMemory {
                stack: (free / 8).min(8192),
                code: (free / 32).min(2048),
            });
        }
        fetch(gauge, extras)
    }

    /// What was used lately, once in an epoch. Little of it will have changed.
    fn refresh(&mut self, gauge: Gauge) -> Vec<Want> {
        if std::mem::replace(&mut self.epoch.has_refreshed, true) || gauge.is_near() {
            return Vec::new();
        }
        let (mut wants, mut spans) = (Vec::new(), BTreeMap::<u32, Vec<Span>>::new());
        for key in self.used.keys() {
            match *key {
                Key::Answer(ref question) => wants.push(Want::Answer(question.clone())),
                Key::Block { process, address } => {
                    push_block(spans.entry(process).or_default(), address)
                }
            }
        }
        let memory = spans.into_iter().flat_map(|(process, spans)| {
            spans.into_iter().map(move |span| Want::Memory { process, span })
        });
        wants.extend(memory);
        wants
    }

    /// `thread` is the one whose registers were missed, if it was that.
    pub(super) fn after_question(&mut self, gauge: Gauge, thread: Option<Thread>) -> Fetch {
        let mut fetch = fetch(gauge, self.refresh(gauge));
        self.epoch.missed_registers.extend(thread);
        // A client that looks at two threads will look at all of them.
        if self.epoch.missed_registers.len() >= 2 {
            self.epoch.missed_registers.clear();
            widen(&mut fetch, gauge, Want::EveryThreadsRegisters);
        }
        fetch
    }

    /// `other` is the selected thread, unless it is the one that stopped. `is_held` says whether
    /// the bridge has a block.
    pub(super) fn after_memory(
        &mut self,
        gauge: Gauge,
        (process, missed): (u32, Span),
        other: Option<Thread>,
        is_held: impl Fn(u64) -> bool,
    ) -> Fetch {
        let span = self.around(gauge, missed);
        let mut fetch = fetch(gauge, vec![Want::Memory { process, span }]);
        fetch.bytes += span.length;
        fetch.extras.extend(self.refresh(gauge));
        // A client that has been through the threads' registers is going through their stacks.
        let is_of_thread =
            |key: &&Key| matches!(key, Key::Answer(Question { scope: Scope::Thread(_), .. }));
        let is_touring = !gauge.is_slow() && self.used.keys().filter(is_of_thread).nth(3).is_some();
        let Epoch { missed_memory, stack_depth, .. } = &mut self.epoch;
        missed_memory.extend(other);
        if missed_memory.len() >= if is_touring && *stack_depth == 0 { 1 } else { 2 } {
            missed_memory.clear();
            let depth = u64::from(*stack_depth);
            let mut below =
                Span::covering(missed.address.saturating_sub(2 * depth), 2 * depth).blocks();
            *stack_depth = match *stack_depth {
                0 if gauge.is_slow() => 1024,
                0 => 4096,
                // The miss is further up a stack than the last fetch went.
                depth if below.any(is_held) => (4 * depth).min(MAX_STACK),
                depth => depth,
            };
            widen(&mut fetch, gauge, Want::EveryThreadsStack { depth: *stack_depth });
        }
        fetch
    }

    /// Each miss beside the last goes twice as far, in the direction that the client is going.
    fn around(&mut self, gauge: Gauge, missed: Span) -> Span {
        let limit = match gauge.is_near() {
            true => 32 << 10,
            false => gauge
                .bytes_in((8 * gauge.round_trip).max(Duration::from_millis(500)))
                .clamp(BLOCK, MAX_REACH),
        };
        let trails = &mut self.epoch.trails;
        let is_beside = |&(span, reach): &(Span, u64)| {
            missed.end() >= span.address.saturating_sub(reach)
                && missed.address <= span.end().saturating_add(reach)
        };
        let first = free_bytes(gauge) / 4 / BLOCK * BLOCK;
        let (below, above) =
            match trails.iter().position(is_beside).and_then(|index| trails.remove(index)) {
                None => (first, first),
                Some((span, reach)) if missed.address < span.address => ((2 * reach).min(limit), 0),
                Some((_, reach)) => (0, (2 * reach).max(missed.length.into()).min(limit)),
            };
        let start = missed.address.saturating_sub(below);
        let span = Span::covering(start, missed.end().saturating_add(above) - start);
        trails.truncate(TRAILS - 1);
        trails.push_front((span, below.max(above).max(BLOCK)));
        span
    }
}

fn fetch(gauge: Gauge, extras: Vec<Want>) -> Fetch {
    let bytes = gauge
        .bytes_in((2 * gauge.round_trip).max(Duration::from_millis(200)))
        .clamp(1024, MAX_REACH);
    Fetch {
        epoch: 0,
        need: None,
        extras,
        bytes: bytes as u32,
        time: gauge.round_trip.max(STUB_TIME),
    }
}

/// Adds what the client is all but sure to ask for. Threads are so alike that it compresses well.
fn widen(fetch: &mut Fetch, gauge: Gauge, want: Want) {
    fetch.extras.push(want);
    fetch.bytes = fetch.bytes.max(gauge.bytes_in(Duration::from_secs(4)).min(MAX_REACH) as u32);
    fetch.time *= 4;
}

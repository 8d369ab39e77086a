//! The bridge as the client's stub: it answers what it can, and asks the real one for the rest.
//! Packets and messages go in, and come out in an `Outbox`.

mod files;
mod forecast;
mod knowledge;
mod program;
mod questions;
mod request;
mod riders;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use ferrule_protocol::encoding::unhex;
use ferrule_protocol::reply::Reply;

use super::store::Store;
use crate::bridge::channel::{self, Gauge};
use crate::bridge::messages::{Bytes, Down, Fact, Fetch, Needed, Up};
use crate::bridge::packets::{StopFields, is_output};
use files::Files;
use forecast::Forecast;
use program::{Program, is_stop};
use questions::Questions;
use request::{Asked, Point};
use riders::Riders;

/// A client that has asked nothing for this long is waiting for its user.
const PAUSE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Outbox {
    pub(super) to_stub: Vec<Up>,
    pub(super) to_client: Vec<ToClient>,
    pub(super) to_user: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub(super) enum ToClient {
    Reply(Vec<u8>),
    Notification(Vec<u8>),
}

/// How far the bridge gets with a request by itself.
enum Step {
    Reply(Vec<u8>),
    /// Try again when the stub has said more.
    Wait,
    Fetch(Fetch),
    Forward,
}

/// How far a request is with the one fetch that it may have.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Unfetched,
    /// Facts are on their way, and may have the answer.
    Behind,
    Fetched,
}

impl Stage {
    fn instead_of_fetching(self) -> Option<Step> {
        match self {
            Self::Unfetched => None,
            Self::Behind => Some(Step::Wait),
            Self::Fetched => Some(Step::Forward),
        }
    }
}

/// A request of the client's that the bridge is working on.
struct Waiting {
    body: Vec<u8>,
    has_fetched: bool,
}

/// A request of the client's that the stub is working on.
struct Open {
    body: Vec<u8>,
    /// The next reply is known to be this request's, and its only one.
    is_certain: bool,
}

pub(super) struct Proxy {
    pub(super) outbox: Outbox,
    program: Program,
    questions: Questions,
    riders: Riders,
    files: Files,
    gauge: Gauge,
    waiting: Option<Waiting>,
    open: Option<Open>,
    /// How many `Facts` are still to come.
    fetching: usize,
    /// When the client was last answered.
    last_reply: Instant,
}

impl Proxy {
    pub(super) fn new(store: Store, gauge: Gauge, now: Instant) -> Self {
        Self {
            outbox: Outbox::default(),
            program: Program::default(),
            questions: Questions::default(),
            riders: Riders::default(),
            files: Files::new(store),
            gauge,
            waiting: None,
            open: None,
            fetching: 0,
            last_reply: now,
        }
    }

    pub(super) fn set_round_trip(&mut self, time: Duration) {
        self.gauge.round_trip = time;
    }

    /// False while the last packet must be answered first.
    pub(super) fn takes_packet(&self) -> bool {
        self.waiting.is_none() && !self.open.as_ref().is_some_and(|open| open.is_certain)
    }

    /// Whether the client may time out.
    pub(super) fn owes_reply(&self) -> bool {
        self.waiting.is_some() || (self.open.is_some() && !self.program.is_running())
    }

    pub(super) fn is_running(&self) -> bool {
        self.program.is_running()
    }

    /// What the client is waiting for, in words, if it is a transfer.
    pub(super) fn activity(&self) -> Option<String> {
        let body = self
            .waiting
            .as_ref()
            .map(|waiting| &waiting.body)
            .or(self.open.as_ref().map(|open| &open.body));
        match body.and_then(|body| body.first()) {
            Some(b'm' | b'x') => Some("reading memory".into()),
            Some(b'M' | b'X') => Some("writing memory".into()),
            _ => match Asked::of(body?) {
                Asked::File(call) => self.files.activity(&call),
                _ => None,
            },
        }
    }

    pub(super) fn take_packet(&mut self, body: Vec<u8>, now: Instant) {
        // Another process can write a stopped one's memory, or kill it. So the stub's word holds
        // only while the client keeps asking.
        let trust =
            (20 * self.gauge.round_trip).clamp(Duration::from_millis(20), Duration::from_secs(1));
        if now > self.last_reply + trust {
            self.begin_epoch();
        }
        self.waiting = Some(Waiting { body, has_fetched: false });
        self.advance(now);
    }

    pub(super) fn take_message(
        &mut self,
        message: Down,
        now: Instant,
    ) -> Result<(), channel::Error> {
        match message {
            Down::Reply { body, facts_follow } => {
                self.fetching += usize::from(facts_follow);
                self.note_reply(&body);
                self.reply(body.into_vec(), now);
            }
            Down::Withheld => self.withhold(now),
            Down::Notification(body) => {
                self.begin_epoch();
                body.strip_prefix(b"Stop:").inspect(|stop| self.note_stop(stop));
                self.outbox.to_client.push(ToClient::Notification(body.into_vec()));
            }
            Down::RiderFailed { packet, reply } => self.note_rider_failure(&packet, &reply),
            Down::Facts { epoch, facts } => {
                self.learn(epoch, facts, now).ok_or(channel::Error::Protocol)?
            }
            Down::File(reply) => self.files.take_reply(reply).ok_or(channel::Error::Protocol)?,
            Down::Rate(rate) => self.gauge.rate = rate.clamp(1, 1 << 40),
            Down::Goodbye => {}
        }
        self.advance(now);
        Ok(())
    }

    /// Does what nobody is waiting for, and says when there will be more of that.
    pub(super) fn use_spare_time(&mut self, now: Instant) -> Option<Instant> {
        if self.open.is_some() || self.program.is_running() {
            return None;
        }
        let pause = self.last_reply + PAUSE;
        let is_paused = now >= pause && self.waiting.is_none();
        // On a slow line, any guess is in the way of the next question.
        if is_paused || !self.gauge.is_slow() {
            self.files.prefetch(self.gauge);
        }
        self.files.send(&mut self.outbox);
        if is_paused && self.riders.are_removals() {
            self.send_riders(None);
        }
        (now < pause).then_some(pause)
    }

    fn begin_epoch(&mut self) {
        self.questions.begin_epoch();
        self.files.begin_epoch();
    }

    fn reply(&mut self, body: Vec<u8>, now: Instant) {
        self.outbox.to_client.push(ToClient::Reply(body));
        self.last_reply = now;
    }

    fn advance(&mut self, now: Instant) {
        let Some(Waiting { body, has_fetched }) = self.waiting.take() else { return };
        let asked = Asked::of(&body);
        let stage = match has_fetched {
            _ if self.fetching > 0 => Stage::Behind,
            true => Stage::Fetched,
            false => Stage::Unfetched,
        };
        match self.attempt(&asked, &body, stage) {
            Step::Reply(reply) => self.reply(reply, now),
            Step::Wait => self.waiting = Some(Waiting { body, has_fetched }),
            Step::Fetch(fetch) => {
                self.fetch(fetch);
                self.waiting = Some(Waiting { body, has_fetched: true });
            }
            Step::Forward => self.forward(&asked, &body),
        }
    }

    fn attempt(&mut self, asked: &Asked, body: &[u8], stage: Stage) -> Step {
        // The client has not waited for the last reply, so only the stub can keep them in order.
        if self.open.is_some() || self.program.is_running() {
            return Step::Forward;
        }
        if self.ride(asked, body) {
            return Step::Reply(Reply::ok().0);
        }
        match asked {
            Asked::File(call) => {
                let context = files::Context {
                    knowledge: &mut self.questions.knowledge,
                    selected: self.program.selected,
                    gauge: self.gauge,
                    stage,
                };
                self.files.attempt(call, body, context)
            }
            _ => self.questions.attempt(asked, body, (&self.program, self.gauge), stage),
        }
    }

    /// Says whether the request is as good as done.
    fn ride(&mut self, asked: &Asked, body: &[u8]) -> bool {
        let (program, knowledge, riders) =
            (&mut self.program, &self.questions.knowledge, &mut self.riders);
        let is_there = |thread| {
            program.is_still()
                && (program.selected == Some(thread)
                    || knowledge.threads().is_some_and(|all| all.contains(&thread)))
        };
        // In non-stop mode these take effect at once.
        let may_wait = !program.is_non_stop() && riders.has_room();
        match (asked, program.selected.filter(|_| may_wait && program.is_still())) {
            (&Asked::IsAlive(thread), _) => return is_there(thread),
            (&Asked::Select(Some(thread)), _) if is_there(thread) => {
                program.selected = Some(thread)
            }
            (Asked::Select(None), Some(_)) => {}
            (Asked::Select(None), None) if may_wait && program.selected.is_none() => {
                riders.push(None, body)
            }
            (Asked::Setting | Asked::NonStop(false), _) if may_wait => riders.push(None, body),
            (&Asked::Insert { point, has_tail }, Some(thread)) => {
                // A plain trap can go wherever there is private memory.
                let is_sure = point.kind == 0
                    && !has_tail
                    && riders.knows_trap(point)
                    && knowledge.has_block(thread.process(), point.address);
                if !(is_sure || riders.has_worked(thread, body)) {
                    return false;
                }
                riders.insert(thread, point, body);
            }
            (&Asked::Remove(point), Some(thread)) => return riders.remove(thread, point, body),
            _ => return false,
        }
        true
    }

    fn fetch(&mut self, fetch: Fetch) {
        let thread = self.program.selected.filter(|_| self.program.is_still());
        // Until the program is known to be still, a rider may be what stops it.
        match thread {
            Some(thread) => self.riders.note_fetch(thread),
            None => self.send_riders(None),
        }
        self.files.send(&mut self.outbox);
        self.fetching += 1;
        self.outbox.to_stub.push(Up::Fetch {
            thread,
            fetch: Fetch { epoch: self.questions.knowledge.epoch(), ..fetch },
        });
    }

    fn forward(&mut self, asked: &Asked, body: &[u8]) {
        let is_alone = self.open.is_none() && !self.program.is_running();
        if is_alone {
            self.files.send(&mut self.outbox);
            self.send_riders(Some(asked));
        }
        match asked {
            Asked::File(call) => self.files.note_forwarded(call),
            &Asked::Remove(point) => self.riders.forget_point(point),
            Asked::Select(_) => self.riders.note_selected(None),
            Asked::Start | Asked::Leave { .. } => {
                self.riders.forget_points();
                self.riders.note_selected(None);
            }
            Asked::Unknown => self.files.doubt_contents(),
            _ => {}
        }
        self.questions.note_forwarded(asked, body);
        self.program.note_request(asked);
        if asked.changes_program() {
            self.begin_epoch();
        }
        let on_stop = self.questions.on_stop(asked, &self.program, self.gauge);
        self.outbox.to_stub.push(Up::Packet { body: Bytes::from(body), on_stop });
        let is_certain = is_alone && *asked != Asked::Unknown && !self.program.is_running();
        self.open = match asked {
            Asked::Leave { has_reply: false } => None,
            Asked::Resume(_) if is_alone && self.program.is_running() => None,
            _ => Some(Open { body: body.to_vec(), is_certain }),
        };
        if *asked == (Asked::Features { is_lldb: false }) && is_alone {
            self.fetch(Forecast::greeting(self.gauge));
        }
    }

    /// `asked` is the request that they go ahead of, if there is one.
    fn send_riders(&mut self, asked: Option<&Asked>) {
        if matches!(asked, Some(Asked::Resume(_))) {
            self.riders.retry_failures();
        }
        // What the request depends on comes last.
        let mut filesystem = self.files.take_filesystem_rider();
        let names_path = matches!(asked, Some(Asked::File(call)) if call.names_path());
        filesystem.take_if(|_| !names_path).inspect(|packet| self.riders.push(None, packet));
        let has_filesystem = filesystem.is_some();
        let packets = self.riders.take(self.program.selected, filesystem);
        let Some(last) = packets.last() else { return };
        let needed = match asked {
            Some(Asked::Resume(_)) => Needed::Stops,
            _ if has_filesystem => Needed::Selection,
            Some(asked) if asked.is_about_selection() && last.starts_with(b"Hg") => {
                Needed::Selection
            }
            _ => Needed::None,
        };
        self.outbox.to_stub.push(Up::Riders { packets, needed });
    }

    fn note_reply(&mut self, reply: &[u8]) {
        let is_certain = self.open.as_ref().is_some_and(|open| open.is_certain);
        // lldb's form of memory may start with any letter.
        let is_memory =
            is_certain && self.open.as_ref().is_some_and(|open| open.body.starts_with(b"x"));
        if is_output(reply) && !is_memory {
            return;
        }
        let open = self.open.take();
        let asked = open.as_ref().map(|open| Asked::of(&open.body));
        let may_be_stop =
            self.program.is_running() || matches!(asked, Some(Asked::Status | Asked::Start));
        if may_be_stop && is_stop(reply) {
            return self.note_stop(reply);
        }
        let Some((open, asked)) = open.as_ref().zip(asked) else {
            return self.program.note_refusal();
        };
        match (asked, self.program.selected) {
            // An unknown packet may have run the program, and have had another thread selected.
            _ if !is_certain && StopFields::of(reply).is_some() => {
                self.program.selected = None;
                self.riders.note_selected(None);
            }
            _ if !is_certain => {}
            (Asked::Select(thread), _) if reply == b"OK" => {
                self.program.selected = thread;
                self.riders.note_selected(thread);
            }
            (Asked::Insert { point, .. }, Some(thread))
                if reply == b"OK" && !self.program.is_non_stop() =>
            {
                self.riders.note_inserted(thread, point, &open.body)
            }
            (Asked::File(call), _) => self.files.note_outcome(&call, reply),
            _ => {}
        }
    }

    fn note_stop(&mut self, reply: &[u8]) {
        self.program.note_stop(reply);
        if !self.program.is_non_stop() {
            self.riders.note_selected(self.program.selected);
        }
        if StopFields::of(reply)
            .map_or(matches!(reply.first(), Some(b'W' | b'X')), |stop| stop.get("exec").is_some())
        {
            self.riders.forget_points();
        }
    }

    fn learn(&mut self, epoch: u64, facts: Vec<Fact>, now: Instant) -> Option<()> {
        self.fetching = self.fetching.checked_sub(1)?;
        for fact in facts {
            self.questions.knowledge.learn(&fact, epoch)?;
            match fact {
                Fact::Reply(reply) => {
                    self.waiting.take()?;
                    self.reply(reply.into_vec(), now);
                }
                Fact::Answer { question, .. }
                    if self.open.is_none() && !self.program.is_running() =>
                {
                    if let Some(thread) = self.program.selected {
                        self.files.note_answer(&question, thread, &self.questions.knowledge);
                    }
                }
                _ => {}
            }
        }
        self.questions.knowledge.threads().inspect(|threads| self.program.note_threads(threads));
        Some(())
    }

    fn note_rider_failure(&mut self, packet: &[u8], reply: &[u8]) {
        self.riders.note_failure(packet);
        let reason = match reply {
            [b'E', b'.', text @ ..] => text.to_vec(),
            [b'E', _, _, b';', text @ ..] => unhex(text).unwrap_or_default(),
            _ => b"the stub refused".to_vec(),
        };
        let what = match (packet.first(), packet.get(1..).and_then(Point::parse)) {
            (Some(b'Z'), Some(point)) => format!("insert the {point}"),
            (Some(b'z'), Some(point)) => format!("remove the {point}"),
            (Some(b'H'), _) => return,
            (Some(b'v'), _) => return self.files.note_filesystem_failure(),
            _ => format!("apply {}", String::from_utf8_lossy(packet)),
        };
        self.outbox.to_user.push(format!("Cannot {what}: {}.", String::from_utf8_lossy(&reason)));
    }

    fn withhold(&mut self, now: Instant) {
        let reply = match (self.open.take(), self.program.resumed_thread()) {
            // Given an error in the middle of a step, gdb would resume again, for ever.
            (None, Some(thread)) => {
                self.outbox
                    .to_user
                    .push("The program was not resumed, and shows as interrupted.".into());
                let stop = format!("T02thread:{thread};").into_bytes();
                self.program.note_stop(&stop);
                stop
            }
            (Some(open), _) if open.body.starts_with(b"vFile") => b"F-1,2".to_vec(),
            _ => b"E01".to_vec(),
        };
        self.program.note_refusal();
        self.reply(reply, now);
    }
}

//! Finding out what the bridge wants to know of the program, and telling it what has changed.

use std::time::Instant;

use ferrule_protocol::encoding::{unescape, unhex};

use super::line::End;
use super::mappings::{History, Mappings};
use super::session::Session;
use crate::bridge::messages::{Down, Fact, Fetch, Form, Need, Question, Scope, Span, Want};
use crate::bridge::mirror::{BLOCK, Key, MAX_VALUE, Mirror};
use crate::bridge::packets::{StopFields, Thread, listed_threads, word};

/// How many requests go to the session at once.
const BATCH: usize = 32;
/// The most that one `m` asks for, so that a batch's replies stay small.
const READ: u32 = 16 << 10;
/// With these, the facts of one fetch fit in a message.
const MAX_EXTRA_BYTES: usize = 512 << 10;
const MAX_FACTS: usize = 8192;
const MAX_LISTED: usize = 4096;

#[derive(Default)]
pub(super) struct Witness {
    mirror: Mirror,
    history: History,
    /// Those of one process, in one epoch.
    mappings: Option<((u64, u32), Mappings)>,
    /// The registers that came with the last stop, by number. They point at code and stacks.
    pointers: Vec<(u64, u64)>,
}

impl Witness {
    pub(super) fn note_stop(&mut self, stop: StopFields) -> Option<Thread> {
        self.pointers = stop.registers().collect();
        stop.thread()
    }

    /// Sends one `Facts`. `thread` is selected before and after.
    pub(super) fn tell(
        &mut self,
        session: &mut Session,
        thread: Option<Thread>,
        fetch: Fetch,
    ) -> Result<(), End> {
        let Fetch { epoch, need, extras, bytes, time } = fetch;
        let mut inquiry = Inquiry {
            witness: self,
            session,
            thread,
            epoch,
            facts: Vec::new(),
            jobs: Vec::new(),
            room: usize::MAX,
            deadline: None,
        };
        if inquiry.select()? {
            need.map_or(Ok(()), |need| inquiry.meet(need))?;
            inquiry.room = MAX_EXTRA_BYTES.min(bytes as usize);
            inquiry.deadline = Instant::now().checked_add(time);
            extras.into_iter().try_for_each(|want| inquiry.pursue(want))?;
            inquiry.run_jobs()?;
        }
        let facts = inquiry.facts;
        session.line.send(&Down::Facts { epoch, facts })
    }
}

/// What one request to the session settles.
enum Job {
    Read(Span),
    Ask(Question),
}

/// One fetch.
struct Inquiry<'a> {
    witness: &'a mut Witness,
    session: &'a mut Session,
    thread: Option<Thread>,
    epoch: u64,
    facts: Vec<Fact>,
    jobs: Vec<Job>,
    /// How many more changed bytes may be told.
    room: usize,
    deadline: Option<Instant>,
}

impl Inquiry<'_> {
    fn select(&mut self) -> Result<bool, End> {
        self.thread.map_or(Ok(true), |thread| Ok(self.session.ask(thread.select())? == b"OK"))
    }

    fn is_spent(&self) -> bool {
        self.room == 0
            || self.facts.len() >= MAX_FACTS
            || self.deadline.is_some_and(|deadline| Instant::now() > deadline)
    }

    fn meet(&mut self, need: Need) -> Result<(), End> {
        match need {
            Need::Answer(question) => {
                self.ask(question)?;
                self.run_jobs()
            }
            Need::Memory { span, packet } => {
                let span = Span::covering(span.address, span.length.into());
                // A read that runs into other memory has the session's own word on where it ends.
                if self.mappings().is_some_and(|(mappings, ..)| mappings.keepable(span) == span) {
                    self.read(span)?;
                    self.run_jobs()?;
                }
                if self.facts.is_empty() {
                    let reply = self.session.ask(packet)?;
                    self.facts.push(Fact::Reply(reply.into()));
                }
                Ok(())
            }
        }
    }

    fn pursue(&mut self, want: Want) -> Result<(), End> {
        if self.is_spent() {
            return Ok(());
        }
        let pointers = || self.witness.pointers.iter().map(|&(_, value)| value).collect::<Vec<_>>();
        match (want, self.thread) {
            (Want::Answer(question), _) => self.guess_answer(question),
            (_, None) => Ok(()),
            (Want::Memory { process, span }, Some(thread)) if process == thread.process() => {
                self.guess_memory(span)
            }
            (Want::Memory { .. }, _) => Ok(()),
            (Want::OfProcess(form, packet), Some(thread)) => self.guess_answer(Question {
                scope: Scope::Process(thread.process()),
                form,
                packet,
            }),
            (Want::StoppedThreadsRegisters, Some(thread)) => {
                self.guess_answer(Question::registers(thread))
            }
            (Want::StoppedThreadsMemory { stack, code }, _) => {
                self.follow(&pointers(), stack, code)
            }
            (Want::Introduction { reach }, Some(thread)) => {
                self.introduce(thread, &pointers(), reach)
            }
            (Want::EveryThreadsRegisters, Some(thread)) => {
                let mut threads = self.neighbours(thread)?.into_iter();
                threads.try_for_each(|thread| self.guess_answer(Question::registers(thread)))
            }
            (Want::EveryThreadsStack { depth }, Some(thread)) => {
                self.follow_every_thread(thread, depth)
            }
        }
    }

    fn introduce(&mut self, thread: Thread, pointers: &[u64], reach: u32) -> Result<(), End> {
        if let Some(pid) = thread.pid {
            self.guess_answer(Question::of_stub(Form::Single, format!("qAttached:{pid:x}")))?;
            self.guess_answer(Question::executable(pid))?;
        }
        let spans = self.mappings().map(|(mappings, ..)| mappings.introduction(pointers, reach));
        spans.into_iter().flatten().try_for_each(|span| self.guess_memory(span))
    }

    fn follow(&mut self, pointers: &[u64], stack: u32, code: u32) -> Result<(), End> {
        pointers.iter().try_for_each(|&value| {
            let span =
                self.mappings().and_then(|(mappings, ..)| mappings.pointed_at(value, stack, code));
            span.map_or(Ok(()), |span| self.guess_memory(span))
        })
    }

    fn follow_every_thread(&mut self, home: Thread, depth: u32) -> Result<(), End> {
        let reads: Vec<Vec<u8>> =
            self.witness.pointers.iter().map(|(number, _)| format!("p{number:x}").into()).collect();
        for threads in self.neighbours(home)?.chunks(BATCH) {
            if self.is_spent() {
                break;
            }
            let each = threads
                .iter()
                .flat_map(|thread| [thread.select()].into_iter().chain(reads.clone()));
            let replies = self.session.ask_all(&each.chain([home.select()]).collect::<Vec<_>>())?;
            if replies.last().is_none_or(|reply| reply != b"OK") {
                self.room = 0;
            }
            let values: Vec<u64> =
                replies.iter().filter_map(|reply| word(&unhex(reply)?)).collect();
            self.follow(&values, depth, 1)?;
        }
        Ok(())
    }

    /// The threads of `home`'s process, from those next to it in the list outward.
    fn neighbours(&mut self, home: Thread) -> Result<Vec<Thread>, End> {
        let question = Question::threads();
        let list = match self.witness.mirror.get(&Key::Answer(question.clone()), self.epoch) {
            Some(list) => list.to_vec(),
            None => self.read_object(&question.packet)?.unwrap_or_default(),
        };
        let mut threads: Vec<_> =
            listed_threads(&list).filter(|thread| thread.pid == home.pid).enumerate().collect();
        let place = threads.iter().position(|&(_, thread)| thread == home).unwrap_or(0);
        threads.sort_by_key(|&(index, _)| index.abs_diff(place));
        Ok(threads.into_iter().map(|(_, thread)| thread).collect())
    }

    fn mappings(&mut self) -> Option<(&Mappings, &mut History, &Mirror)> {
        let (thread, Witness { mappings, history, mirror, .. }) =
            (self.thread?, &mut *self.witness);
        let occasion = (self.epoch, thread.process());
        mappings.take_if(|(of, _)| *of != occasion);
        let (_, mappings) =
            mappings.get_or_insert_with(|| (occasion, Mappings::of(thread.tid as i32, history)));
        Some((mappings, history, mirror))
    }

    fn guess_memory(&mut self, span: Span) -> Result<(), End> {
        let (span, epoch) = (Span::covering(span.address, span.length.into()), self.epoch);
        let Some(process) = self.thread.map(Thread::process) else { return Ok(()) };
        let queued: Vec<Span> = self
            .jobs
            .iter()
            .filter_map(|job| if let Job::Read(span) = job { Some(*span) } else { None })
            .collect();
        let Some((mappings, history, mirror)) = self.mappings() else { return Ok(()) };
        let is_new = |address| {
            mirror.get(&Key::Block { process, address }, epoch).is_none()
                && !queued.iter().any(|span| (span.address..span.end()).contains(&address))
        };
        mappings.harmless(span, history, is_new).into_iter().try_for_each(|span| self.read(span))
    }

    fn guess_answer(&mut self, question: Question) -> Result<(), End> {
        let is_queued =
            self.jobs.iter().any(|job| matches!(job, Job::Ask(queued) if *queued == question));
        let is_told = self.witness.mirror.get(&Key::Answer(question.clone()), self.epoch).is_some();
        if is_queued || is_told || self.is_spent() { Ok(()) } else { self.ask(question) }
    }

    fn read(&mut self, span: Span) -> Result<(), End> {
        (span.address..span.end()).step_by(READ as usize).try_for_each(|address| {
            self.queue(Job::Read(Span { address, length: READ.min((span.end() - address) as u32) }))
        })
    }

    fn ask(&mut self, question: Question) -> Result<(), End> {
        let is_at_home = match question.scope {
            Scope::Stub => true,
            Scope::Process(process) => self.thread.map(Thread::process) == Some(process),
            Scope::Thread(thread) => self.thread == Some(thread),
        };
        let answer = match (question.form, question.scope) {
            (Form::Single, _) if is_at_home => return self.queue(Job::Ask(question)),
            (Form::Single, Scope::Thread(_)) if self.thread.is_some() => {
                return self.queue(Job::Ask(question));
            }
            (Form::Object, _) if is_at_home => self.read_object(&question.packet)?,
            (Form::List, _) if is_at_home => self.read_list(&question.packet)?,
            _ => None,
        };
        if let Some(answer) = answer {
            self.record_answer(question, answer);
        }
        Ok(())
    }

    fn queue(&mut self, job: Job) -> Result<(), End> {
        self.jobs.push(job);
        if self.jobs.len() == BATCH { self.run_jobs() } else { Ok(()) }
    }

    fn run_jobs(&mut self) -> Result<(), End> {
        let jobs = std::mem::take(&mut self.jobs);
        if jobs.is_empty() || self.is_spent() {
            return Ok(());
        }
        let requests: Vec<Vec<Vec<u8>>> = jobs.iter().map(|job| self.requests_for(job)).collect();
        let mut replies = self.session.ask_all(&requests.concat())?.into_iter();
        for (job, requests) in jobs.into_iter().zip(requests) {
            let reply = match &mut replies.by_ref().take(requests.len()).collect::<Vec<_>>()[..] {
                _ if self.room == 0 => break,
                [reply] => std::mem::take(reply),
                [there, reply, back] if there == b"OK" && back == b"OK" => std::mem::take(reply),
                [_, _, back] if back == b"OK" => continue,
                // The process has been killed, and what follows would be about another.
                _ => {
                    self.room = 0;
                    break;
                }
            };
            match job {
                Job::Ask(question) => self.record_answer(question, reply),
                Job::Read(span) => self.record_memory(span, &unhex(&reply).unwrap_or_default()),
            }
        }
        Ok(())
    }

    fn requests_for(&self, job: &Job) -> Vec<Vec<u8>> {
        match (job, self.thread) {
            (Job::Read(Span { address, length }), _) => {
                vec![format!("m{address:x},{length:x}").into()]
            }
            (Job::Ask(Question { scope: Scope::Thread(other), packet, .. }), Some(home))
                if *other != home =>
            {
                vec![other.select(), packet.to_vec(), home.select()]
            }
            (Job::Ask(question), _) => vec![question.packet.to_vec()],
        }
    }

    fn record_memory(&mut self, span: Span, bytes: &[u8]) {
        let length = bytes.len().min(span.length as usize) / BLOCK as usize * BLOCK as usize;
        if let Some(thread) = self.thread.filter(|_| length > 0) {
            let mirror = &mut self.witness.mirror;
            let fact =
                mirror.tell_memory(thread.process(), span.address, &bytes[..length], self.epoch);
            self.record(fact);
        }
    }

    fn record_answer(&mut self, question: Question, answer: Vec<u8>) {
        if answer.len() <= MAX_VALUE.min(self.room.saturating_add(MAX_VALUE / 4)) {
            let fact = self.witness.mirror.tell_answer(question, answer, self.epoch);
            self.record(fact);
        }
    }

    fn record(&mut self, fact: Fact) {
        self.room = self.room.saturating_sub(fact.size());
        self.facts.push(fact);
    }

    /// `None` if it is too large to keep.
    fn read_object(&mut self, prefix: &[u8]) -> Result<Option<Vec<u8>>, End> {
        let mut object = vec![b'l'];
        while object.len() <= MAX_VALUE {
            let range = format!("{:x},{MAX_VALUE:x}", object.len() - 1);
            let reply = self.session.ask([prefix, range.as_bytes()].concat())?;
            let Some((kind @ (b'l' | b'm'), page)) = reply.split_first() else {
                return Ok(Some(reply));
            };
            object.extend(unescape(page).unwrap_or_default());
            if *kind == b'l' || page.is_empty() {
                return Ok(Some(object));
            }
        }
        Ok(None)
    }

    fn read_list(&mut self, first: &[u8]) -> Result<Option<Vec<u8>>, End> {
        let next = [b"qTs", first.get(3..).unwrap_or_default()].concat();
        let mut replies = vec![self.session.ask(first)?];
        while replies.last().is_some_and(|reply| !matches!(reply[..], [] | [b'l'] | [b'E', ..])) {
            if replies.len() == MAX_LISTED {
                return Ok(None);
            }
            replies.push(self.session.ask(&next)?);
        }
        Ok(Some(replies.join(&b'#')))
    }
}

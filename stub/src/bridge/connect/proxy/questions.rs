//! The requests that only read: each is answered from what is known, or turned into a fetch.

use std::time::Duration;

use super::forecast::{BULK, Forecast};
use super::knowledge::{Encoding, Knowledge, MAX_REPLY};
use super::program::Program;
use super::request::{Asked, Level};
use super::{Stage, Step};
use crate::bridge::channel::Gauge;
use crate::bridge::messages::{Bytes, Fetch, Form, Need, Question, Scope};

/// Over a link that is as good as local, fetching more pays only for a client that goes on asking.
const NEAR_MISSES: u32 = 4;
/// gdb notices Ctrl-C only between replies, so a long read is answered in parts of about this long.
const PART: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Questions {
    pub(super) knowledge: Knowledge,
    is_lldb: bool,
    has_bare_reads: bool,
    /// In this epoch.
    misses: u32,
}

/// The program's state and the link's.
type Setting<'a> = (&'a Program, Gauge);

impl Questions {
    pub(super) fn begin_epoch(&mut self) {
        self.knowledge.begin_epoch();
        self.misses = 0;
    }

    pub(super) fn note_forwarded(&mut self, asked: &Asked, body: &[u8]) {
        self.knowledge.end_reading();
        self.misses = self
            .misses
            .saturating_add(u32::from(matches!(asked, Asked::Memory { .. } | Asked::Question(_))));
        self.has_bare_reads |= self.is_lldb && body == b"x0,0";
        if let Asked::Features { is_lldb } = *asked {
            (self.is_lldb, self.has_bare_reads) = (is_lldb, false);
        }
    }

    /// What the stub should bring along if it answers this request with a stop.
    pub(super) fn on_stop(
        &mut self,
        asked: &Asked,
        program: &Program,
        gauge: Gauge,
    ) -> Option<Fetch> {
        let forecast = &mut self.knowledge.forecast;
        let fetch = match asked {
            _ if program.is_non_stop() || gauge.is_near() => return None,
            Asked::Status | Asked::Start if !self.is_lldb => forecast.first_stop(gauge),
            Asked::Resume(_) => forecast.next_stop(gauge),
            _ => return None,
        };
        Some(Fetch { epoch: self.knowledge.epoch(), ..fetch })
    }

    pub(super) fn attempt(
        &mut self,
        asked: &Asked,
        body: &[u8],
        setting: Setting,
        stage: Stage,
    ) -> Step {
        let (program, gauge) = setting;
        let question = |level, form, packet: &[u8]| {
            Some(Question { scope: program.scope(level)?, form, packet: Bytes::from(packet) })
        };
        let (answer, question) = match *asked {
            Asked::Memory { address, length, is_binary } => {
                return self.memory((address, length, is_binary), body, setting, stage);
            }
            Asked::Object { level, prefix, offset, length } => {
                return self.object(
                    question(level, Form::Object, prefix),
                    prefix,
                    (offset, length),
                    setting,
                    stage,
                );
            }
            Asked::ListNext => {
                return self.knowledge.next_listed().map_or(Step::Forward, Step::Reply);
            }
            Asked::ListFirst => {
                let Some(question) = question(Level::Stub, Form::List, body) else {
                    return Step::Forward;
                };
                (self.knowledge.first_listed(&question), question)
            }
            Asked::Question(level) => {
                let Some(question) = question(level, Form::Single, body) else {
                    return Step::Forward;
                };
                (self.knowledge.answer(&question), question)
            }
            // The list says which threads are there, for this request and for those that follow.
            Asked::IsAlive(_) | Asked::Select(Some(_))
                if program.is_still() && self.knowledge.threads().is_none() && !gauge.is_near() =>
            {
                (None, Question::threads())
            }
            _ => return Step::Forward,
        };
        match answer {
            // The stub has a name to ask for, and must know that it has asked.
            Some(answer) if answer.starts_with(b"qSymbol:") => Step::Forward,
            Some(answer) => Step::Reply(answer),
            None if gauge.is_near() && self.misses < NEAR_MISSES => Step::Forward,
            None => self.fetch_answer(question, gauge, stage),
        }
    }

    fn fetch_answer(&mut self, question: Question, gauge: Gauge, stage: Stage) -> Step {
        if let Some(step) = stage.instead_of_fetching() {
            return step;
        }
        let thread = match question.scope {
            Scope::Thread(thread) if question.packet == b"g" => Some(thread),
            _ => None,
        };
        let fetch = self.knowledge.forecast.after_question(gauge, thread);
        Step::Fetch(Fetch { need: Some(Need::Answer(question)), ..fetch })
    }

    fn object(
        &mut self,
        question: Option<Question>,
        prefix: &[u8],
        (offset, length): (u64, u64),
        (program, gauge): Setting,
        stage: Stage,
    ) -> Step {
        // gdb reads a siginfo from any offset.
        let goes_on = offset > 0 && !prefix.starts_with(b"qXfer:siginfo");
        if goes_on {
            return self
                .knowledge
                .next_page(prefix, offset, length)
                .map_or(Step::Forward, Step::Reply);
        }
        let is_description = prefix.starts_with(b"qXfer:features");
        // In non-stop mode, a fresh list of threads is how the bridge learns that none is running.
        let must_be_fresh =
            is_description || (prefix == &Question::threads().packet[..] && !program.is_still());
        let Some(question) =
            question.or_else(|| must_be_fresh.then(|| Question::of_stub(Form::Object, prefix)))
        else {
            return Step::Forward;
        };
        if must_be_fresh && stage == Stage::Behind {
            return Step::Wait;
        }
        if must_be_fresh && stage == Stage::Unfetched {
            // Once the description has been read, the stub may answer `g` with more registers.
            self.begin_epoch();
            let fetch = if is_description { Forecast::greeting(gauge) } else { Fetch::default() };
            return Step::Fetch(Fetch { need: Some(Need::Answer(question)), ..fetch });
        }
        match self.knowledge.first_page(&question, offset, length) {
            Some(page) => Step::Reply(page),
            None => self.fetch_answer(question, gauge, stage),
        }
    }

    fn memory(
        &mut self,
        (address, length, is_binary): (u64, u64, bool),
        body: &[u8],
        (program, gauge): Setting,
        stage: Stage,
    ) -> Step {
        let Some(process) = program.still_process().filter(|_| length > 0) else {
            return Step::Forward;
        };
        let encoding = match is_binary {
            true if self.has_bare_reads => Encoding::Bare,
            true => Encoding::Binary,
            false => Encoding::Hex,
        };
        let length = length.min(gauge.bytes_in(PART).clamp(BULK, MAX_REPLY as u64));
        let missed = match self.knowledge.memory(process, address, length) {
            Ok(bytes) => return Step::Reply(encoding.reply(&bytes)),
            Err(missed) => missed,
        };
        if let Some(step) = stage.instead_of_fetching() {
            return step;
        }
        if missed.length == 0 || (gauge.is_near() && (self.misses < NEAR_MISSES || length > BULK)) {
            return Step::Forward;
        }
        let other = program.selected.filter(|_| program.selected != program.stopped_thread);
        let fetch = self.knowledge.plan_read(gauge, process, missed, other);
        Step::Fetch(Fetch {
            need: Some(Need::Memory { span: missed, packet: Bytes::from(body) }),
            ..fetch
        })
    }
}

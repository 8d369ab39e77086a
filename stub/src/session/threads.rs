//! Choosing, listing and describing threads.

use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::Threads;
use ferrule_protocol::{ThreadId, ThreadPattern};

use super::{Failure, Outcome, Session};
use crate::inferior::{Pid, ThreadOptions, Tid};

/// The most that one id and its comma take.
const ID_LENGTH: usize = "p7fffffff.7fffffff,".len();

pub(super) fn thread_id(pid: Pid, tid: Tid) -> ThreadId {
    ThreadId { pid: pid.0, tid: tid.0 }
}

impl Session<'_> {
    /// The live threads that match, each process's leader first.
    pub(super) fn matching_threads(&self, pattern: ThreadPattern) -> Vec<ThreadId> {
        let engine = &self.stub.engine;
        if pattern.tid.is_some() {
            return self.find_thread(pattern).into_iter().collect();
        }
        let processes =
            engine.processes().filter(|pid| pattern.pid.is_none_or(|wanted| wanted == pid.0));
        processes
            .flat_map(|pid| engine.threads_of(pid).map(move |tid| thread_id(pid, tid)))
            .collect()
    }

    /// One live thread that matches: the selected one if it does.
    pub(super) fn find_thread(&self, pattern: ThreadPattern) -> Option<ThreadId> {
        let engine = &self.stub.engine;
        let live = |tid: i32| {
            Some(thread_id(engine.process_of(Tid(tid))?, Tid(tid)))
                .filter(|&id| pattern.matches(id))
        };
        if let Some(tid) = pattern.tid {
            return live(tid);
        }
        let mut firsts = engine.processes().filter_map(|pid| engine.threads_of(pid).next());
        self.client
            .selected
            .and_then(|selected| live(selected.tid))
            .or_else(|| firsts.find_map(|tid| live(tid.0)))
    }

    pub(super) fn threads(&mut self, request: Threads) -> Outcome {
        let multiprocess = self.client.features.multiprocess;
        let disabled = self.stub.config.disabled_packets;
        match request {
            Threads::Select(pattern) => match self.find_thread(pattern) {
                None if pattern != ThreadPattern::default() => return Err(Failure::NoThread),
                found => self.client.selected = found,
            },
            Threads::SelectForResume(pattern) => {
                pattern
                    .tid
                    .map(|_| self.find_thread(pattern).ok_or(Failure::NoThread))
                    .transpose()?;
                self.client.to_resume = pattern;
            }
            Threads::IsAlive(pattern) => _ = self.find_thread(pattern).ok_or(Failure::NoThread)?,
            Threads::Current if disabled.qc => return Ok(Reply::unsupported()),
            Threads::Current => {
                let thread =
                    self.find_thread(ThreadPattern::default()).ok_or(Failure::NoProcess)?;
                return Ok(Reply::text(format!("QC{}", thread.encode(multiprocess))));
            }
            Threads::ListFirst | Threads::ListNext if disabled.qf_thread_info => {
                return Ok(Reply::unsupported());
            }
            Threads::ListFirst => {
                let threads = self.matching_threads(ThreadPattern::default());
                let ids: Vec<String> =
                    threads.iter().map(|thread| thread.encode(multiprocess)).collect();
                let pieces = ids.chunks(self.wire.packet_size() / ID_LENGTH);
                self.client.listing =
                    pieces.map(|ids| Reply::text(format!("m{}", ids.join(",")))).collect();
                return Ok(self.next_listed());
            }
            Threads::ListNext => return Ok(self.next_listed()),
            Threads::Events(wanted) => self.stub.engine.interest.threads = wanted,
            Threads::Options(settings) => self.set_thread_options(&settings)?,
            Threads::LocalAddress { thread, offset, link_map } => {
                let thread = self.find_thread(thread).ok_or(Failure::NoThread)?;
                let address =
                    self.stub.engine.thread(Tid(thread.tid)).thread_local(link_map, offset)?;
                return Ok(Reply::text(format!("{address:x}")));
            }
        }
        Ok(Reply::ok())
    }

    /// The next piece of the list that the client is fetching, or its end.
    pub(super) fn next_listed(&mut self) -> Reply {
        self.client.listing.pop_front().unwrap_or_else(|| Reply::text("l"))
    }

    fn set_thread_options(&mut self, settings: &[(u32, ThreadPattern)]) -> Outcome<()> {
        if settings
            .iter()
            .any(|(bits, _)| bits & !(Threads::OPTION_CLONE | Threads::OPTION_EXIT) != 0)
        {
            return Err(Failure::Refused("unknown thread options"));
        }
        for &(bits, pattern) in settings {
            let options = ThreadOptions {
                clones: bits & Threads::OPTION_CLONE != 0,
                exit: bits & Threads::OPTION_EXIT != 0,
            };
            for thread in self.matching_threads(pattern) {
                self.stub.engine.set_thread_options(Tid(thread.tid), options)?;
            }
        }
        Ok(())
    }
}

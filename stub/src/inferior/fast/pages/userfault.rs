//! Closing pages to writes with userfaultfd. A writer just waits, be it the program, the kernel or
//! another process, and the mappings keep their shape and protection.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use nix::errno::Errno;

use super::{grant, touches};
use crate::host::maps::Mapping;
use crate::host::process::Status;
use crate::inferior::fast::Scene;
use crate::inferior::space::{Memory, overlap, page_size};
use crate::inferior::tracee::{Activity, Crew, PATIENCE, Syscall, Thread};
use crate::inferior::{Error, Result, Tid};
use crate::sys::doorbell;
use crate::sys::userfault::{Descriptor, Message};

/// How long a thread gets to fall asleep, once it has told of what it waits for.
const DROWSINESS: Duration = Duration::from_millis(20);

pub(super) enum News {
    /// A write waits. The writer is `None` unless it is one of the traced threads.
    Fault(Option<Tid>, u64),
    /// Watched pages are losing their protection in this thread's call. It stops when that returns.
    Remapping(Option<Tid>),
}

pub(super) struct Userfault {
    descriptor: Descriptor,
    /// The watched pages that are mapped.
    parts: Vec<Range<u64>>,
    news: VecDeque<News>,
    /// The threads by their numbers in their own PID namespace.
    local_ids: HashMap<i32, Tid>,
}

impl Userfault {
    pub(super) fn new(scene: &mut Scene) -> Result<Self> {
        let descriptor = Descriptor::new(grant::obtain(scene)?);
        let descriptor = descriptor
            .map_err(|_| Error::Refused("this kernel's userfaultfd cannot protect pages"))?;
        doorbell::wire(&descriptor)?;
        Ok(Self { descriptor, parts: Vec::new(), news: VecDeque::new(), local_ids: HashMap::new() })
    }

    /// Prepares to close `pages`, which must be open.
    pub(super) fn plan(
        &mut self,
        memory: &Memory,
        mappings: &[Mapping],
        pages: &[Range<u64>],
    ) -> Result<()> {
        self.parts.clear();
        for mapping in mappings.iter().filter(|mapping| touches(pages, &mapping.range)) {
            // Registering only a part would split the mapping.
            self.descriptor.register(&mapping.range).map_err(|errno| match errno {
                Errno::EBUSY => Error::Refused("the program has a userfaultfd of its own there"),
                _ => Error::Refused("userfaultfd does not serve that kind of memory"),
            })?;
            self.parts.extend(pages.iter().filter_map(|pages| overlap(pages, &mapping.range)));
        }
        // Only a page that is present can be protected, and reading makes it so.
        for page in self.parts.iter().flat_map(|part| part.clone().step_by(page_size() as usize)) {
            memory.read_raw(page, &mut [0]);
        }
        Ok(())
    }

    /// Fails if a part is no longer what was planned for. The other parts are still done.
    pub(super) fn set_closed(
        &mut self,
        crew: &mut Crew,
        memory: &Memory,
        closed: bool,
    ) -> Result<()> {
        let (deadline, mut outcome) = (Instant::now() + PATIENCE, Ok(()));
        for part in self.parts.clone() {
            let mut attempt = self.descriptor.protect(&part, closed);
            while attempt == Err(Errno::EAGAIN) && Instant::now() < deadline {
                self.listen(crew, memory);
                std::thread::yield_now();
                attempt = self.descriptor.protect(&part, closed);
            }
            outcome = outcome.and(attempt);
        }
        outcome.map_err(Error::System)
    }

    pub(super) fn next_news(&mut self, crew: &mut Crew, memory: &Memory) -> Option<News> {
        self.listen(crew, memory);
        self.news.pop_front()
    }

    fn listen(&mut self, crew: &mut Crew, memory: &Memory) {
        loop {
            // The message does not name the thread, and reading it lets the thread go on.
            if self.descriptor.is_losing_pages() {
                self.catch_remappers(crew, memory);
            }
            let news = match self.descriptor.receive() {
                None => return,
                Some(Message::Fault { address, tid }) => {
                    News::Fault(self.thread_of(crew, tid), address)
                }
                Some(Message::Lost(range)) if touches(&self.parts, &range) => News::Remapping(None),
                Some(Message::Lost(_)) => continue,
            };
            self.news.push_back(news);
        }
    }

    /// Asks the threads that are taking watched pages away to stop.
    fn catch_remappers(&mut self, crew: &mut Crew, memory: &Memory) {
        let deadline = Instant::now() + DROWSINESS;
        let running: Vec<Tid> =
            crew.threads().filter(|it| it.is_running()).map(Thread::tid).collect();
        let mut found = false;
        while !found && Instant::now() < deadline && self.descriptor.is_losing_pages() {
            for &tid in &running {
                let Some(Activity::Asleep(call, _)) = Activity::of(tid) else { continue };
                let Some(taken) = pages_taken_by(call.name(memory), call) else { continue };
                found = true;
                if touches(&self.parts, &taken) {
                    crew.thread(tid).into_iter().for_each(Thread::request_stop);
                    self.news.push_back(News::Remapping(Some(tid)));
                }
            }
            std::thread::yield_now();
        }
    }

    fn thread_of(&mut self, crew: &mut Crew, local_id: i32) -> Option<Tid> {
        if self.local_ids.get(&local_id).is_none_or(|&tid| crew.thread(tid).is_err()) {
            self.local_ids.retain(|_, &mut tid| crew.thread(tid).is_ok());
            let known: HashSet<Tid> = self.local_ids.values().copied().collect();
            for tid in crew.threads().map(Thread::tid).filter(|tid| !known.contains(tid)) {
                let innermost = Status::of(tid.0).numbers("NSpid").last().map(|&id| id as i32);
                self.local_ids.insert(innermost.unwrap_or(tid.0), tid);
            }
        }
        self.local_ids.get(&local_id).copied()
    }
}

/// Whether a userfaultfd could protect `pages`. It cannot a file's, such as a program's `.data`.
pub(super) fn may_serve(mappings: &[Mapping], pages: &[Range<u64>]) -> bool {
    let is_files = |mapping: &Mapping| mapping.inode != 0 && mapping.permissions.ends_with('p');
    !mappings.iter().any(|mapping| is_files(mapping) && touches(pages, &mapping.range))
}

/// What a thread is doing, once it has fallen asleep for the fault that it told of.
pub(super) fn activity_in_fault(tid: Tid) -> Option<Activity> {
    let deadline = Instant::now() + DROWSINESS;
    loop {
        match Activity::of(tid) {
            Some(Activity::Running) if Instant::now() < deadline => std::thread::yield_now(),
            activity => return activity,
        }
    }
}

fn pages_taken_by(
    name: &str,
    Syscall { arguments: [start, length, ..], .. }: Syscall,
) -> Option<Range<u64>> {
    match name {
        "munmap" | "madvise" | "mremap" | "mmap" => Some(start..start.saturating_add(length)),
        "brk" | "shmdt" | "shmat" => Some(start..u64::MAX),
        "process_madvise" => Some(0..u64::MAX),
        _ => None,
    }
}

//! What the bridge has seen of the program's state, which says whether anything may be kept.

use std::collections::HashSet;

use ferrule_protocol::ThreadPattern;

use super::request::{Asked, Level};
use crate::bridge::messages::Scope;
use crate::bridge::packets::{StopFields, Thread};

#[derive(Default)]
pub(super) struct Program {
    mode: Mode,
    /// The thread that the client has selected, if it is known to be there.
    pub(super) selected: Option<Thread>,
    /// The thread of the last all-stop reply.
    pub(super) stopped_thread: Option<Thread>,
    /// A trace frame stands in for the program.
    is_in_frame: bool,
    /// A child that nobody stops may be running in these processes' memory.
    vfork_parents: HashSet<u32>,
}

#[derive(Default)]
enum Mode {
    /// All-stop, but a process may be running that was left to itself.
    #[default]
    Unsettled,
    Stopped,
    /// With the threads that were named first.
    Running(ThreadPattern),
    NonStop {
        stopped: HashSet<u32>,
        are_all_stopped: bool,
    },
}

impl Program {
    /// An all-stop resume has not been answered yet.
    pub(super) fn is_running(&self) -> bool {
        matches!(self.mode, Mode::Running(_))
    }

    pub(super) fn is_non_stop(&self) -> bool {
        matches!(self.mode, Mode::NonStop { .. })
    }

    /// Nothing runs until the client says so.
    pub(super) fn is_still(&self) -> bool {
        matches!(self.mode, Mode::Stopped | Mode::NonStop { are_all_stopped: true, .. })
            && !self.is_in_frame
    }

    /// `None` if an answer at that level may not be kept now.
    pub(super) fn scope(&self, level: Level) -> Option<Scope> {
        if level == Level::Stub {
            let is_greeting = matches!(self.mode, Mode::Unsettled) && !self.is_in_frame;
            return (self.is_still() || is_greeting).then_some(Scope::Stub);
        }
        let thread = self.selected.filter(|_| self.is_still())?;
        Some(if level == Level::Thread {
            Scope::Thread(thread)
        } else {
            Scope::Process(thread.process())
        })
    }

    /// The selected process, if its memory may be kept.
    pub(super) fn still_process(&self) -> Option<u32> {
        let process = self.selected.filter(|_| self.is_still())?.process();
        let is_shared = self
            .selected?
            .pid
            .map_or(!self.vfork_parents.is_empty(), |pid| self.vfork_parents.contains(&pid));
        (!is_shared).then_some(process)
    }

    /// A packet is on its way to the stub.
    pub(super) fn note_request(&mut self, asked: &Asked) {
        match (asked, &mut self.mode) {
            (Asked::Resume(threads), Mode::NonStop { stopped, are_all_stopped }) => {
                stopped.retain(|tid| {
                    !threads
                        .iter()
                        .any(|going| going.tid.is_none_or(|going| going.cast_unsigned() == *tid))
                });
                *are_all_stopped &= threads.is_empty();
            }
            (Asked::Resume(threads), mode) => {
                *mode = Mode::Running(threads.first().copied().unwrap_or_default())
            }
            (Asked::Start | Asked::Leave { .. }, Mode::NonStop { stopped, are_all_stopped }) => {
                stopped.clear();
                (*are_all_stopped, self.selected) = (false, None);
            }
            (Asked::Leave { .. }, mode @ Mode::Stopped) => {
                (*mode, self.selected) = (Mode::Unsettled, None)
            }
            (Asked::Start | Asked::Leave { .. } | Asked::Select(_), _) => self.selected = None,
            (Asked::NonStop(true), Mode::Unsettled | Mode::Stopped | Mode::Running(_)) => {
                self.mode = Mode::NonStop { stopped: HashSet::new(), are_all_stopped: false }
            }
            (Asked::NonStop(false), Mode::NonStop { .. } | Mode::Running(_)) => {
                self.mode = Mode::Unsettled
            }
            (&Asked::Frame(is_chosen), _) => self.is_in_frame = is_chosen,
            _ => {}
        }
    }

    /// A resume was refused, so nothing ran.
    pub(super) fn note_refusal(&mut self) {
        if self.is_running() {
            self.mode = Mode::Stopped;
        }
    }

    /// One of the threads that the client believes to be running.
    pub(super) fn resumed_thread(&self) -> Option<Thread> {
        let Mode::Running(ThreadPattern { pid, tid }) = self.mode else { return None };
        let (pid, tid) = (pid.map(i32::cast_unsigned), tid.map(i32::cast_unsigned));
        let known = self.stopped_thread.filter(|thread| pid.is_none() || thread.pid == pid);
        tid.map(|tid| Thread { pid, tid }).or(known).or(pid.map(|tid| Thread { pid, tid }))
    }

    /// A stop reply or a notification's.
    pub(super) fn note_stop(&mut self, reply: &[u8]) {
        let stop = StopFields::of(reply);
        let thread = stop.and_then(StopFields::thread);
        if let Some((stop, thread)) = stop.zip(thread) {
            if stop.get("vfork").is_some() {
                self.vfork_parents.insert(thread.process());
            } else if stop.get("vforkdone").is_some() {
                self.vfork_parents.remove(&thread.process());
            }
        }
        match &mut self.mode {
            Mode::NonStop { stopped, are_all_stopped } => {
                stopped.extend(thread.map(|thread| thread.tid));
                *are_all_stopped = false;
            }
            mode => (*mode, self.selected, self.stopped_thread) = (Mode::Stopped, thread, thread),
        }
    }

    /// A list that was made since the last resume and the last stop.
    pub(super) fn note_threads(&mut self, threads: &HashSet<Thread>) {
        if let Mode::NonStop { stopped, are_all_stopped } = &mut self.mode {
            let listed: HashSet<u32> = threads.iter().map(|thread| thread.tid).collect();
            stopped.retain(|tid| listed.contains(tid));
            *are_all_stopped = stopped.len() == listed.len();
        }
        self.selected.take_if(|selected| !threads.contains(selected));
    }
}

/// Whether a reply to a request that can draw a stop is one.
pub(super) fn is_stop(reply: &[u8]) -> bool {
    let has_code = reply.get(1..3).is_some_and(|code| code.iter().all(u8::is_ascii_hexdigit));
    reply == b"N" || (has_code && b"TSWXw".contains(&reply[0]))
}

//! Threads, by name and by ID.

use std::fs;

use crate::monitor::Thread;
use crate::monitor::context::Context;
use crate::monitor::language::completion::Tracker;
use crate::monitor::language::text::{decode, printable};

pub fn task_file(thread: Thread, name: &str) -> String {
    let bytes = fs::read(format!("/proc/{}/task/{}/{name}", thread.pid, thread.tid));
    decode(bytes.unwrap_or_default().trim_ascii_end())
}

pub fn thread_name(thread: Thread) -> String {
    printable(&task_file(thread, "comm"))
}

pub fn offer_threads(context: &Context, tracker: &mut Tracker, word: &str) {
    tracker.offer(word, context.target.threads().iter().map(|thread| thread.tid.to_string()));
}

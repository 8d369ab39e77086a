//! Threads, by name and by ID.

use crate::monitor::Thread;
use crate::monitor::context::Context;
use crate::monitor::language::completion::Tracker;
use crate::monitor::language::text::{decode, printable};

pub fn thread_name(context: &mut Context, thread: Thread) -> String {
    printable(&decode(&context.target.thread_name(thread)))
}

pub fn offer_threads(context: &Context, tracker: &mut Tracker, word: &str) {
    tracker.offer(word, context.target.threads().iter().map(|thread| thread.tid.to_string()));
}

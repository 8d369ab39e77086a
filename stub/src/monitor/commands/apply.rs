//! `thread apply` and `frame apply`.

use anyhow::{Context as _, Result, bail, ensure};

use super::help::only_subcommands;
use crate::monitor::Thread;
use crate::monitor::context::{Context, Interrupted};
use crate::monitor::inspect::frames::{describe_frame, unwind};
use crate::monitor::inspect::threads::{offer_threads, thread_name};
use crate::monitor::language::arguments::{first_word, take_flag, take_option};
use crate::monitor::language::completion::{Completer, Tracker, complete_option};
use crate::monitor::language::numbers::{NumberList, is_number, value};
use crate::monitor::language::registry::{Builtin, Class};

const FLAGS: [&str; 3] = ["-c", "-q", "-s"];
const ALL_THREADS_OPTIONS: [&str; 4] = ["-ascending", "-c", "-q", "-s"];

pub fn commands() -> Vec<Builtin> {
    vec![
        Builtin {
            name: "thread",
            class: Some(Class::Running),
            run: |context, text| only_subcommands(context, "thread", text),
            completer: Completer::None,
            doc: "Run commands in other threads than the client's current one.
Examples:
  thread apply all backtrace",
        },
        Builtin {
            name: "thread apply",
            class: None,
            run: listed_threads,
            completer: Completer::Callback(complete_listed_threads),
            doc: "Run a command in each of the listed threads.
Usage: thread apply ID... [-q] [-c | -s] COMMAND
An ID is a Linux thread ID as \"info threads\" prints it, a range LOW-HIGH, or a $variable.
  -q   print no header for each thread
  -c   print an error and continue; without this, the first error ends the run
  -s   silently skip errors and empty output
Examples:
  thread apply 1-4194304 -q backtrace 1",
        },
        Builtin {
            name: "thread apply all",
            class: None,
            run: all_threads,
            completer: Completer::Callback(|context, tracker, text| {
                complete_flags(context, tracker, text, &ALL_THREADS_OPTIONS)
            }),
            doc: "Run a command in every thread, highest ID first.
Usage: thread apply all [-ascending] [-q] [-c | -s] COMMAND
The flags are those of \"thread apply\".
Examples:
  thread apply all -ascending -c backtrace",
        },
        Builtin {
            name: "frame",
            class: Some(Class::Stack),
            run: |context, text| only_subcommands(context, "frame", text),
            completer: Completer::None,
            doc: "Run commands in the frames of the stub's backtrace.
Examples:
  frame apply all addr $pc",
        },
        Builtin {
            name: "frame apply",
            class: None,
            run: |context, text| {
                let (count, rest) = first_word(text);
                ensure!(is_number(count), "Usage: frame apply all|COUNT [-q] [-c | -s] COMMAND");
                frames(context, Some(value(count, &context.monitor.variables)?), rest)
            },
            completer: Completer::Callback(|context, tracker, text| match first_word(text) {
                (count, rest) if count != text => complete_flags(context, tracker, rest, &FLAGS),
                _ => Ok(()),
            }),
            doc:
                "Run a command in the innermost COUNT frames, or the outermost if COUNT is negative.
Usage: frame apply COUNT [-q] [-c | -s] COMMAND
The frame decides what \"registers\", \"disassemble\", $pc and $sp mean.
The flags are those of \"thread apply\".
Examples:
  frame apply 2 registers",
        },
        Builtin {
            name: "frame apply all",
            class: None,
            run: |context, text| frames(context, None, text),
            completer: Completer::Callback(|context, tracker, text| {
                complete_flags(context, tracker, text, &FLAGS)
            }),
            doc: "Run a command in every frame.
Usage: frame apply all [-q] [-c | -s] COMMAND
Examples:
  frame apply all -q addr $sp",
        },
    ]
}

#[derive(Default)]
struct Application<'a> {
    line: &'a str,
    is_quiet: bool,
    continues: bool,
    is_silent: bool,
    is_ascending: bool,
}

impl<'a> Application<'a> {
    fn parse(command: &str, mut text: &'a str, options: &[&str]) -> Result<Application<'a>> {
        let mut parsed = Application::default();
        loop {
            let flag = match take_flag(&mut text, "qcs") {
                Some(1) => &mut parsed.is_quiet,
                Some(2) => &mut parsed.continues,
                Some(_) => &mut parsed.is_silent,
                None if take_option(&mut text, options)?.is_some() => &mut parsed.is_ascending,
                None => break,
            };
            *flag = true;
        }
        ensure!(
            !(parsed.continues && parsed.is_silent),
            "{command}: -c and -s are mutually exclusive."
        );
        ensure!(!text.is_empty(), "{command}: the command to run is missing.");
        Ok(Application { line: text, ..parsed })
    }

    fn run(&self, context: &mut Context, header: &str) -> Result<()> {
        let say_header =
            |context: &mut Context| if self.is_quiet { Ok(()) } else { context.say(header) };
        let result = if self.is_silent {
            let (output, result) = context.capture(|context| context.execute(self.line));
            if result.is_ok() && !output.is_empty() {
                say_header(context)?;
                context.write(&output)?;
            }
            result
        } else {
            say_header(context)?;
            context.execute(self.line)
        };
        match result {
            Err(error) if error.is::<Interrupted>() => Err(error),
            Err(error) if self.continues => context.say(format!("{error:#}")),
            Err(_) if self.is_silent => Ok(()),
            other => other,
        }
    }

    fn in_thread(&self, context: &mut Context, thread: Thread) -> Result<()> {
        let header = format!("\nThread {} \"{}\":", thread.tid, thread_name(context, thread));
        let outer = (context.thread.replace(thread), context.frame.take());
        let result = self.run(context, &header);
        (context.thread, context.frame) = outer;
        result
    }
}

fn all_threads(context: &mut Context, text: &str) -> Result<()> {
    let application = Application::parse("thread apply all", text, &ALL_THREADS_OPTIONS)?;
    let mut threads = context.target.threads();
    ensure!(!threads.is_empty(), "No program is being debugged.");
    threads.sort_unstable_by_key(
        |thread| if application.is_ascending { thread.tid } else { -thread.tid },
    );
    threads.into_iter().try_for_each(|thread| application.in_thread(context, thread))
}

fn listed_threads(context: &mut Context, mut text: &str) -> Result<()> {
    let list =
        NumberList::take(&mut text, &context.monitor.variables).context("Invalid thread ID")?;
    if list.0.is_empty() {
        bail!("Usage: thread apply all|ID... [-q] [-c | -s] COMMAND");
    }
    let application = Application::parse("thread apply", text, &FLAGS)?;
    let mut threads = context.target.threads();
    threads.sort_unstable_by_key(|thread| thread.tid);
    for range in list.0 {
        let index_of = |id: i64| threads.partition_point(|thread| i64::from(thread.tid) < id);
        let (low, high) = range.into_inner();
        let listed = &threads[index_of(low)..index_of(high.saturating_add(1))];
        if listed.is_empty() && !application.is_silent {
            let ids = if low == high { low.to_string() } else { format!("{low}-{high}") };
            context.say(format!("warning: thread {ids} was not found."))?;
        }
        listed.iter().try_for_each(|&thread| application.in_thread(context, thread))?;
    }
    Ok(())
}

fn frames(context: &mut Context, count: Option<i64>, text: &str) -> Result<()> {
    let application = Application::parse("frame apply", text, &FLAGS)?;
    for (number, call) in unwind(context, count)?.frames {
        let header = describe_frame(number, &call);
        let outer = context.frame.replace(call.frame);
        let result = application.run(context, &header);
        context.frame = outer;
        result?;
    }
    Ok(())
}

fn complete_flags(
    context: &mut Context,
    tracker: &mut Tracker,
    mut text: &str,
    options: &[&str],
) -> Result<()> {
    while !complete_option(tracker, text, options) {
        if take_option(&mut text, options)?.is_none() {
            return Completer::Line.run(context, tracker, text);
        }
    }
    Ok(())
}

fn complete_listed_threads(context: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    let mut rest = text;
    while let (word, after) = first_word(rest)
        && is_number(word)
        && word != rest
    {
        rest = after;
    }
    if is_number(rest) || text.is_empty() {
        offer_threads(context, tracker, rest);
    } else if rest != text {
        complete_flags(context, tracker, rest, &FLAGS)?;
    }
    Ok(())
}

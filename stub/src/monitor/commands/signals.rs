//! `handle`.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::Signal;

use crate::monitor::Handling;
use crate::monitor::context::Context;
use crate::monitor::language::arguments::{choose, last_word, split};
use crate::monitor::language::completion::{Completer, Tracker};
use crate::monitor::language::registry::{Builtin, Class};
use crate::monitor::language::table::print_table;
use crate::sys::signal_text::describe_signal;

const SIGNALS: RangeInclusive<i32> = 1..=64;
/// The debugger's own, which `all` leaves alone.
const RESERVED: [i32; 2] = [Signal::SIGINT as i32, Signal::SIGTRAP as i32];
const KEYWORDS: [&str; 10] = [
    "all", "default", "ignore", "noignore", "nopass", "noprint", "nostop", "pass", "print", "stop",
];

pub fn commands() -> Vec<Builtin> {
    vec![Builtin {
        name: "handle",
        class: Some(Class::Running),
        run: handle,
        completer: Completer::Callback(complete),
        doc: "Say what the stub does with signals, whatever the client has asked for.
Usage: handle SIGNAL... [ACTION]...
A SIGNAL is a name, a Linux number, a range LOW-HIGH, or all, which leaves out SIGINT and SIGTRAP.
An ACTION applies to the signals before it:
  stop, nostop      report the signal to the client, or do not; noprint means nostop
  pass, nopass      deliver it to the program, or do not; also written noignore, ignore
  default           let the client decide again
Examples:
  handle SIGUSR1 PIPE nostop pass
  handle 34-36 nostop
  handle all default",
    }]
}

/// Real-time signals go by number, as in gdb.
fn name(signal: i32) -> String {
    Signal::try_from(signal).map_or_else(|_| format!("SIG{signal}"), |known| known.as_str().into())
}

fn signals_named(word: &str) -> Result<Vec<i32>> {
    if word.starts_with(|first: char| first.is_ascii_digit()) {
        let number = |digits: &str| {
            let number = digits.parse().ok().filter(|number| SIGNALS.contains(number));
            number
                .with_context(|| format!("Bad signal number in \"{word}\": they run from 1 to 64."))
        };
        let (a, b) = word.split_once('-').unwrap_or((word, word));
        let (a, b): (i32, i32) = (number(a)?, number(b)?);
        return Ok((a.min(b)..=a.max(b)).collect());
    }
    let upper = word.to_ascii_uppercase();
    let wanted = upper.strip_prefix("SIG").unwrap_or(&upper);
    Ok(SIGNALS.filter(|&signal| name(signal)["SIG".len()..] == *wanted).collect())
}

fn handle(context: &mut Context, text: &str) -> Result<()> {
    ensure!(!text.is_empty(), "An argument is required. Usage: handle SIGNAL... [ACTION]...");
    // All of the line is read before anything changes.
    let (mut chosen, mut actions) = (BTreeSet::new(), Vec::new());
    for word in split(text)? {
        // `stop` is the action, and `STOP` the signal.
        let named = if KEYWORDS.contains(&&*word) { Vec::new() } else { signals_named(&word)? };
        match named.is_empty().then(|| choose("signal or action", &word, &KEYWORDS)).transpose()? {
            None => chosen.extend(named),
            Some("all") => chosen.extend(SIGNALS.filter(|signal| !RESERVED.contains(signal))),
            Some(action) => actions.push((action, chosen.clone())),
        }
    }
    for (action, signals) in actions {
        signals.into_iter().for_each(|signal| apply(context, action, signal));
    }
    if chosen.is_empty() {
        return Ok(());
    }
    let rows = chosen.into_iter().map(|signal| {
        let (handling, is_own) = context.target.signal(signal);
        let [stop, pass] = [handling.stop, handling.pass].map(|yes| if yes { "Yes" } else { "No" });
        let owner = if is_own { "monitor" } else { "client" };
        [&name(signal), stop, stop, pass, owner, &describe_signal(signal)].map(String::from)
    });
    let rows: Vec<_> = rows.collect();
    print_table(context, ["Signal", "Stop", "Print", "Pass", "Set by", "Description"], rows)
}

fn apply(context: &mut Context, action: &str, signal: i32) {
    let (now, _) = context.target.signal(signal);
    let handling = match action {
        "stop" => Some(Handling { stop: true, ..now }),
        "nostop" | "noprint" => Some(Handling { stop: false, ..now }),
        "pass" | "noignore" => Some(Handling { pass: true, ..now }),
        "nopass" | "ignore" => Some(Handling { pass: false, ..now }),
        "default" => None,
        // Only the client can print a notice without stopping.
        _ => return,
    };
    context.target.set_signal(signal, handling);
}

fn complete(_: &mut Context, tracker: &mut Tracker, text: &str) -> Result<()> {
    let word = last_word(text);
    tracker.offer(word, KEYWORDS);
    let upper = word.to_ascii_uppercase();
    // Bare names would crowd out the keywords, so they come only when nothing else fits.
    for skipped in [0, "SIG".len()] {
        for name in SIGNALS.map(name).filter(|name| name[skipped..].starts_with(&upper)) {
            let name = &name.as_bytes()[skipped..];
            let _ = tracker.add(word, name, name, true);
        }
        if !tracker.is_empty() {
            break;
        }
    }
    Ok(())
}

//! Groups of threads with equal stacks, for a person or as JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::host::json::quote;
use crate::monitor::harmless;
use crate::symbols::{Call, Stack};

const WIDTH: usize = 100;

pub(super) struct Group {
    /// Each with its name.
    pub(super) threads: Vec<(i32, Vec<u8>)>,
    pub(super) waits_in: Option<String>,
    pub(super) has_stopped: bool,
    pub(super) stack: Stack,
}

pub(crate) struct Report {
    pub(super) pid: i32,
    pub(super) command: String,
    pub(super) groups: Vec<Group>,
    /// How long the program stood still each time, if it was let go again.
    pub(super) pauses: Vec<Duration>,
    pub(super) warnings: Vec<String>,
}

impl Report {
    fn pause_ms(&self) -> f64 {
        self.pauses.iter().sum::<Duration>().as_secs_f64() * 1e3
    }

    pub(crate) fn text(&self) -> String {
        let count: usize = self.groups.iter().map(|group| group.threads.len()).sum();
        let (command, plural) =
            (harmless(self.command.as_bytes()), if count == 1 { "" } else { "s" });
        let mut lines =
            vec![format!("Process {} ({command:.80}), {count} thread{plural}", self.pid)];
        if !self.pauses.is_empty() {
            lines[0] += &format!(", stood still for {:.1} ms", self.pause_ms());
        }
        lines.extend(
            self.warnings.iter().map(|text| format!("warning: {}", harmless(text.as_bytes()))),
        );
        for group in &self.groups {
            lines.push(String::new());
            lines.extend(group.heading());
            let Stack { calls, problem, is_cut } = &group.stack;
            lines.extend(
                calls.iter().enumerate().map(|(number, call)| harmless(&call.describe(number))),
            );
            lines.extend(problem.iter().map(|problem| format!("Backtrace stopped: {problem}.")));
            lines.extend(is_cut.then(|| "(More frames follow.)".into()));
        }
        lines.join("\n") + "\n"
    }

    pub(crate) fn json(&self) -> String {
        object(&[
            ("pid", self.pid.to_string()),
            ("command", quote(&self.command)),
            ("pause_ms", format!("{:.3}", self.pause_ms())),
            ("warnings", list(self.warnings.iter().map(|text| quote(text)))),
            ("stacks", list(self.groups.iter().map(Group::json))),
        ]) + "\n"
    }
}

impl Group {
    fn heading(&self) -> Vec<String> {
        let state = match (&self.waits_in, self.has_stopped) {
            (Some(call), true) => format!("waiting in {call}"),
            (None, true) => "running".into(),
            (call, false) => {
                format!("in uninterruptible sleep in {}", call.as_deref().unwrap_or("the kernel"))
            }
        };
        if let [(tid, name)] = &self.threads[..] {
            return vec![format!("Thread {tid} \"{}\", {state}:", harmless(name))];
        }
        let mut by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
        self.threads.iter().for_each(|(tid, name)| by_name.entry(name).or_default().push(tid));
        let named = by_name.into_iter().flat_map(|(name, ids)| {
            let ids = ids.into_iter().map(|tid| format!(" {tid}"));
            [format!("  \"{}\"", harmless(name))].into_iter().chain(ids)
        });
        let mut lines = vec![format!("{} threads, {state}:", self.threads.len()), String::new()];
        for word in named {
            match lines.last_mut() {
                Some(line) if line.len() + word.len() <= WIDTH => *line += &word,
                _ => lines.push(format!("  {}", word.trim_start())),
            }
        }
        lines
    }

    fn json(&self) -> String {
        let threads = self
            .threads
            .iter()
            .map(|(tid, name)| object(&[("tid", tid.to_string()), ("name", text(name))]));
        object(&[
            ("threads", list(threads)),
            ("waits_in", or_null(self.waits_in.as_deref().map(quote))),
            ("uninterruptible", (!self.has_stopped).to_string()),
            ("frames", list(self.stack.calls.iter().map(frame))),
            ("truncated", self.stack.is_cut.to_string()),
            ("error", or_null(self.stack.problem.as_deref().map(quote))),
        ])
    }
}

/// Addresses are strings, since many readers of JSON keep only 53 bits of a number.
fn frame(Call { frame, function }: &Call) -> String {
    let (pc, hex) = (frame.registers.pc, |address: u64| format!("\"{address:#x}\""));
    let module = function.module.as_ref();
    object(&[
        ("pc", hex(pc)),
        ("function", or_null(function.source_name().map(text))),
        ("file", or_null(function.file.as_deref().map(quote))),
        ("line", or_null(function.line.map(|line| line.to_string()))),
        ("inlined", function.is_inlined.to_string()),
        ("module", or_null(module.map(|(name, _)| text(name)))),
        ("module_address", or_null(module.map(|(_, bias)| hex(pc.wrapping_sub(*bias))))),
        ("signal", frame.is_signal.to_string()),
        ("guessed", frame.guessed_by.is_some().to_string()),
    ])
}

fn text(bytes: &[u8]) -> String {
    quote(&String::from_utf8_lossy(bytes))
}

fn or_null(value: Option<String>) -> String {
    value.unwrap_or("null".into())
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(","))
}

fn object(members: &[(&str, String)]) -> String {
    let members: Vec<_> = members.iter().map(|(key, value)| format!("\"{key}\":{value}")).collect();
    format!("{{{}}}", members.join(","))
}

//! The language's rules, as transcripts run against a target with no program.
//!
//! In a transcript, `> LINE` runs a line and `? LINE|` completes what stands before the bar. The
//! lines after it are all that it must print; `...` in one stands for any text, and an error
//! reads `error: MESSAGE`. A completion prints the line as TAB would leave it, up to a bar, and
//! then its matches if there are several.

mod commands;
mod completion;
mod definitions;
mod parsing;

use super::target::idle::Idle;
use super::{Monitor, explain};

struct Session {
    monitor: Monitor,
    target: Idle,
}

impl Session {
    fn new() -> Session {
        Session { monitor: Monitor::new(true), target: Idle::default() }
    }

    fn run(&mut self, line: &str) -> String {
        let mut output = Vec::new();
        if let Err(error) = self.monitor.run(line.as_bytes(), &mut self.target, &mut output) {
            output.extend([b"error: ", &explain(&error)[..], b"\n"].concat());
        }
        String::from_utf8(output).unwrap()
    }

    fn tab(&mut self, line: &str) -> String {
        let found = self.monitor.complete(line.as_bytes(), &mut self.target, &mut Vec::new());
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let blank = if found.is_final { " " } else { "" };
        let mut shown = format!("{}{}{blank}|\n", &line[..found.start], text(&found.prefix));
        if found.matches.len() > 1 {
            let names: Vec<_> = found.matches.iter().map(|(name, _)| text(name)).collect();
            shown += &format!("{}{}\n", names.join(" "), if found.is_cut { " (cut)" } else { "" });
        }
        shown
    }

    #[track_caller]
    fn check(&mut self, transcript: &str) {
        let mut lines = transcript.trim().lines().map(str::trim).peekable();
        while let Some(step) = lines.next() {
            let actual = match step.split_at(2) {
                ("> ", line) => self.run(line),
                ("? ", line) => self.tab(line.strip_suffix('|').unwrap()),
                _ => panic!("not a step: {step}"),
            };
            let mut pattern = String::from("(?s)^");
            while let Some(line) =
                lines.next_if(|line| !line.starts_with("> ") && !line.starts_with("? "))
            {
                let parts: Vec<_> = line.split("...").map(regex_lite::escape).collect();
                pattern += &format!(" *{}\n", parts.join(".*"));
            }
            let fits = regex_lite::Regex::new(&(pattern + "$")).unwrap().is_match(&actual);
            assert!(fits, "{step}\ngave:\n{actual}");
        }
    }
}

#[track_caller]
fn check(transcript: &str) {
    Session::new().check(transcript);
}

/// A directory of the test's own, removed at the end.
struct Scratch(std::path::PathBuf);

impl Scratch {
    fn new(name: &str) -> Scratch {
        let path = std::env::temp_dir().join(format!("ferrule-{name}-{}", std::process::id()));
        std::fs::create_dir_all(&path).unwrap();
        Scratch(path)
    }

    /// Checks a transcript in which `DIR` stands for the directory.
    #[track_caller]
    fn check(&self, transcript: &str) {
        check(&transcript.replace("DIR", self.0.to_str().unwrap()));
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        std::fs::remove_dir_all(&self.0).ok();
    }
}

//! The names that a JIT compiler gives its code in `/tmp/perf-PID.map`.

use std::collections::BTreeMap;
use std::path::Path;

use super::elf::open_regular;
use crate::host::process::Status;

/// Each piece of code's end and name, by its start.
#[derive(Default)]
pub struct PerfMap(BTreeMap<u64, (u64, Box<[u8]>)>);

impl PerfMap {
    /// The program names the file by the pid that it has in its own namespace.
    pub fn of_process(pid: i32, root: &Path) -> PerfMap {
        let own = Status::of(pid).inner_pid();
        let path = root.join(format!("tmp/perf-{}.map", own.unwrap_or(pid)));
        PerfMap::parse(&open_regular(&path).and_then(|file| file.read().ok()).unwrap_or_default())
    }

    /// Lines are `START SIZE NAME`. Code moves and is freed, so a line replaces all that it overlaps.
    fn parse(text: &[u8]) -> PerfMap {
        let mut map = PerfMap::default();
        for (start, end, name) in text.split_inclusive(|&byte| byte == b'\n').filter_map(line) {
            while let Some((&old, _)) =
                map.0.range(..end).next_back().filter(|(_, (old_end, _))| *old_end > start)
            {
                map.0.remove(&old);
            }
            map.0.insert(start, (end, name.into()));
        }
        map
    }

    /// The name of the code that holds `address`, and where it starts.
    pub fn at(&self, address: u64) -> Option<(&[u8], u64)> {
        let (&start, (end, name)) = self.0.range(..=address).next_back()?;
        (address < *end).then_some((name, start))
    }
}

/// A line with no newline is still being written.
fn line(text: &[u8]) -> Option<(u64, u64, &[u8])> {
    let mut fields = text.strip_suffix(b"\n")?.splitn(3, |&byte| byte == b' ');
    let mut number = || {
        u64::from_str_radix(str::from_utf8(fields.next()?).ok()?.trim_start_matches("0x"), 16).ok()
    };
    let (start, size) = (number()?, number().filter(|&size| size > 0)?);
    Some((start, start.checked_add(size)?, fields.next()?.trim_ascii()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    #[test]
    fn bad_and_unfinished_lines_are_skipped() {
        let map = PerfMap::parse(b"0x10 0x10 a b\nnonsense\nffffffffffffffff 2 c\n30 10 half");
        assert_eq!(
            [0x1f, 0x20, 0x30].map(|at| map.at(at)),
            [Some((&b"a b"[..], 0x10)), None, None]
        );
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]
        #[test]
        fn an_address_has_the_name_that_nothing_later_overlaps(
            spans in prop::collection::vec((0..60_u64, 1..9_u64), 0..20),
            address in 0..70_u64,
        ) {
            let text: String = spans.iter().map(|(at, size)| format!("{at:x} {size:x} f\n")).collect();
            let last = spans.iter().rposition(|&(at, size)| (at..at + size).contains(&address));
            let expected = last.filter(|&last| {
                let (start, length) = spans[last];
                spans[last + 1..].iter().all(|&(at, size)| at >= start + length || at + size <= start)
            });
            let found = PerfMap::parse(text.as_bytes()).at(address).map(|(_, start)| start);
            prop_assert_eq!(found, expected.map(|last| spans[last].0));
        }
    }
}

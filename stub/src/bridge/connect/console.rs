//! The board's console text, picked out of what arrives between frames on a shared line.

/// Text that follows the remains of a frame must be this long, or it may be more of them.
const CONVINCING: usize = 8;
const MAX_LINE: usize = 1024;

#[derive(Default)]
pub(super) struct Console {
    line: Vec<u8>,
    follows_damage: bool,
}

impl Console {
    /// The lines that these bytes complete.
    pub(super) fn lines(&mut self, stray: &[u8]) -> Vec<String> {
        let mut lines = Vec::new();
        for &byte in stray {
            match byte {
                b'\r' => {}
                b'\n' => lines.extend(self.end_line()),
                b'\t' | 0x1b | b' '..=b'~' | 0x80..=0xf4 if self.line.len() < MAX_LINE => {
                    self.line.push(byte)
                }
                b' '..=b'~' => lines.extend(self.end_line().inspect(|_| self.line.push(byte))),
                _ => (self.line, self.follows_damage) = (Vec::new(), true),
            }
        }
        lines
    }

    fn end_line(&mut self) -> Option<String> {
        let line = std::mem::take(&mut self.line);
        let last = line.utf8_chunks().last()?;
        let is_clean =
            !std::mem::take(&mut self.follows_damage) && last.valid().len() == line.len();
        let is_text = last.invalid().is_empty() && (is_clean || last.valid().len() >= CONVINCING);
        is_text.then(|| without_colours(last.valid()))
    }
}

fn without_colours(text: &str) -> String {
    let mut parts = text.split("\x1b[");
    let first = parts.next().unwrap_or_default();
    let after_code = |part| {
        str::split_once(part, |letter: char| letter.is_ascii_alphabetic())
            .map_or("", |(_, rest)| rest)
    };
    [first].into_iter().chain(parts.map(after_code)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_told_from_the_remains_of_frames() {
        let mut console = Console::default();
        assert_eq!(console.lines(b"ok\r\n\xfe\x03q\n\x01\x9c[  4.1] usb 1-1: new"), ["ok"]);
        assert_eq!(
            console.lines(b" device\r\n[\x1b[0;32m OK \x1b[0m] caf\xc3\xa9\n"),
            ["[  4.1] usb 1-1: new device", "[ OK ] caf\u{e9}"]
        );
    }
}

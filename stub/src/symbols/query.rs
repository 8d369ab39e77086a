//! From the name that a user typed to what the index is asked.

use super::matching::{consume, consume_method, is_complete};
use super::name::{angles_end, group_end, is_blank, is_identifier, outline, search_form, skip};
use super::{ada, go};

/// ELF symbols carry no language, so the user chooses how names are read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Language {
    /// As typed, then as Ada, and then as Go.
    #[default]
    Auto,
    C,
    Cpp,
    Rust,
    Ada,
    Go,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Matching {
    pub language: Language,
    /// The text is only the start of a name.
    pub prefix: bool,
    /// No leading scope may be missing.
    pub qualified: bool,
    /// The text came out of a symbol table: it is qualified, and is not decoded or respelled.
    pub literal: bool,
    pub fold_case: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Style {
    /// C++ and Rust.
    Scoped,
    Bytes,
    Ada,
    Go,
}

#[derive(Debug)]
pub struct Query {
    text: Vec<u8>,
    style: Style,
    matching: Matching,
    /// The first stage: a name can match only if it has all these words, and a match starts at
    /// the first. Never empty.
    pub words: Vec<Vec<u8>>,
    pub last_word_is_prefix: bool,
}

impl Query {
    /// The readings of `text`, to be tried in turn until one matches something.
    pub fn readings(text: &[u8], mut matching: Matching) -> Vec<Query> {
        let mut text = if matching.prefix { text.trim_ascii_start() } else { text.trim_ascii() };
        if let Some(global) = text.strip_prefix(b"::") {
            (text, matching.qualified) = (global.trim_ascii_start(), true);
        }
        if matching.literal {
            (matching.qualified, matching.fold_case) = (true, false);
        }
        let query = |text: &[u8], style| Query::new(text, style, matching);
        let ada = || query(&ada::encode(text), Style::Ada);
        match (matching.language, matching.literal) {
            (Language::C, _) | (Language::Ada, true) => vec![query(text, Style::Bytes)],
            (Language::Ada, false) => vec![ada()],
            (Language::Go, false) => vec![query(text, Style::Scoped), query(text, Style::Go)],
            (_, true) => vec![query(text, Style::Scoped)],
            (language, false) => {
                let mut readings = vec![query(text, Style::Scoped)];
                let respelled = demanglers_spelling(text);
                if respelled != text {
                    readings.push(query(&respelled, Style::Scoped));
                }
                if language == Language::Auto {
                    readings.extend([ada(), query(text, Style::Go)]);
                }
                readings
            }
        }
    }

    fn new(text: &[u8], mut style: Style, matching: Matching) -> Query {
        if style == Style::Go {
            let word = memchr::memrchr(b'.', text).map_or(text, |dot| &text[dot + 1..]);
            let (words, last_word_is_prefix) = (vec![search_form(word).collect()], matching.prefix);
            return Query { text: text.to_vec(), style, matching, words, last_word_is_prefix };
        }
        let mut places = Vec::new();
        let shape = outline(text, |word| places.push(word));
        if style == Style::Scoped && !matching.prefix && !shape.finished {
            // It is no C++ name, but any string can be a symbol: Go has `main.(*T).Run`.
            style = Style::Bytes;
        }
        let in_key = places.into_iter().filter(|word| word.start <= shape.key.len());
        let mut words: Vec<_> = in_key.map(|word| search_form(&text[word]).collect()).collect();
        let last_word_is_prefix = matching.prefix || style == Style::Ada;
        if words.is_empty() {
            words.push(Vec::new());
        }
        Query { text: text.to_vec(), style, matching, words, last_word_is_prefix }
    }

    /// If `name` matches from the word at `start`: where in `name` the query ran out.
    pub fn matches(&self, name: &[u8], start: usize) -> Option<usize> {
        let Matching { prefix, qualified, fold_case, language, .. } = self.matching;
        let (before, rest) = name.split_at_checked(start)?;
        let is_ada_component = before.ends_with(b"_");
        match self.style {
            Style::Scoped | Style::Ada if before.ends_with(b".") => None,
            Style::Scoped if is_ada_component || qualified && start > 0 => None,
            Style::Scoped => {
                let in_self_type = before.starts_with(b"<") && angles_end(before, 1).is_none();
                let consume = if in_self_type { consume_method } else { consume };
                let end = consume(rest, &self.text, fold_case)?;
                (prefix || is_complete(rest, end)).then_some(start + end)
            }
            Style::Bytes => {
                let (head, tail) = name.split_at_checked(self.text.len())?;
                let same = head == self.text || fold_case && head.eq_ignore_ascii_case(&self.text);
                (same && start == 0 && (prefix || tail.is_empty())).then_some(head.len())
            }
            Style::Ada => {
                let tail = rest.strip_prefix(&self.text[..])?;
                let placed = start == 0 || before == b"_ada_" || is_ada_component && !qualified;
                // Unless the user has said Ada, `MAIN` must not find C's `main`.
                let is_ada = language == Language::Ada || ada::components(name).next().is_some();
                let end = name.len() - tail.len();
                // The query may also have some or all of the suffix.
                let is_whole = end == ada::without_suffix(name).len()
                    || end > ada::without_suffix(name).len() && matches!(tail, [] | [b'.', ..]);
                (placed && is_ada && (prefix || is_whole)).then_some(end)
            }
            Style::Go => {
                let word = go::last_word(name).filter(|word| word.start == start)?;
                let scope_end = memchr::memrchr(b'.', &self.text).map_or(0, |dot| dot + 1);
                let (scope, typed) = self.text.split_at(scope_end);
                let (head, tail) = name[word].split_at_checked(typed.len())?;
                let is_same = head == typed || fold_case && head.eq_ignore_ascii_case(typed);
                let is_placed = go::is_same_scope(before, scope, qualified, fold_case);
                (is_same && is_placed && (prefix || tail.is_empty())).then_some(start + head.len())
            }
        }
    }

    /// The rest of a matched name, as this query's author would go on to type it.
    pub fn continuation(&self, tail: &[u8]) -> Vec<u8> {
        let mut typed = tail.to_vec();
        if self.style == Style::Ada {
            while let Some(at) =
                typed.windows(3).position(|w| matches!(w, [b'_', b'_', b'a'..=b'z']))
            {
                typed.splice(at..at + 2, *b".");
            }
        }
        typed
    }
}

/// Whether `text` has the form of a whole C++ or Rust name.
pub fn is_finished(text: &[u8]) -> bool {
    outline(text.strip_prefix(b"::").unwrap_or(text), |_| ()).finished
}

/// Rewrites `int f<T>(const char *)` and `f(void)` the way that the index has them:
/// `f<T>(char const*)` and `f()`.
fn demanglers_spelling(text: &[u8]) -> Vec<u8> {
    let text = without_return_type(text);
    let mut spelled = Vec::with_capacity(text.len());
    // The positions at which a ` const` that was taken out is due, innermost last.
    let mut due = Vec::new();
    let mut at = 0;
    while at <= text.len() {
        while due.pop_if(|end| *end <= at).is_some() {
            spelled.extend_from_slice(b" const");
        }
        let rest = &text[at..];
        let previous = text[..at].last().and(spelled.last()).copied();
        let starts_type = matches!(previous, Some(b'(' | b'<' | b','));
        let word = skip(text, at, is_blank);
        if starts_type && text[word..].starts_with(b"const ") && due.len() < 16 {
            at = word + b"const ".len();
            due.push(type_end(text, at));
        } else if rest.starts_with(b"(void)") {
            spelled.extend_from_slice(b"()");
            at += b"(void)".len();
        } else {
            spelled.extend(rest.first());
            at += 1;
        }
    }
    spelled
}

fn type_end(text: &[u8], mut at: usize) -> usize {
    loop {
        at = skip(text, at, |byte| is_identifier(byte) || is_blank(byte) || byte == b':');
        match group_end(text, at) {
            Some(end) if text[at] == b'<' => at = end,
            _ => return at,
        }
    }
}

/// `nm -C` and gdb print a template function after its return type.
fn without_return_type(text: &[u8]) -> &[u8] {
    let (mut at, mut start) = (0, 0);
    while let Some(&byte) = text.get(at) {
        match byte {
            b'(' if text[..at].ends_with(b">") => return &text[start..],
            b'<' | b'(' => match group_end(text, at) {
                Some(end) => at = end,
                None => break,
            },
            b' ' if text.get(at + 1).is_some_and(|&next| is_identifier(next)) => {
                at += 1;
                start = at;
            }
            _ => at += 1,
        }
    }
    text
}

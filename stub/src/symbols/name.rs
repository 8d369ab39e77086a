//! The structure of a demangled name, or of as much of one as a user has typed.
//!
//! A name is a list of components joined by `::`. Each has a *word*, which the index is keyed
//! by, and may carry ABI tags, template arguments and parameters, which a query may leave out.

use std::ops::Range;

const ABI_TAG: &[u8] = b"[abi:";

/// Longest first, so that the first hit is the whole token.
const OPERATORS: [&[u8]; 21] = [
    b"<=>", b"<<=", b">>=", b"->*", b"<<", b">>", b"<=", b">=", b"->", b"++", b"--", b"&&", b"||",
    b"==", b"!=", b"+=", b"-=", b"*=", b"/=", b"<", b">",
];

pub fn is_identifier(byte: u8) -> bool {
    // Indexing asks this of nearly every byte of every name.
    static TABLE: [bool; 256] = {
        let (mut table, mut byte) = ([true; 256], 0u8);
        while byte.is_ascii() {
            table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$');
            byte += 1;
        }
        table
    };
    TABLE[usize::from(byte)]
}

pub fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t')
}

fn is_opener(byte: u8) -> bool {
    matches!(byte, b'(' | b'<' | b'{' | b'[')
}

/// The first position from `at` on whose byte is not `wanted`.
pub fn skip(text: &[u8], at: usize, wanted: impl Fn(u8) -> bool) -> usize {
    at + text[at..].iter().take_while(|&&byte| wanted(byte)).count()
}

pub fn is_abi_tag(text: &[u8]) -> bool {
    text.starts_with(ABI_TAG) && text.get(ABI_TAG.len()) != Some(&b':')
}

/// If the keyword `operator` starts at `at`: the end of the brackets or angles that it names,
/// which must not be taken for parameters or template arguments.
pub fn operator_end(text: &[u8], at: usize) -> Option<usize> {
    let rest = text[at..].strip_prefix(b"operator")?;
    let glued = |byte: Option<&u8>| byte.is_some_and(|&byte| is_identifier(byte));
    if glued(rest.first()) || glued(text[..at].last()) {
        return None;
    }
    let keyword_end = text.len() - rest.len();
    let token = skip(text, keyword_end, is_blank);
    if text.get(token) == Some(&b'(') {
        let close = skip(text, token + 1, is_blank);
        return Some(if text.get(close) == Some(&b')') { close + 1 } else { keyword_end });
    }
    let operator = OPERATORS.iter().find(|operator| text[token..].starts_with(operator));
    Some(operator.map_or(keyword_end, |operator| token + operator.len()))
}

/// The position after the bracket that closes the one at `at`.
pub fn group_end(text: &[u8], at: usize) -> Option<usize> {
    let (open, close) = match *text.get(at)? {
        b'<' => return angles_end(text, at + 1),
        b'(' => (b'(', b')'),
        b'[' => (b'[', b']'),
        b'{' => (b'{', b'}'),
        _ => return None,
    };
    let mut depth = 0usize;
    for found in memchr::memchr2_iter(open, close, &text[at..]) {
        depth = if text[at + found] == open { depth + 1 } else { depth - 1 };
        if depth == 0 {
            return Some(at + found + 1);
        }
    }
    None
}

/// The position after the `>` that closes a list whose inside starts at `at`.
pub fn angles_end(text: &[u8], mut at: usize) -> Option<usize> {
    let mut depth = 1usize;
    loop {
        at += memchr::memchr3(b'<', b'>', b'(', &text[at..])?;
        let before = &text[..at];
        let operator = before
            .len()
            .checked_sub(b"operator".len())
            .and_then(|start| operator_end(text, start))
            .filter(|&end| end > at);
        at = match (operator, text[at]) {
            (Some(end), _) => end,
            (_, b'(') => group_end(text, at)?,
            // A comparison or shift in a template argument: `(N)<(4)`.
            (_, b'<') if before.ends_with(b")") => skip(text, at, |byte| byte == b'<'),
            (_, b'<') => {
                depth += 1;
                at + 1
            }
            _ if before.ends_with(b"-") => at + 1,
            _ if depth == 1 => return Some(at + 1),
            _ => {
                depth -= 1;
                at + 1
            }
        };
    }
}

/// The end of the word of the component that starts at `start`.
fn word_end(text: &[u8], start: usize) -> usize {
    if text.get(start).is_some_and(|&byte| is_opener(byte)) {
        // `(anonymous namespace)`, `{lambda()#1}`, `<T as Trait>`: the first identifier will do.
        let inside = skip(text, start, |byte| is_opener(byte) || is_blank(byte));
        return skip(text, inside, is_identifier);
    }
    let mut at = start;
    // The type in `operator std::string` is part of the word.
    let mut in_operator = false;
    loop {
        if let Some(end) = operator_end(text, at) {
            (at, in_operator) = (end, true);
        }
        at = skip(text, at, is_identifier);
        match &text[at..] {
            [] | [b'(' | b'<', ..] => return at,
            [b':'] | [b':', b':', ..] if !in_operator => return at,
            rest if is_abi_tag(rest) || ABI_TAG.starts_with(rest) => return at,
            [b'[', ..] => at = group_end(text, at).unwrap_or(text.len()),
            _ => at += 1,
        }
    }
}

/// The form in which the index keeps a word. If a query can match a name, their words have the
/// same form: blanks never count, and case is left to the second stage.
pub fn search_form(word: &[u8]) -> impl Iterator<Item = u8> {
    word.iter().filter(|&&byte| !is_blank(byte)).map(u8::to_ascii_lowercase)
}

/// Skips what may follow a parameter list: ` const`, ` &&`, ` [clone .cold]`.
pub fn qualifiers_end(text: &[u8], mut at: usize) -> usize {
    loop {
        at = skip(text, at, |byte| is_blank(byte) || byte == b'&');
        let word = &text[at..skip(text, at, is_identifier)];
        if matches!(word, b"const" | b"volatile" | b"restrict") {
            at += word.len();
        } else if text[at..].starts_with(b"[clone ")
            && let Some(end) = group_end(text, at)
        {
            at = end;
        } else {
            return at;
        }
    }
}

/// The end of the ABI tag or the template arguments (`<T>`, or Rust's `::<T>`) at `at`:
/// `None` if there are none, and `Some(None)` if they are not closed.
pub fn decoration_end(text: &[u8], at: usize) -> Option<Option<usize>> {
    match &text[at..] {
        [b'<', ..] => Some(group_end(text, at)),
        [b':', b':', b'<', ..] => Some(group_end(text, at + 2)),
        rest if is_abi_tag(rest) => Some(group_end(text, at)),
        _ => None,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Outline<'a> {
    /// The longest start of the text that is a whole name, without its last parameter list.
    pub key: &'a [u8],
    /// Whether all of the text is a name.
    pub finished: bool,
}

/// Parses `text` in linear time, and gives `found` the place of each word that a match may
/// start at.
pub fn outline(text: &[u8], mut found: impl FnMut(Range<usize>)) -> Outline<'_> {
    let mut key = 0;
    let finished = components(text, &mut key, &mut found).is_some();
    Outline { key: text[..key].trim_ascii(), finished }
}

fn components(text: &[u8], key: &mut usize, found: &mut impl FnMut(Range<usize>)) -> Option<()> {
    let mut at = 0;
    let mut is_scope = true;
    loop {
        let start = skip(text, at, is_blank);
        at = word_end(text, start);
        let word = text[start..at].trim_ascii_end();
        let first = *word.first()?;
        if is_scope {
            found(start..at);
        }
        if is_opener(first) {
            at = group_end(text, start)?;
            if first == b'<' && is_scope {
                self_type_words(text, start + 1, found);
            }
        } else if word.contains(&b' ') && operator_end(text, start).is_none() {
            // `vtable for A::B` is not a `B` in some scope.
            is_scope = false;
        }
        loop {
            *key = at;
            at = skip(text, at, is_blank);
            match decoration_end(text, at) {
                Some(end) => at = end?,
                None => break,
            }
        }
        if text.get(at) == Some(&b'(') {
            at = qualifiers_end(text, group_end(text, at)?);
        }
        match &text[at..] {
            [] => return Some(()),
            [b':', b':', ..] => at += 2,
            _ => return None,
        }
    }
}

/// The path in Rust's `<a::Type as Trait>::method`, so that `Type::method` finds it.
fn self_type_words(text: &[u8], mut at: usize, found: &mut impl FnMut(Range<usize>)) {
    loop {
        let start = skip(text, at, is_blank);
        let end = skip(text, start, is_identifier);
        if end > start {
            found(start..end);
        }
        at = skip(text, end, is_blank);
        if !text[at..].starts_with(b"::") {
            return;
        }
        at += 2;
    }
}

//! GNAT's names: `Pck.Inspect` is `pck__inspect`, with marks for overloads, tasks and bodies.

use super::suffixes::{is_number, without_clones};

const LIBRARY_LEVEL: &[u8] = b"_ada_";

const OPERATORS: [(&str, &str); 19] = [
    ("Oabs", "abs"),
    ("Oadd", "+"),
    ("Oand", "and"),
    ("Oconcat", "&"),
    ("Odivide", "/"),
    ("Oeq", "="),
    ("Oexpon", "**"),
    ("Oge", ">="),
    ("Ogt", ">"),
    ("Ole", "<="),
    ("Olt", "<"),
    ("Omod", "mod"),
    ("Omultiply", "*"),
    ("One", "/="),
    ("Onot", "not"),
    ("Oor", "or"),
    ("Orem", "rem"),
    ("Osubtract", "-"),
    ("Oxor", "xor"),
];

/// Where the inner names start in `package__child__name` and `_ada_main`.
pub fn components(name: &[u8]) -> impl Iterator<Item = usize> {
    let library_level = name.starts_with(LIBRARY_LEVEL).then_some(LIBRARY_LEVEL.len());
    let encoded = library_level.is_some() || name.first().is_some_and(u8::is_ascii_lowercase);
    let nested = name.windows(3).enumerate().filter_map(move |(at, bytes)| {
        matches!(bytes, [b'_', b'_', b'a'..=b'z' | b'O'] if encoded).then_some(at + 2)
    });
    library_level.into_iter().chain(nested)
}

/// The name without what tells overloads, nested subprograms, bodies and clones apart.
pub fn without_suffix(name: &[u8]) -> &[u8] {
    let mut name = without_clones(name);
    // X, then a letter for each enclosing package, marks a name from a package's body.
    if let Some(at) = name.iter().rposition(|byte| !b"bn".contains(byte))
        && name[at] == b'X'
    {
        name = &name[..at];
    }
    let number = name.iter().rposition(|&byte| !byte.is_ascii_digit() && byte != b'_');
    let (head, tail) = name.split_at(number.map_or(0, |at| at + 1));
    if let Some(at) = memchr::memmem::find(tail, b"__")
        && tail.last().is_some_and(u8::is_ascii_digit)
    {
        name = &name[..head.len() + at];
    } else if let Some(head) = head.strip_suffix(b"$").filter(|_| is_number(tail)) {
        name = head;
    }
    // Task bodies, and the two halves of a protected subprogram.
    let marks: [&[u8]; 4] = [b"TKB", b"TB", b"N", b"P"];
    marks.iter().find_map(|mark| name.strip_suffix(*mark)).unwrap_or(name)
}

/// Whether the name alone shows that it is GNAT's. One `__` does not: C has `uv__io_poll`.
pub fn is_evident(name: &[u8]) -> bool {
    let has_marks = without_suffix(name) != without_clones(name);
    name.starts_with(LIBRARY_LEVEL) || components(name).count() > usize::from(!has_marks)
}

/// What the user types, as GNAT spells it.
pub fn encode(text: &[u8]) -> Vec<u8> {
    let lower = text.to_ascii_lowercase();
    let parts = lower.split(|&byte| byte == b'.').map(|part| {
        let quoted = part.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        let operator = OPERATORS.iter().find(|(_, sign)| Some(sign.as_bytes()) == quoted);
        operator.map_or(part, |(word, _)| word.as_bytes())
    });
    parts.collect::<Vec<_>>().join(&b"__"[..])
}

/// The name as its author wrote it, or `None` if GNAT would not have made it.
pub fn decode(name: &[u8]) -> Option<Vec<u8>> {
    components(name).next()?;
    let name = without_suffix(name.strip_prefix(LIBRARY_LEVEL).unwrap_or(name));
    let is_block = |part: &&str| part.strip_prefix("B_").is_some_and(|n| is_number(n.as_bytes()));
    let parts = str::from_utf8(name).ok()?.split("__").filter(|part| !is_block(part)).map(|part| {
        let part = part.strip_suffix("TK").or(part.strip_suffix("PT")).unwrap_or(part);
        let is_plain = part.starts_with(|c: char| c.is_ascii_lowercase())
            && part.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
        match OPERATORS.iter().find(|(word, _)| *word == part) {
            Some((_, sign)) => Some(format!("\"{sign}\"")),
            None => is_plain.then(|| part.to_owned()),
        }
    });
    Some(parts.collect::<Option<Vec<_>>>()?.join(".").into_bytes())
}

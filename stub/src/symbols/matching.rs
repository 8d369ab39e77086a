//! The second stage of a lookup: does this name, from this component on, match the whole query?

use super::name::{
    angles_end, decoration_end, group_end, is_abi_tag, is_blank, is_identifier, operator_end,
    qualifiers_end, skip,
};

/// Walks `name` and `query` together, and returns where in `name` the query ran out.
///
/// Blanks count only between two identifiers. The query may leave out ABI tags, template
/// arguments, the parameters of an enclosing function, and the trait of a Rust method.
pub fn consume(name: &[u8], query: &[u8], fold_case: bool) -> Option<usize> {
    let (mut n, mut q) = (0, 0);
    // The brackets in `operator<<` and `operator()` open nothing.
    let mut operator_until = 0;
    let mut after_identifier = false;
    loop {
        let (next_n, next_q) = (skip(name, n, is_blank), skip(query, q, is_blank));
        let splits_identifier = after_identifier
            && (next_n > n) != (next_q > q)
            && name.get(next_n).is_some_and(|&byte| is_identifier(byte));
        let Some(&wanted) = query.get(next_q) else {
            let typed_blank = next_q > q;
            return if typed_blank { (!splits_identifier).then_some(next_n) } else { Some(n) };
        };
        (n, q) = (next_n, next_q);
        let byte = *name.get(n)?;
        if !is_identifier(byte)
            && n >= operator_until
            && let Some(end) = omitted_end(name, n, &query[q..])
        {
            (n, after_identifier) = (end, false);
            continue;
        }
        if splits_identifier || !(byte == wanted || fold_case && byte.eq_ignore_ascii_case(&wanted))
        {
            return None;
        }
        if byte == b'o' {
            operator_until = operator_end(name, n).unwrap_or(operator_until);
        }
        after_identifier = is_identifier(byte);
        // Inside an identifier there is nothing to skip.
        let pairs = name[n..].iter().zip(&query[q..]);
        let same = pairs.take_while(|&(&a, &b)| a == b && is_identifier(a)).count().max(1);
        (n, q) = (n + same, q + same);
    }
}

/// The end of the part of `name` at `at` that a query which goes on with `query` leaves out.
fn omitted_end(name: &[u8], at: usize, query: &[u8]) -> Option<usize> {
    let rest = &name[at..];
    let wants_scope = query.starts_with(b"::") || query == b":";
    match rest {
        [b'[', ..] if is_abi_tag(rest) => {
            let end = group_end(name, at)?;
            let typed = query.iter().zip(&name[at..end]).all(|(a, b)| a == b);
            (!typed).then_some(end)
        }
        [b'<', ..] if at > 0 && query[0] != b'<' => group_end(name, at),
        [b':', b':', b'<', ..] if query[0] == b'<' => Some(at + 2),
        [b':', b':', b'<', ..] if !query.iter().zip(b"::<").all(|(a, b)| a == b) => {
            group_end(name, at + 2)
        }
        [b'(', ..] if wants_scope && at > 0 => Some(qualifiers_end(name, group_end(name, at)?)),
        _ => None,
    }
}

/// Like [`consume`], for a match that starts inside the `<Type as Trait>` of a Rust method.
pub fn consume_method(name: &[u8], query: &[u8], fold_case: bool) -> Option<usize> {
    let type_end = skip(name, 0, |byte| is_identifier(byte) || byte == b':');
    let method = angles_end(name, type_end)?;
    let joined = [&name[..type_end], &name[method..]].concat();
    let end = consume(&joined, query, fold_case)?;
    (end > type_end).then(|| end - type_end + method)
}

/// Whether a query that ran out at `at` has named the symbol in full.
pub fn is_complete(name: &[u8], mut at: usize) -> bool {
    if name[..at].ends_with(b")") && qualifiers_end(name, at) == name.len() {
        return true;
    }
    let component = name[..at].windows(8).rposition(|word| word == b"operator");
    if component.and_then(|start| operator_end(name, start)).is_some_and(|end| end > at) {
        return false;
    }
    let after_qualifier = name[..at].contains(&b')') && name.get(at) == Some(&b' ');
    if after_qualifier && qualifiers_end(name, at) == name.len() {
        return true;
    }
    loop {
        at = skip(name, at, is_blank);
        match decoration_end(name, at) {
            Some(Some(end)) => at = end,
            Some(None) => return false,
            None => break,
        }
    }
    match name.get(at) {
        None => true,
        Some(b'(') => {
            group_end(name, at).is_some_and(|end| qualifiers_end(name, end) == name.len())
        }
        Some(_) => false,
    }
}

//! Go's names, such as `net/http.(*Server).Serve` and `runtime.futex.abi0`.
//!
//! The same reading finds a C function of which only a clone is left, as `helper.constprop.0`.

use std::ops::Range;

use super::suffixes::without_clones;

/// The place of the function's own name, if that is not all of `name`.
pub fn last_word(name: &[u8]) -> Option<Range<usize>> {
    memchr::memchr(b'.', name)?;
    let mut plain = without_clones(name);
    if plain.ends_with(b"]") {
        // Type arguments hold dots and brackets of their own.
        let mut depth = 0;
        let opener = plain.iter().rposition(|&byte| {
            depth += i32::from(byte == b']') - i32::from(byte == b'[');
            depth == 0
        });
        plain = &plain[..opener?];
    }
    Some(memchr::memrchr(b'.', plain).map_or(0, |dot| dot + 1)..plain.len())
}

/// Without type arguments, and with `(*T)` as `T`.
fn simplified(text: &[u8]) -> Vec<u8> {
    let mut depth = 0;
    let kept = text.iter().filter(|&&byte| {
        depth += i32::from(byte == b'[') - i32::from(byte == b']');
        depth == 0 && !b"(*)]".contains(&byte)
    });
    kept.copied().collect()
}

/// Whether the user's `typed` stands for `actual`. Both are what comes before the last word, and
/// `typed` may lack leading directories, the package, or the receiver too.
pub fn is_same_scope(actual: &[u8], typed: &[u8], qualified: bool, fold_case: bool) -> bool {
    let [mut actual, mut typed] = [actual, typed].map(simplified);
    if fold_case {
        actual.make_ascii_lowercase();
        typed.make_ascii_lowercase();
    }
    match actual.strip_suffix(&typed[..]) {
        Some([]) => true,
        Some([.., b'.' | b'/']) => !qualified,
        _ => false,
    }
}

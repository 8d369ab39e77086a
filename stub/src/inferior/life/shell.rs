//! Words to and from the text that a POSIX shell reads.

/// `word` as shell text that stands for exactly that word.
pub(super) fn quote(word: &[u8]) -> Vec<u8> {
    let plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"%+,-./:@_".contains(byte);
    if !word.is_empty() && word.iter().all(plain) {
        return word.to_vec();
    }
    let pieces: Vec<&[u8]> = word.split(|&byte| byte == b'\'').collect();
    [b"'", &pieces.join(&br"'\''"[..])[..], b"'"].concat()
}

/// `word` as one word of shell text, in which variables and wildcards are still expanded.
pub(super) fn quote_blanks(word: &[u8]) -> Vec<u8> {
    let piece = |byte: &u8| if b" \t\n'\"".contains(byte) { quote(&[*byte]) } else { vec![*byte] };
    if word.is_empty() { quote(word) } else { word.iter().flat_map(piece).collect() }
}

/// Splits text into words by its blanks, quotes and backslashes. Nothing is expanded.
pub(super) fn split(text: &[u8]) -> Vec<Vec<u8>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<Vec<u8>>, None);
    let mut bytes = text.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        match (quote, byte) {
            (None, b' ' | b'\t' | b'\n') => words.extend(word.take()),
            (None, b'\'' | b'"') => {
                quote = Some(byte);
                word.get_or_insert_default();
            }
            (Some(open), _) if byte == open => quote = None,
            (None, b'\\') => word.get_or_insert_default().push(bytes.next().unwrap_or(byte)),
            (Some(b'"'), b'\\') => {
                word.get_or_insert_default()
                    .push(bytes.next_if(|next| b"\"\\$`".contains(next)).unwrap_or(byte));
            }
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    words
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn splitting_follows_the_shell() {
        let words = split(br#" a\ b "c \"\d" '' e'f g'"#);
        assert_eq!(words, [&b"a b"[..], br#"c "\d"#, b"", b"ef g"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn quoted_words_split_into_themselves(words in prop::collection::vec("[a '\"\\\\$\n*]{0,6}", 0..5)) {
            let words: Vec<Vec<u8>> = words.into_iter().map(String::into_bytes).collect();
            let text = words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(&b' ');
            prop_assert_eq!(split(&text), words);
        }
    }
}

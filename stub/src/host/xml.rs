//! Text for XML documents.

fn is_forbidden(c: char) -> bool {
    matches!(c, '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}') && !matches!(c, '\t' | '\n' | '\r')
}

/// Spells the bytes that XML cannot hold as in a URL, so that different names stay different.
pub(crate) fn percent_encode_forbidden(bytes: &[u8]) -> Vec<u8> {
    let encode = |bytes: &[u8]| bytes.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_forbidden(c) { text += &encode(c.to_string().as_bytes()) } else { text.push(c) }
        }
        text += &encode(chunk.invalid());
    }
    text.into_bytes()
}

/// Turns any bytes into well-formed text for an element or an attribute. What XML cannot hold, even
/// as a reference, becomes U+FFFD.
pub(crate) fn escape(bytes: &[u8]) -> String {
    let text = String::from_utf8_lossy(bytes).replace(is_forbidden, "\u{fffd}");
    // In an attribute, a parser would turn these two into spaces.
    quick_xml::escape::escape(text).replace('\t', "&#9;").replace('\n', "&#10;")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn what_xml_forbids_is_replaced() {
        assert_eq!(escape(b"a\0\x1b\xff\xef\xbf\xbf<\n"), "a����&lt;&#10;");
        assert_eq!(percent_encode_forbidden(b"/caf\xe9/\x1b\xc3\xa9"), "/caf%E9/%1Bé".as_bytes());
    }

    proptest! {
        #[test]
        fn legal_text_comes_back(text in "[\t\n\r -~é€]*") {
            let escaped = escape(text.as_bytes());
            prop_assert!(!escaped.contains(['<', '>', '"', '\'', '\n']));
            prop_assert_eq!(quick_xml::escape::unescape(&escaped).unwrap(), text);
        }
    }
}

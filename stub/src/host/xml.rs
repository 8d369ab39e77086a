//! Text for XML documents.

/// Turns any bytes into well-formed text for an element or an attribute. What XML cannot hold, even
/// as a reference, becomes U+FFFD.
pub(crate) fn escape(bytes: &[u8]) -> String {
    let forbidden = |c| {
        matches!(c, '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}') && !matches!(c, '\t' | '\n' | '\r')
    };
    let text = String::from_utf8_lossy(bytes).replace(forbidden, "\u{fffd}");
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

//! The bodies of replies, other than stop replies.

use crate::encoding::{escaped_prefix, is_special, push_escaped, push_hex};

/// A reply's body, escaped and ready for the link.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reply(pub Vec<u8>);

/// The form of error reply that a client can read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorStyle {
    /// `E01`.
    Number,
    /// gdb's `E.text`.
    Text,
    /// lldb's `E01;HEX`.
    HexText,
}

impl Reply {
    /// The empty reply, which means that a packet is not known.
    pub fn unsupported() -> Self {
        Self::default()
    }

    pub fn ok() -> Self {
        Self::text("OK")
    }

    /// Protocol text, which holds none of the framing characters.
    pub fn text(text: impl Into<String>) -> Self {
        Self(text.into().into_bytes())
    }

    pub fn hex(prefix: &str, bytes: &[u8]) -> Self {
        let mut body = prefix.as_bytes().to_vec();
        push_hex(&mut body, bytes);
        Self(body)
    }

    pub fn binary(prefix: &str, bytes: &[u8]) -> Self {
        let mut body = prefix.as_bytes().to_vec();
        push_escaped(&mut body, bytes);
        Self(body)
    }

    /// Memory for lldb's own `x`, or the start of it.
    pub fn bare_memory(bytes: &[u8]) -> Self {
        // lldb would take these for `OK` or an error. Given less, it asks for the rest.
        let count = match bytes {
            [b'O', b'K'] | [b'E', _, _] | [b'E', _, _, b';', ..] => 1,
            _ => bytes.len(),
        };
        Self::binary("", &bytes[..count])
    }

    /// Console output.
    pub fn output(bytes: &[u8]) -> Self {
        Self::hex("O", bytes)
    }

    pub fn error(style: ErrorStyle, message: &str) -> Self {
        match style {
            ErrorStyle::Number => Self::text("E01"),
            ErrorStyle::HexText => Self::hex("E01;", message.as_bytes()),
            // gdb prints the text without unescaping it.
            ErrorStyle::Text => {
                let plain = |byte: u8| if is_special(byte) || byte < b' ' { b' ' } else { byte };
                Self(b"E.".iter().copied().chain(message.bytes().map(plain)).collect())
            }
        }
    }

    /// The part of a qXfer object that begins at `offset` and fits in `room` bytes of packet.
    pub fn page(object: &[u8], offset: u64, length: u64, room: usize) -> Self {
        let rest = object.get(offset as usize..).unwrap_or_default();
        let count = escaped_prefix(&rest[..rest.len().min(length as usize)], room);
        Self::binary(if count == rest.len() { "l" } else { "m" }, &rest[..count])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_page_says_so_itself() {
        assert_eq!(Reply::page(b"abc", 0, 2, 99).0, b"mab");
        assert_eq!(Reply::page(b"ab#", 2, 2, 99).0, b"l}\x03");
        assert_eq!(Reply::page(b"abc", u64::MAX, u64::MAX, 99).0, b"l");
    }

    #[test]
    fn error_text_cannot_break_the_frame() {
        assert_eq!(Reply::error(ErrorStyle::Text, "no $a#b\n").0, b"E.no  a b ");
    }
}

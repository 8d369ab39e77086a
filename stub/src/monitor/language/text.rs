//! Lines, names and paths are bytes, but the language is easier to write over `str`. So each byte
//! that is not UTF-8 travels as one of the last 128 private-use characters, and is put back on
//! the way out.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

const ESCAPES: u32 = 0x10_ff00;

fn escaped_byte(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(ESCAPES)?).ok().filter(|byte| !byte.is_ascii())
}

pub fn decode(bytes: &[u8]) -> String {
    let escape = |&byte: &u8| char::from_u32(ESCAPES + u32::from(byte));
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        if chunk.valid().is_ascii() {
            text.push_str(chunk.valid());
        } else {
            for character in chunk.valid().chars() {
                match escaped_byte(character) {
                    Some(_) => {
                        text.extend(character.to_string().as_bytes().iter().filter_map(escape))
                    }
                    None => text.push(character),
                }
            }
        }
        text.extend(chunk.invalid().iter().filter_map(escape));
    }
    text
}

pub fn encode(text: &str) -> Cow<'_, [u8]> {
    if text.is_ascii() {
        return text.as_bytes().into();
    }
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match escaped_byte(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes.into()
}

pub fn to_os(text: &str) -> OsString {
    OsString::from_vec(encode(text).into_owned())
}

pub fn from_os(text: impl AsRef<OsStr>) -> String {
    decode(text.as_ref().as_bytes())
}

/// Text that the program chose, made safe to print: it cannot start a line or steer a terminal.
pub fn printable(text: &str) -> String {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

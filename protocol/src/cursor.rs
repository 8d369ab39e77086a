//! Reading the fields of a packet from left to right.

use crate::encoding;

/// Why a packet could not be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("malformed packet: expected {0}")]
    Expected(&'static str),
    #[error("malformed packet: expected '{0}'")]
    Separator(char),
}

pub(crate) type Parsed<T> = Result<T, Malformed>;

#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub(crate) &'a [u8]);

impl<'a> Cursor<'a> {
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// Steps over `text` if it comes next.
    pub(crate) fn eat(&mut self, text: &str) -> bool {
        self.0.strip_prefix(text.as_bytes()).map(|rest| self.0 = rest).is_some()
    }

    pub(crate) fn expect(&mut self, separator: char) -> Parsed<&mut Self> {
        match self.byte() {
            Some(byte) if char::from(byte) == separator => Ok(self),
            _ => Err(Malformed::Separator(separator)),
        }
    }

    pub(crate) fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let (taken, rest) = self.0.split_at(self.0.iter().take_while(|&&b| wanted(b)).count());
        self.0 = rest;
        taken
    }

    /// Everything before `separator`, or before the end.
    pub(crate) fn until(&mut self, separator: char) -> &'a [u8] {
        self.take_while(|byte| char::from(byte) != separator)
    }

    pub(crate) fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.0)
    }

    /// A hex number that fits `T`.
    pub(crate) fn number<T: TryFrom<u64>>(&mut self) -> Parsed<T> {
        let digits = self.take_while(|byte| byte.is_ascii_hexdigit());
        let value = str::from_utf8(digits).ok().and_then(|text| u64::from_str_radix(text, 16).ok());
        value.and_then(|v| T::try_from(v).ok()).ok_or(Malformed::Expected("a hex number in range"))
    }

    /// `ADDRESS,LENGTH`.
    pub(crate) fn span(&mut self) -> Parsed<(u64, u64)> {
        Ok((self.number()?, self.expect(',')?.number()?))
    }

    pub(crate) fn flag(&mut self) -> Parsed<bool> {
        match self.number::<u8>()? {
            value @ (0 | 1) => Ok(value == 1),
            _ => Err(Malformed::Expected("0 or 1")),
        }
    }

    /// As many pairs of hex digits as come next.
    pub(crate) fn hex(&mut self) -> Parsed<Vec<u8>> {
        encoding::unhex(self.take_while(|byte| byte.is_ascii_hexdigit()))
            .ok_or(Malformed::Expected("pairs of hex digits"))
    }

    /// The rest of the packet, as binary data.
    pub(crate) fn binary(&mut self) -> Parsed<Vec<u8>> {
        encoding::unescape(self.rest()).ok_or(Malformed::Expected("a byte after the escape"))
    }

    /// `LENGTH,HEX`: the bytes of an agent expression.
    pub(crate) fn bytecode(&mut self) -> Parsed<Vec<u8>> {
        let length: u32 = self.number()?;
        let digits = self.expect(',')?.0.split_off(..2 * length as usize);
        digits.and_then(encoding::unhex).ok_or(Malformed::Expected("bytecode of the stated length"))
    }

    /// Items that each begin with `;`.
    pub(crate) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Parsed<T>) -> Parsed<Vec<T>> {
        let mut items = Vec::new();
        while self.eat(";") {
            items.push(item(self)?);
        }
        Ok(items)
    }
}

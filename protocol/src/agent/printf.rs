//! `printf` formats. gdb sends a format as the user typed it, with its escapes still spelled out.

use super::run::{Budget, End, read_string};
use super::{Host, MAX_WIDTH, RunError, Unary, VerifyError};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Format {
    /// Each conversion, with the text before it.
    conversions: Vec<(Vec<u8>, Conversion)>,
    tail: Vec<u8>,
}

impl Format {
    pub(super) fn parse(source: &[u8], arguments: usize) -> Result<Self, VerifyError> {
        let [source @ .., 0] = source else { return Err(VerifyError::Format("no terminator")) };
        let text = unescape(source)?;
        let mut rest = &text[..];
        let mut format = Self { conversions: Vec::new(), tail: Vec::new() };
        while let Some(&byte) = rest.split_off_first() {
            if byte != b'%' || take(&mut rest, b"%") {
                format.tail.push(byte);
            } else {
                let before = std::mem::take(&mut format.tail);
                format.conversions.push((before, Conversion::parse(&mut rest)?));
            }
        }
        if format.arguments() != arguments {
            return Err(VerifyError::Format("wrong number of arguments"));
        }
        Ok(format)
    }

    pub(super) fn arguments(&self) -> usize {
        self.conversions.len()
    }

    pub(super) fn render(
        &self,
        arguments: impl Iterator<Item = u64>,
        host: &mut dyn Host,
        budget: &mut Budget,
    ) -> Result<Vec<u8>, RunError> {
        let mut text = Vec::new();
        for ((before, conversion), value) in self.conversions.iter().zip(arguments) {
            let converted = conversion.render(value, host)?;
            budget.spend(before.len() + converted.len())?;
            text.extend(before.iter().chain(&converted));
        }
        budget.spend(self.tail.len())?;
        text.extend(&self.tail);
        Ok(text)
    }
}

fn take(rest: &mut &[u8], prefix: &[u8]) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}

/// Takes at most `most` digits. No digits are a zero.
fn take_number(rest: &mut &[u8], radix: u32, most: usize) -> usize {
    let digits = rest.iter().take(most).map_while(|&byte| char::from(byte).to_digit(radix));
    let (count, value) = digits.fold((0, 0_u32), |(count, value), digit| {
        (count + 1, value.saturating_mul(radix).saturating_add(digit))
    });
    *rest = &rest[count..];
    value as usize
}

fn unescape(mut rest: &[u8]) -> Result<Vec<u8>, VerifyError> {
    let mut text = Vec::new();
    while let Some(&byte) = rest.split_off_first() {
        text.push(match rest.first() {
            _ if byte != b'\\' => byte,
            Some(b'0'..=b'7') => take_number(&mut rest, 8, 3) as u8,
            _ => match rest.split_off_first() {
                Some(b'a') => 0x07,
                Some(b'b') => 0x08,
                Some(b'e') => 0x1b,
                Some(b'f') => 0x0c,
                Some(b'n') => b'\n',
                Some(b'r') => b'\r',
                Some(b't') => b'\t',
                Some(b'v') => 0x0b,
                Some(b'x') if rest.first().is_some_and(u8::is_ascii_hexdigit) => {
                    take_number(&mut rest, 16, 2) as u8
                }
                Some(&quoted @ (b'\\' | b'"' | b'\'' | b'?')) => quoted,
                _ => return Err(VerifyError::Format("unknown escape")),
            },
        });
    }
    Ok(text)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Conversion {
    flags: Vec<u8>,
    width: usize,
    precision: Option<usize>,
    /// The size of an integer argument.
    bits: u8,
    letter: u8,
}

impl Conversion {
    fn parse(rest: &mut &[u8]) -> Result<Self, VerifyError> {
        let flags: Vec<u8> = rest.iter().copied().take_while(|b| b"-+ #0'".contains(b)).collect();
        *rest = &rest[flags.len()..];
        let width = take_number(rest, 10, usize::MAX);
        let precision = take(rest, b".").then(|| take_number(rest, 10, usize::MAX));
        if width.max(precision.unwrap_or(0)) > MAX_WIDTH {
            return Err(VerifyError::Format("field too wide"));
        }
        let sizes = [("hh", 8), ("h", 16), ("ll", 64), ("l", 64), ("z", 64), ("j", 64), ("t", 64)];
        let size = sizes.into_iter().find(|(prefix, _)| take(rest, prefix.as_bytes()));
        let letter = match rest.split_off_first() {
            Some(&letter @ (b'd' | b'i' | b'u' | b'o' | b'x' | b'X')) => letter,
            Some(&letter @ (b'c' | b's' | b'p')) if size.is_none() => letter,
            _ => return Err(VerifyError::Format("unsupported conversion")),
        };
        Ok(Self { flags, width, precision, bits: size.map_or(32, |(_, bits)| bits), letter })
    }

    fn has(&self, flag: u8) -> bool {
        self.flags.contains(&flag)
    }

    fn render(&self, value: u64, host: &mut dyn Host) -> Result<Vec<u8>, RunError> {
        let mut text = match self.letter {
            b'c' => vec![value as u8],
            b's' if value == 0 => b"(null)".to_vec(),
            b's' => match read_string(host, value, self.precision.map_or(u64::MAX, |n| n as u64)) {
                (text, End::Unreadable) => {
                    return Err(RunError::Memory(value.wrapping_add(text.len() as u64)));
                }
                (text, _) => text,
            },
            b'p' if value == 0 => b"(nil)".to_vec(),
            b'p' => self.pad_number("0x", format!("{value:x}")),
            _ => self.integer(value),
        };
        let padding = self.width.saturating_sub(text.len());
        let at = if self.has(b'-') { text.len() } else { 0 };
        text.splice(at..at, std::iter::repeat_n(b' ', padding));
        Ok(text)
    }

    fn integer(&self, value: u64) -> Vec<u8> {
        let signed = Unary::SignExtend(self.bits).apply(value) as i64;
        let value = Unary::ZeroExtend(self.bits).apply(value);
        let mut digits = match self.letter {
            _ if value == 0 && self.precision == Some(0) => String::new(),
            b'u' => value.to_string(),
            b'o' => format!("{value:o}"),
            b'x' => format!("{value:x}"),
            b'X' => format!("{value:X}"),
            _ => signed.unsigned_abs().to_string(),
        };
        let prefix = match self.letter {
            b'd' | b'i' if signed < 0 => "-",
            b'd' | b'i' if self.has(b'+') => "+",
            b'd' | b'i' if self.has(b' ') => " ",
            b'x' if self.has(b'#') && value != 0 => "0x",
            b'X' if self.has(b'#') && value != 0 => "0X",
            _ => "",
        };
        if self.letter == b'o' && self.has(b'#') && !digits.starts_with('0') {
            digits.insert(0, '0');
        }
        self.pad_number(prefix, digits)
    }

    fn pad_number(&self, prefix: &str, digits: String) -> Vec<u8> {
        let fills = self.has(b'0') && !self.has(b'-');
        let least = if fills { self.width.saturating_sub(prefix.len()) } else { 0 };
        let least = self.precision.unwrap_or(least);
        format!("{prefix}{digits:0>least$}").into_bytes()
    }
}

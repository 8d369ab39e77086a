//! Requests for registers, memory, breakpoints, objects and files.

use super::Request;
use crate::cursor::{Cursor, Malformed, Parsed};

/// What follows a breakpoint's address and kind: agent bytecode, not yet verified.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct BreakpointTail {
    pub conditions: Vec<Vec<u8>>,
    pub commands: Vec<Vec<u8>>,
    /// The commands go on running after the client has left.
    pub persistent: bool,
}

/// Requests that gdbstub serves. They are checked here first, since it trusts lengths and digits.
#[derive(Debug, PartialEq, Eq)]
pub enum Backend {
    /// `g`
    ReadRegisters,
    /// `p`
    ReadRegister(usize),
    /// `m`
    ReadMemory { address: u64, length: u64 },
    /// `Z0` to `Z4`
    Insert { kind: u8, address: u64, length: u64, tail: BreakpointTail },
    /// `vFile:open`
    Open { path: Vec<u8>, flags: u32, mode: u32 },
    /// Any other, to pass on as it came.
    Verbatim,
}

/// Requests that gdbstub lacks, or serves too slowly.
#[derive(Debug, PartialEq, Eq)]
pub enum Data<'a> {
    /// `x`
    ReadBinary {
        address: u64,
        length: u64,
    },
    /// `X`
    WriteBinary {
        address: u64,
        bytes: Vec<u8>,
    },
    Crc {
        address: u64,
        length: u64,
    },
    Search {
        address: u64,
        length: u64,
        pattern: Vec<u8>,
    },
    ReadTags {
        address: u64,
        length: u64,
        kind: u32,
    },
    WriteTags {
        address: u64,
        length: u64,
        kind: u32,
        tags: Vec<u8>,
    },
    IsTagged(u64),
    ReadObject {
        object: &'a [u8],
        annex: &'a [u8],
        offset: u64,
        length: u64,
    },
    WriteObject {
        object: &'a [u8],
        offset: u64,
        bytes: Vec<u8>,
    },
    /// `vFile:pread`
    ReadFile {
        handle: u32,
        count: usize,
        offset: u64,
    },
    /// `vFile:stat` and `vFile:lstat`
    Stat {
        path: Vec<u8>,
        follow: bool,
    },
}

pub(super) fn parse<'a>(name: &str, fields: &mut Cursor<'a>) -> Parsed<Option<Request<'a>>> {
    Ok(match backend(name, fields)? {
        Some(request) => Some(Request::Backend(request)),
        None => data(name, fields)?.map(Request::Data),
    })
}

fn backend(name: &str, fields: &mut Cursor) -> Parsed<Option<Backend>> {
    const FILE_CALLS: [&str; 6] =
        [":close:", ":pwrite:", ":fstat:", ":unlink:", ":readlink:", ":setfs:"];
    match name {
        "g" => return Ok(Some(Backend::ReadRegisters)),
        "p" => return Ok(Some(Backend::ReadRegister(fields.number()?))),
        "m" => {
            let (address, length) = fields.span()?;
            return Ok(Some(Backend::ReadMemory { address, length }));
        }
        "Z" | "z" => {
            let kind @ 0..=4 = fields.number()? else { return Ok(None) };
            let (address, length) = fields.expect(',')?.span()?;
            if name == "Z" {
                return Ok(Some(Backend::Insert { kind, address, length, tail: tail(fields)? }));
            }
        }
        "vFile" if fields.eat(":open:") => {
            let (path, flags) = (fields.hex()?, fields.expect(',')?.number()?);
            return Ok(Some(Backend::Open { path, flags, mode: fields.expect(',')?.number()? }));
        }
        "vFile" if FILE_CALLS.iter().any(|call| fields.eat(call)) => _ = fields.rest(),
        "G" => _ = fields.hex()?,
        "P" => _ = (fields.number::<usize>()?, fields.expect('=')?.hex()?),
        "M" => {
            let (_, length) = fields.span()?;
            exactly(length, fields.expect(':')?.hex()?)?;
        }
        "QStartupWithShell" | "QDisableRandomization" => _ = fields.expect(':')?.flag()?,
        "QEnvironmentHexEncoded" | "QEnvironmentUnset" | "QSetWorkingDir" => {
            fields.expect(':')?.hex()?;
        }
        "QEnvironmentReset" => {}
        "QCatchSyscalls" => _ = (fields.expect(':')?.flag()?, fields.list(Cursor::number::<u64>)?),
        _ => return Ok(None),
    }
    Ok(Some(Backend::Verbatim))
}

fn data<'a>(name: &str, fields: &mut Cursor<'a>) -> Parsed<Option<Data<'a>>> {
    Ok(Some(match name {
        "x" => fields.span().map(|(address, length)| Data::ReadBinary { address, length })?,
        "X" => {
            let (address, length) = fields.span()?;
            Data::WriteBinary { address, bytes: exactly(length, fields.expect(':')?.binary()?)? }
        }
        "qCRC" => {
            fields.expect(':')?.span().map(|(address, length)| Data::Crc { address, length })?
        }
        "qSearch" if fields.eat(":memory:") => Data::Search {
            address: fields.number()?,
            length: fields.expect(';')?.number()?,
            pattern: fields.expect(';')?.binary()?,
        },
        "qMemTags" | "QMemTags" => {
            let (address, length) = fields.expect(':')?.span()?;
            let kind = fields.expect(':')?.number()?;
            match name {
                "qMemTags" => Data::ReadTags { address, length, kind },
                _ => Data::WriteTags { address, length, kind, tags: fields.expect(':')?.hex()? },
            }
        }
        "qIsAddressTagged" => Data::IsTagged(fields.expect(':')?.number()?),
        "qXfer" => {
            let object = fields.expect(':')?.until(':');
            if fields.eat(":read:") {
                let annex = fields.until(':');
                let (offset, length) = fields.expect(':')?.span()?;
                Data::ReadObject { object, annex, offset, length }
            } else if fields.eat(":write:") {
                fields.until(':');
                let offset = fields.expect(':')?.number()?;
                Data::WriteObject { object, offset, bytes: fields.expect(':')?.binary()? }
            } else {
                return Ok(None);
            }
        }
        "vFile" if fields.eat(":pread:") => Data::ReadFile {
            handle: fields.number()?,
            count: fields.expect(',')?.number()?,
            offset: fields.expect(',')?.number()?,
        },
        "vFile" if fields.eat(":stat:") => Data::Stat { path: fields.hex()?, follow: true },
        "vFile" if fields.eat(":lstat:") => Data::Stat { path: fields.hex()?, follow: false },
        _ => return Ok(None),
    }))
}

fn exactly(length: u64, bytes: Vec<u8>) -> Parsed<Vec<u8>> {
    let agrees = bytes.len() as u64 == length;
    agrees.then_some(bytes).ok_or(Malformed::Expected("data of the stated length"))
}

fn tail(fields: &mut Cursor) -> Parsed<BreakpointTail> {
    fn expressions(fields: &mut Cursor) -> Parsed<Vec<Vec<u8>>> {
        let mut list = Vec::new();
        // The manual separates expressions with `;`, and gdb runs them together.
        while fields.eat("X") || fields.eat(";X") {
            list.push(fields.bytecode()?);
        }
        Ok(list)
    }
    let mut tail = BreakpointTail { conditions: expressions(fields)?, ..Default::default() };
    if fields.eat(";cmds:") {
        tail.persistent = fields.flag()?;
        tail.commands = expressions(fields.expect(',')?)?;
    }
    Ok(tail)
}

//! Tracepoint requests.

use std::ops::{Range, RangeInclusive};

use crate::cursor::{Cursor, Malformed, Parsed};

/// One location of a tracepoint.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub number: u16,
    pub address: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Definition {
    pub location: Location,
    pub enabled: bool,
    pub steps: u64,
    pub pass_count: u64,
    pub condition: Option<Vec<u8>>,
}

/// Something to collect. `E` is agent bytecode, before or after it is verified.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Collect<E = Vec<u8>> {
    /// The client's register mask, in hex.
    Registers(String),
    Memory {
        base: Option<u16>,
        offset: u64,
        length: u64,
    },
    Expression(E),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum FrameQuery {
    /// Back to the live program.
    None,
    Number(usize),
    Tracepoint(u64),
    Inside(RangeInclusive<u64>),
    Outside(RangeInclusive<u64>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Trace {
    Init,
    /// `more` says that packets with actions follow.
    Define {
        definition: Definition,
        more: bool,
    },
    /// With `stepping`, these and all later actions belong to `while-stepping`.
    Actions {
        location: Location,
        stepping: bool,
        actions: Vec<Collect>,
        more: bool,
    },
    /// A piece of the user's own text, kept only to be uploaded again.
    Source {
        location: Location,
        text: String,
    },
    DefineVariable {
        number: u16,
        initial: i64,
        builtin: bool,
        name: Vec<u8>,
    },
    Enable(Location, bool),
    ReadOnly(Vec<Range<u64>>),
    Disconnected(bool),
    Circular(bool),
    /// `None` asks for the default.
    BufferSize(Option<u64>),
    /// Keys and their texts.
    Notes(Vec<(Vec<u8>, Vec<u8>)>),
    Start,
    Stop,
    Status,
    TracepointStatus(Location),
    Variable(u16),
    Frame(FrameQuery),
    UploadTracepoints {
        first: bool,
    },
    UploadVariables {
        first: bool,
    },
    ReadBuffer {
        offset: u64,
        length: u64,
    },
}

impl Trace {
    pub(super) fn parse(name: &str, fields: &mut Cursor) -> Parsed<Option<Self>> {
        Ok(Some(match name {
            "QTinit" => Self::Init,
            "QTDP" if fields.eat(":-") => actions(fields)?,
            "QTDP" => definition(fields.expect(':')?)?,
            "QTDPsrc" => {
                let location = location(fields.expect(':')?)?;
                let text =
                    fields.expect(':')?.take_while(|b| b.is_ascii_alphanumeric() || b == b':');
                Self::Source { location, text: String::from_utf8_lossy(text).into() }
            }
            "QTDV" => Self::DefineVariable {
                number: fields.expect(':')?.number()?,
                initial: fields.expect(':')?.number::<u64>()? as i64,
                builtin: fields.expect(':')?.flag()?,
                name: fields.expect(':')?.hex()?,
            },
            "QTEnable" | "QTDisable" => {
                Self::Enable(location(fields.expect(':')?)?, name == "QTEnable")
            }
            "QTro" => {
                let mut ranges = Vec::new();
                while fields.eat(":") {
                    ranges.push(fields.span().map(|(start, end)| start..end)?);
                }
                Self::ReadOnly(ranges)
            }
            "QTDisconnected" => Self::Disconnected(fields.expect(':')?.flag()?),
            "QTBuffer" if fields.eat(":circular:") => Self::Circular(fields.flag()?),
            "QTBuffer" if fields.eat(":size:-1") => Self::BufferSize(None),
            "QTBuffer" if fields.eat(":size:") => Self::BufferSize(Some(fields.number()?)),
            "QTNotes" => {
                let mut notes = Vec::new();
                fields.expect(':')?;
                while !fields.is_empty() {
                    notes.push((fields.until(':').to_vec(), fields.expect(':')?.hex()?));
                    fields.eat(";");
                }
                Self::Notes(notes)
            }
            "QTStart" => Self::Start,
            "QTStop" => Self::Stop,
            "qTStatus" => Self::Status,
            "qTP" => Self::TracepointStatus(location(fields.expect(':')?)?),
            "qTV" => Self::Variable(fields.expect(':')?.number()?),
            "QTFrame" => Self::Frame(frame_query(fields.expect(':')?)?),
            "qTfP" | "qTsP" => Self::UploadTracepoints { first: name == "qTfP" },
            "qTfV" | "qTsV" => Self::UploadVariables { first: name == "qTfV" },
            "qTBuffer" => fields
                .expect(':')?
                .span()
                .map(|(offset, length)| Self::ReadBuffer { offset, length })?,
            _ => return Ok(None),
        }))
    }
}

fn location(fields: &mut Cursor) -> Parsed<Location> {
    Ok(Location { number: fields.number()?, address: fields.expect(':')?.number()? })
}

fn definition(fields: &mut Cursor) -> Parsed<Trace> {
    let location = location(fields)?;
    let enabled = match fields.expect(':')?.byte() {
        Some(letter @ (b'E' | b'D')) => letter == b'E',
        _ => return Err(Malformed::Expected("E or D")),
    };
    let (steps, pass_count) = (fields.expect(':')?.number()?, fields.expect(':')?.number()?);
    if fields.eat(":F") || fields.eat(":S") {
        return Err(Malformed::Expected("an ordinary tracepoint, not a fast or static one"));
    }
    let condition = fields.eat(":X").then(|| fields.bytecode()).transpose()?;
    let definition = Definition { location, enabled, steps, pass_count, condition };
    Ok(Trace::Define { definition, more: fields.eat("-") })
}

fn actions(fields: &mut Cursor) -> Parsed<Trace> {
    let location = location(fields)?;
    let stepping = fields.expect(':')?.eat("S");
    let mut actions = Vec::new();
    loop {
        actions.push(match fields.byte() {
            Some(b'R') => {
                let mask = fields.take_while(|byte| byte.is_ascii_hexdigit());
                Collect::Registers(String::from_utf8_lossy(mask).into())
            }
            Some(b'M') => {
                // "No base register" is -1, which gdb writes as 32 unsigned bits.
                let base =
                    if fields.eat("-1") { None } else { fields.number::<u64>()?.try_into().ok() };
                let (offset, length) = fields.expect(',')?.span()?;
                Collect::Memory { base, offset, length }
            }
            Some(b'X') => Collect::Expression(fields.bytecode()?),
            end @ (None | Some(b'-')) => {
                return Ok(Trace::Actions { location, stepping, actions, more: end.is_some() });
            }
            Some(_) => return Err(Malformed::Expected("one of the actions R, M and X")),
        });
    }
}

fn frame_query(fields: &mut Cursor) -> Parsed<FrameQuery> {
    let range = |fields: &mut Cursor| Ok(fields.number()?..=fields.expect(':')?.number()?);
    Ok(if fields.eat("pc:") {
        fields.number().map(|pc| FrameQuery::Inside(pc..=pc))?
    } else if fields.eat("tdp:") {
        FrameQuery::Tracepoint(fields.number()?)
    } else if fields.eat("range:") {
        FrameQuery::Inside(range(fields)?)
    } else if fields.eat("outside:") {
        FrameQuery::Outside(range(fields)?)
    } else if fields.eat("-1") || fields.eat("ffffffff") {
        FrameQuery::None
    } else {
        FrameQuery::Number(fields.number()?)
    })
}

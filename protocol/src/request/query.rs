//! Requests about the conversation itself.

use crate::cursor::{Cursor, Parsed};

#[derive(Debug, PartialEq, Eq)]
pub enum Query<'a> {
    /// `qSupported`, with the client's features as it wrote them.
    Supported(Vec<&'a [u8]>),
    StartNoAck,
    /// `qRcmd`
    Monitor(Vec<u8>),
    /// `qferrule.Rcmd`: `qRcmd` for a client that reads one reply to each request.
    PacedMonitor(Vec<u8>),
    /// `qSymbol::`
    OfferSymbols,
    /// `qSymbol:VALUE:NAME`
    Symbol {
        name: Vec<u8>,
        address: Option<u64>,
    },
    ExecAndArgs,
}

impl<'a> Query<'a> {
    pub(super) fn parse(name: &str, fields: &mut Cursor<'a>) -> Parsed<Option<Self>> {
        Ok(Some(match name {
            "qSupported" => {
                fields.eat(":");
                Self::Supported(fields.rest().split(|&byte| byte == b';').collect())
            }
            "QStartNoAckMode" => Self::StartNoAck,
            "qRcmd" => Self::Monitor(fields.expect(',')?.hex()?),
            "qferrule.Rcmd" => Self::PacedMonitor(fields.expect(',')?.hex()?),
            "qSymbol" if fields.eat("::") => match fields.hex()? {
                name if name.is_empty() => Self::OfferSymbols,
                name => Self::Symbol { name, address: None },
            },
            "qSymbol" => Self::Symbol {
                address: Some(fields.expect(':')?.number()?),
                name: fields.expect(':')?.hex()?,
            },
            "qExecAndArgs" => Self::ExecAndArgs,
            _ => return Ok(None),
        }))
    }
}

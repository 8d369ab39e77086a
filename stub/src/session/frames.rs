//! Looking at a trace frame as if it were the stopped program.

use std::fmt::Write;
use std::ops::Range;

use ferrule_arch::Layout;
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::trace::FrameQuery;

use super::{Failure, Outcome};
use crate::inferior::Error;
use crate::inferior::trace::{Frame, Tracer};

/// The trace frame that stands in for the live program, if one does, and its number.
#[derive(Default)]
pub(super) struct Frames(Option<(usize, Frame)>);

impl Frames {
    pub(super) fn selected(&self) -> Option<&Frame> {
        self.0.as_ref().map(|(_, frame)| frame)
    }

    pub(super) fn require_live_program(&self) -> Outcome<()> {
        self.selected().map_or(Ok(()), |_| Err(Failure::Refused("a trace frame cannot be changed")))
    }

    /// Selects the frame that a query finds. A search begins after the selected one.
    pub(super) fn select(&mut self, tracer: &Tracer, query: &FrameQuery) -> Reply {
        let buffer = &tracer.buffer;
        let next = self.0.as_ref().map_or(0, |(selected, _)| selected + 1);
        let search =
            |wanted: &dyn Fn(&Frame) -> bool| buffer.frames_from(next).find(|(_, it)| wanted(it));
        let found = match query {
            FrameQuery::None => {
                self.0 = None;
                return Reply::ok();
            }
            FrameQuery::Number(number) => buffer.frames_from(*number).next(),
            FrameQuery::Tracepoint(number) => {
                search(&|frame| u64::from(frame.tracepoint) == *number)
            }
            FrameQuery::Inside(range) => search(&|frame| range.contains(&frame.pc)),
            FrameQuery::Outside(range) => search(&|frame| !range.contains(&frame.pc)),
        };
        let Some(found) = found else { return Reply::text("F-1") };
        let (number, frame) = self.0.insert(found);
        Reply::text(format!("F{number:x}T{:x}", frame.tracepoint))
    }

    /// Registers of the selected frame in hex, with `x` for what was not collected. The pc is always known.
    pub(super) fn registers(&self, layout: &Layout, numbers: Range<usize>) -> Outcome {
        let frame = self.selected().ok_or(Failure::Refused("no trace frame is selected"))?;
        layout
            .registers()
            .get(numbers.clone())
            .ok_or(Error::from(ferrule_arch::RegisterError::Unknown))?;
        let (mut text, mut offset) = (String::new(), 0);
        for (number, register) in layout.registers().iter().enumerate().take(numbers.end) {
            let value = frame.registers().and_then(|all| all.get(offset..offset + register.size));
            offset += register.size;
            text += &match value {
                _ if number < numbers.start => continue,
                Some(value) => hex(value),
                None if number == layout.pc_number() => {
                    hex(&frame.pc.to_le_bytes()[..register.size])
                }
                None => "xx".repeat(register.size),
            };
        }
        Ok(Reply::text(text))
    }

    /// The `traceframe-info` object.
    pub(super) fn contents(&self) -> Outcome<String> {
        let frame = self.selected().ok_or(Failure::Refused("no trace frame is selected"))?;
        let mut xml = String::from("<traceframe-info>");
        for (start, bytes) in frame.memory() {
            let _ = write!(xml, r#"<memory start="{start:#x}" length="{:#x}"/>"#, bytes.len());
        }
        for (number, _) in frame.variables() {
            let _ = write!(xml, r#"<tvar id="{number}"/>"#);
        }
        Ok(xml + "</traceframe-info>")
    }
}

//! Looking at a trace frame as if it were the stopped program.

use std::fmt::Write;
use std::ops::Range;

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::trace::FrameQuery;

use super::{Failure, Outcome, Session};
use crate::inferior::Error;
use crate::inferior::trace::Frame;

impl Session<'_> {
    pub(super) fn frame(&self) -> Option<&Frame> {
        self.client.frame.as_ref().map(|(_, frame)| frame)
    }

    pub(super) fn require_live_program(&self) -> Outcome<()> {
        self.frame().map_or(Ok(()), |_| Err(Failure::Refused("a trace frame cannot be changed")))
    }

    /// Selects the frame that a query finds. A search begins after the selected one.
    pub(super) fn select_frame(&mut self, query: &FrameQuery) -> Reply {
        let buffer = &self.stub.engine.tracer.buffer;
        let next = self.client.frame.as_ref().map_or(0, |(selected, _)| selected + 1);
        let search =
            |wanted: &dyn Fn(&Frame) -> bool| buffer.frames_from(next).find(|(_, it)| wanted(it));
        let found = match query {
            FrameQuery::None => {
                self.client.frame = None;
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
        let (number, frame) = self.client.frame.insert(found);
        Reply::text(format!("F{number:x}T{:x}", frame.tracepoint))
    }

    /// Registers of the selected frame in hex, with `x` for what was not collected. The pc is always known.
    pub(super) fn frame_registers(&mut self, numbers: Range<usize>) -> Outcome {
        let layout = self.stub.engine.thread(self.tid()?).layout()?;
        let frame = self.frame().ok_or(Failure::Refused("no trace frame is selected"))?;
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

    pub(super) fn read_frame_memory(
        &self,
        frame: &Frame,
        address: u64,
        buffer: &mut [u8],
    ) -> Outcome<usize> {
        if let Some(collected) = frame.memory_at(address) {
            let count = collected.len().min(buffer.len());
            buffer[..count].copy_from_slice(&collected[..count]);
            return Ok(count);
        }
        let engine = &self.stub.engine;
        let declared = engine.tracer.read_only.iter().find(|range| range.contains(&address));
        // gdb declares a PIE's sections at their addresses in the file, and leaves libraries out.
        // Where it cannot read the code, its AArch64 unwinder puts locals in the wrong place.
        let constant = declared.cloned().or_else(|| {
            let mut mappings = engine.process(self.pid().ok()?).mappings().ok()?.into_iter();
            mappings.find(|m| m.range.contains(&address) && m.is_fixed_code()).map(|m| m.range)
        });
        let count =
            buffer.len().min((constant.ok_or(Error::Memory(address))?.end - address) as usize);
        Ok(engine.process(self.pid()?).read_memory(address, &mut buffer[..count])?)
    }

    /// The `traceframe-info` object.
    pub(super) fn frame_contents(&self) -> Outcome<String> {
        let frame = self.frame().ok_or(Failure::Refused("no trace frame is selected"))?;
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

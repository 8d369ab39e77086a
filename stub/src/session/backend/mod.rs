//! gdbstub as a stateless service for registers, memory, breakpoints, files and launch settings.
//!
//! Each request gets a fresh state machine, since any error consumes one. The target has no resume
//! operations, so gdbstub holds no thread or running state that could disagree with the session's.

mod cpu;
mod files;
mod settings;
mod target;

use std::convert::Infallible;

use ferrule_arch::native::breakpoint::WATCHES_READS;
use ferrule_protocol::Malformed;
use ferrule_protocol::encoding::{checksum, hex, push_hex};
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Backend, BreakpointTail};
use gdbstub::stub::GdbStub;
use gdbstub::stub::state_machine::GdbStubStateMachine;

use super::wire::Wire;
use super::{Client, Failure, Outcome};
use crate::state::Stub;
pub(super) use files::OpenFiles;
use target::Adapter;

/// gdbstub needs room beyond the request to build a reply.
const SCRATCH: usize = 8192;

struct Sink<'a>(&'a mut Vec<u8>);

impl gdbstub::conn::Connection for Sink<'_> {
    type Error = Infallible;

    fn write(&mut self, byte: u8) -> Result<(), Infallible> {
        self.0.push(byte);
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Infallible> {
        Ok(())
    }
}

pub(super) struct Service<'s, 'a> {
    pub(super) stub: &'s mut Stub,
    pub(super) client: &'s mut Client,
    pub(super) wire: &'s Wire<'a>,
}

impl Service<'_, '_> {
    /// Serves a request, first rewriting what gdbstub would get wrong.
    pub(super) fn serve(&mut self, request: Backend, body: &[u8]) -> Outcome {
        let mut tail = BreakpointTail::default();
        let rewritten = match request {
            // gdbstub cannot say that a register of run-time size is unavailable.
            Backend::ReadRegisters | Backend::ReadRegister(_)
                if self.client.frames.selected().is_some() =>
            {
                let layout = self.stub.engine.thread(self.client.selection.tid()?).layout()?;
                let numbers = match request {
                    Backend::ReadRegister(number) => number..number.saturating_add(1),
                    _ => 0..self.client.block_register_count(self.wire, &layout),
                };
                return self.client.frames.registers(&layout, numbers);
            }
            // It encodes a byte at a time, at a thirtieth of the speed.
            Backend::ReadMemory { address, length } if length > SCRATCH as u64 / 2 => {
                let mut bytes = vec![0; (length as usize).min(self.wire.packet_size() / 2)];
                let count = self.client.view(&mut self.stub.engine).read(address, &mut bytes)?;
                return Ok(Reply::hex("", &bytes[..count]));
            }
            // It would report an error in a later chunk as data.
            Backend::ReadMemory { address, length } => {
                let length = length.min(self.wire.packet_size() as u64 / 2);
                return self.ask_gdbstub(
                    format!("m{address:x},{length:x}").as_bytes(),
                    length as usize,
                    tail,
                );
            }
            // With "unsupported", gdb uses an access watchpoint and tells reads from writes itself.
            Backend::Insert { kind: 3, .. } if !WATCHES_READS => return Ok(Reply::unsupported()),
            Backend::Insert { kind, address, length, tail: given } => {
                tail = given;
                format!("Z{kind},{address:x},{length:x}")
            }
            // It takes a mode such as setuid for a broken link.
            Backend::Open { path, flags, mode } => {
                format!("vFile:open:{},{flags:x},{:x}", hex(&path), mode & 0o777)
            }

            _ => return self.ask_gdbstub(body, 0, tail),
        };
        self.ask_gdbstub(rewritten.as_bytes(), 0, tail)
    }

    /// The features that gdbstub serves, less those that depend on the link or the client.
    pub(super) fn features(&mut self) -> Vec<String> {
        let offer = self
            .ask_gdbstub(b"qSupported:multiprocess+", 0, BreakpointTail::default())
            .unwrap_or_default();
        let offer = String::from_utf8_lossy(&offer.0).into_owned();
        offer.split(';').filter(|feature| feature.starts_with('Q')).map(String::from).collect()
    }

    /// `room` is how many bytes of data the reply may need.
    fn ask_gdbstub(&mut self, body: &[u8], room: usize, tail: BreakpointTail) -> Outcome {
        let mut frame = [b"$", body, b"#"].concat();
        push_hex(&mut frame, &[checksum(body)]);
        let mut buffer = std::mem::take(&mut self.client.gdbstub_buffer);
        buffer.resize(buffer.len().max(frame.len() + room + SCRATCH), 0);
        // gdbstub searches its whole buffer for this after each packet.
        buffer[frame.len()] = b'#';
        let Self { stub, client, wire } = self;
        let mut adapter = Adapter { stub, client, wire, tail, failure: None };
        let mut output = Vec::with_capacity(2 * room + 64);
        let served = feed(&mut adapter, &frame, &mut buffer, &mut output);
        let failure = adapter.failure;
        self.client.gdbstub_buffer = buffer;
        match (failure, served, &output[..]) {
            (Some(failure), ..) => Err(failure),
            (None, Some(()), [b'+', b'$', reply @ .., b'#', _, _]) => Ok(Reply(reply.to_vec())),
            _ => Err(Failure::Malformed(Malformed::Expected("the fields that the manual gives"))),
        }
    }
}

fn feed(
    adapter: &mut Adapter,
    frame: &[u8],
    buffer: &mut [u8],
    output: &mut Vec<u8>,
) -> Option<()> {
    let stub = GdbStub::builder(Sink(output)).with_packet_buffer(buffer).build().ok()?;
    let mut machine = stub.run_state_machine(adapter).ok()?;
    for &byte in frame {
        let GdbStubStateMachine::Idle(idle) = machine else { return None };
        machine = idle.incoming_data(adapter, byte).ok()?;
    }
    Some(())
}

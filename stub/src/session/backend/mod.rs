//! gdbstub as a stateless service for registers, memory, breakpoints, files and launch settings.
//!
//! Each request gets a fresh state machine, since any error consumes one. The target has no resume
//! operations, so gdbstub holds no thread or running state that could disagree with the session's.

mod cpu;
mod files;
mod settings;
mod target;

use std::convert::Infallible;

use ferrule_arch::Layout;
use ferrule_arch::native::breakpoint::WATCHES_READS;
use ferrule_protocol::Malformed;
use ferrule_protocol::encoding::{checksum, hex, push_hex};
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Backend, BreakpointTail};
use gdbstub::stub::GdbStub;
use gdbstub::stub::state_machine::GdbStubStateMachine;

use super::{Failure, Outcome, Session};
use target::Adapter;

/// gdbstub needs room beyond the request to build a reply.
const SCRATCH: usize = 8192;

#[derive(Default)]
pub(super) struct State {
    /// gdbstub's packet buffer, kept between requests.
    buffer: Vec<u8>,
    files: files::OpenFiles,
}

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

impl Session<'_> {
    /// Serves a request, first rewriting what gdbstub would get wrong.
    pub(super) fn backend(&mut self, request: Backend, body: &[u8]) -> Outcome {
        let mut tail = BreakpointTail::default();
        let rewritten = match request {
            // gdbstub cannot say that a register of run-time size is unavailable.
            Backend::ReadRegisters if self.frame().is_some() => {
                let layout = self.stub.engine.thread(self.tid()?).layout()?;
                return self.frame_registers(0..self.block_register_count(&layout));
            }
            Backend::ReadRegister(number) if self.frame().is_some() => {
                return self.frame_registers(number..number.saturating_add(1));
            }
            // It encodes a byte at a time, at a thirtieth of the speed.
            Backend::ReadMemory { address, length } if length > SCRATCH as u64 / 2 => {
                let mut bytes = vec![0; (length as usize).min(self.wire.packet_size() / 2)];
                let count = self.read_memory(address, &mut bytes)?;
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
    pub(super) fn backend_features(&mut self) -> Vec<String> {
        let offer = self
            .ask_gdbstub(b"qSupported:multiprocess+", 0, BreakpointTail::default())
            .unwrap_or_default();
        let offer = String::from_utf8_lossy(&offer.0).into_owned();
        offer.split(';').filter(|feature| feature.starts_with('Q')).map(String::from).collect()
    }

    /// How many registers the reply to `g` holds. The client fetches the others when it wants them.
    pub(super) fn block_register_count(&self, layout: &Layout) -> usize {
        match self.client.object.described {
            _ if self.wire.is_serial() => layout.general_count(),
            true => layout.registers().len(),
            false => layout.assumed_count(),
        }
    }

    /// `room` is how many bytes of data the reply may need.
    fn ask_gdbstub(&mut self, body: &[u8], room: usize, tail: BreakpointTail) -> Outcome {
        let mut frame = [b"$", body, b"#"].concat();
        push_hex(&mut frame, &[checksum(body)]);
        let mut buffer = std::mem::take(&mut self.client.backend.buffer);
        buffer.resize(buffer.len().max(frame.len() + room + SCRATCH), 0);
        // gdbstub searches its whole buffer for this after each packet.
        buffer[frame.len()] = b'#';
        let (mut output, mut adapter) =
            (Vec::with_capacity(2 * room + 64), Adapter { session: self, tail, failure: None });
        let served = feed(&mut adapter, &frame, &mut buffer, &mut output);
        let failure = adapter.failure;
        self.client.backend.buffer = buffer;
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

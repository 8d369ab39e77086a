//! The requests for memory and files that gdbstub lacks.

use std::time::{Duration, Instant};

use crc::{CRC_32_MPEG_2, Crc, Table};
use ferrule_protocol::encoding::escaped_prefix;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::Data;

use super::{Failure, Outcome, Session};
use crate::inferior::Error;
use crate::sys::pending::is_termination_pending;

const CHUNK: usize = 256 << 10;
/// gdb asks again if nothing comes for two seconds. It skips an ack that it does not expect.
const KEEP_ALIVE: Duration = Duration::from_millis(500);
/// The `type` of AArch64's allocation tags.
const ALLOCATION_TAGS: u32 = 1;

impl Session<'_> {
    pub(super) fn data(&mut self, request: Data) -> Outcome {
        Ok(match request {
            Data::ReadBinary { address, length } => {
                Reply::binary("b", &self.read_for_packet(address, length)?)
            }
            Data::WriteBinary { address, bytes } => {
                self.write_memory(address, &bytes).map(|()| Reply::ok())?
            }
            Data::Crc { address, length } => {
                static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_MPEG_2);
                let mut digest = CRC.digest();
                self.scan(address, length, 0, |_, bytes| {
                    digest.update(bytes);
                    None
                })?;
                Reply::text(format!("C{:x}", digest.finalize()))
            }
            Data::Search { address, length, pattern } => {
                let finder = memchr::memmem::Finder::new(&pattern);
                let overlap = pattern.len().saturating_sub(1);
                let found = self.scan(address, length, overlap, |at, bytes| {
                    Some(at + finder.find(bytes)? as u64)
                })?;
                Reply::text(found.map_or("0".into(), |at| format!("1,{at:x}")))
            }
            Data::ReadTags { kind, .. } | Data::WriteTags { kind, .. }
                if kind != ALLOCATION_TAGS =>
            {
                return Err(Failure::Refused("only allocation tags are kept in memory"));
            }
            Data::ReadTags { address, length, .. } => {
                Reply::hex("m", &self.stub.engine.process(self.pid()?).read_tags(address, length)?)
            }
            Data::WriteTags { address, length, tags, .. } => self
                .stub
                .engine
                .memory(self.pid()?)
                .write_tags(address, length, &tags)
                .map(|()| Reply::ok())?,
            Data::IsTagged(address) => {
                Reply::hex("", &[self.stub.engine.process(self.pid()?).is_tagged(address)?.into()])
            }
            Data::ReadObject { object, annex, offset, length } => {
                self.read_object(object, annex, offset, length)?
            }
            Data::WriteObject { object: b"siginfo", offset, bytes } => {
                self.stub.engine.thread(self.tid()?).write_siginfo(offset as usize, &bytes)?;
                Reply::text(format!("{:x}", bytes.len()))
            }
            Data::WriteObject { .. } => Reply::unsupported(),
            Data::ReadFile { handle, count, offset } => self.read_file(handle, count, offset),
            Data::Stat { path, follow } => self.stat(&path, follow),
        })
    }

    /// Reads as much as fits in a binary reply.
    pub(super) fn read_for_packet(&self, address: u64, length: u64) -> Outcome<Vec<u8>> {
        let room = self.wire.packet_size() - 1;
        let mut bytes = vec![0; room.min(length as usize)];
        let count = self.read_memory(address, &mut bytes)?;
        bytes.truncate(escaped_prefix(&bytes[..count], room));
        Ok(bytes)
    }

    /// Reads from the selected trace frame or the live program, and says how many bytes there were.
    pub(super) fn read_memory(&self, address: u64, buffer: &mut [u8]) -> Outcome<usize> {
        match self.frame() {
            Some(frame) => self.read_frame_memory(frame, address, buffer),
            None => Ok(self.stub.engine.process(self.pid()?).read_memory(address, buffer)?),
        }
    }

    pub(super) fn write_memory(&mut self, address: u64, bytes: &[u8]) -> Outcome<()> {
        self.require_live_program()?;
        Ok(self.stub.engine.memory(self.pid()?).write(address, bytes)?)
    }

    /// Shows `visit` a span of memory in chunks that overlap by `overlap`, until it finds something.
    fn scan(
        &mut self,
        mut address: u64,
        mut length: u64,
        overlap: usize,
        mut visit: impl FnMut(u64, &[u8]) -> Option<u64>,
    ) -> Outcome<Option<u64>> {
        let (mut buffer, mut last_sign) = (vec![0; CHUNK + overlap], Instant::now());
        while length > overlap as u64 {
            let wanted = buffer.len().min(length as usize);
            let count = self.read_memory(address, &mut buffer[..wanted])?;
            if let found @ Some(_) = visit(address, &buffer[..count]) {
                return Ok(found);
            }
            if count <= overlap {
                return Err(Error::Memory(address.wrapping_add(count as u64)).into());
            }
            (address, length) =
                (address.wrapping_add((count - overlap) as u64), length - (count - overlap) as u64);
            if last_sign.elapsed() > KEEP_ALIVE {
                last_sign = Instant::now();
                if !self.wire.keep_alive() {
                    return Err(Failure::Refused("the client has gone"));
                }
                if is_termination_pending() {
                    return Err(Failure::Refused("the stub is ending"));
                }
            }
        }
        Ok(None)
    }
}

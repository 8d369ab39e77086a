//! The requests for memory and files that gdbstub lacks.

use std::time::{Duration, Instant};

use crc::{CRC_32_MPEG_2, Crc, Table};
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::Data;

use super::objects::Objects;
use super::view::View;
use super::wire::Wire;
use super::{Client, Failure, Outcome};
use crate::inferior::Error;
use crate::state::Stub;
use crate::sys::pending::is_termination_pending;

const CHUNK: usize = 256 << 10;
/// gdb asks again if nothing comes for two seconds. It skips an ack that it does not expect.
const KEEP_ALIVE: Duration = Duration::from_millis(500);
/// The `type` of AArch64's allocation tags.
const ALLOCATION_TAGS: u32 = 1;

pub(super) fn serve(
    stub: &mut Stub,
    client: &mut Client,
    wire: &mut Wire,
    request: Data,
) -> Outcome {
    let (pid, packet_size) = (client.selection.pid(), wire.packet_size());
    let mut view = client.view(&mut stub.engine);
    Ok(match request {
        Data::ReadBinary { address, length } => {
            Reply::binary("b", &view.read_for_packet(address, length, packet_size)?)
        }
        Data::WriteBinary { address, bytes } => {
            view.write(address, &bytes).map(|()| Reply::ok())?
        }
        Data::Crc { address, length } => {
            static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_MPEG_2);
            let mut digest = CRC.digest();
            scan(&view, wire, address, length, 0, |_, bytes| {
                digest.update(bytes);
                None
            })?;
            Reply::text(format!("C{:x}", digest.finalize()))
        }
        Data::Search { address, length, pattern } => {
            let finder = memchr::memmem::Finder::new(&pattern);
            let overlap = pattern.len().saturating_sub(1);
            let found = scan(&view, wire, address, length, overlap, |at, bytes| {
                Some(at + finder.find(bytes)? as u64)
            })?;
            Reply::text(found.map_or("0".into(), |at| format!("1,{at:x}")))
        }
        Data::ReadTags { kind, .. } | Data::WriteTags { kind, .. } if kind != ALLOCATION_TAGS => {
            return Err(Failure::Refused("only allocation tags are kept in memory"));
        }
        Data::ReadTags { address, length, .. } => {
            Reply::hex("m", &view.engine.process(pid?).read_tags(address, length)?)
        }
        Data::WriteTags { address, length, tags, .. } => {
            view.engine.memory(pid?).write_tags(address, length, &tags).map(|()| Reply::ok())?
        }
        Data::IsTagged(address) => {
            Reply::hex("", &[view.engine.process(pid?).is_tagged(address)?.into()])
        }
        Data::ReadObject { object, annex, offset, length } => {
            Objects { stub, client, wire }.read(object, annex, offset, length)?
        }
        Data::WriteObject { object: b"siginfo", offset, bytes } => {
            view.engine.thread(view.selection.tid()?).write_siginfo(offset as usize, &bytes)?;
            Reply::text(format!("{:x}", bytes.len()))
        }
        Data::WriteObject { .. } => Reply::unsupported(),
        Data::ReadFile { handle, count, offset } => {
            client.files.read(handle, count, offset, packet_size)
        }
        Data::Stat { path, follow } => {
            client.files.stat(&stub.engine, &mut client.libraries, &path, follow)
        }
    })
}

/// Shows `visit` a span of memory in chunks that overlap by `overlap`, until it finds something.
fn scan(
    view: &View,
    wire: &mut Wire,
    mut address: u64,
    mut length: u64,
    overlap: usize,
    mut visit: impl FnMut(u64, &[u8]) -> Option<u64>,
) -> Outcome<Option<u64>> {
    let (mut buffer, mut last_sign) = (vec![0; CHUNK + overlap], Instant::now());
    while length > overlap as u64 {
        let wanted = buffer.len().min(length as usize);
        let count = view.read(address, &mut buffer[..wanted])?;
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
            if !wire.keep_alive() {
                return Err(Failure::Refused("the client has gone"));
            }
            if is_termination_pending() {
                return Err(Failure::Refused("the stub is ending"));
            }
        }
    }
    Ok(None)
}

//! lldb's requests about memory: its regions, and room for compiled expressions.

use std::collections::HashMap;
use std::fmt::Write;

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use nix::libc;

use crate::inferior::{Engine, Error, Pid};
use crate::session::{Failure, Outcome};

const PERMISSIONS: [(u8, i32); 3] =
    [(b'r', libc::PROT_READ), (b'w', libc::PROT_WRITE), (b'x', libc::PROT_EXEC)];

/// The mapping that holds `address`, or the gap from there to the next one.
pub(super) fn region(engine: &Engine, pid: Pid, address: u64) -> Outcome {
    let mappings = engine.process(pid).mappings()?;
    let next = mappings.iter().find(|mapping| address < mapping.range.end);
    let Some(mapping) = next.filter(|mapping| mapping.range.start <= address) else {
        let end = next.map_or(u64::MAX, |mapping| mapping.range.start);
        return Ok(Reply::text(format!("start:{address:x};size:{:x};", end - address)));
    };
    let allowed = PERMISSIONS.iter().filter(|(_, bit)| mapping.allows(*bit));
    let permissions: String = allowed.map(|&(letter, _)| char::from(letter)).collect();
    let (start, size) = (mapping.range.start, mapping.range.end - mapping.range.start);
    let mut text = format!("start:{start:x};size:{size:x};permissions:{permissions};");
    if !mapping.name().is_empty() {
        let _ = write!(text, "name:{};", hex(mapping.name()));
    }
    Ok(Reply::text(text))
}

/// The length of each block that lldb has been given, by its address.
#[derive(Default)]
pub(super) struct Allocations(HashMap<u64, u64>);

impl Allocations {
    /// Without this lldb calls the program's `mmap`. If there is none yet, as at the first stop, it
    /// never compiles an expression again.
    pub(super) fn allocate(
        &mut self,
        engine: &mut Engine,
        pid: Pid,
        length: u64,
        permissions: &[u8],
    ) -> Outcome {
        let wanted = PERMISSIONS.iter().filter(|(letter, _)| permissions.contains(letter));
        let protection = wanted.map(|(_, bit)| bit).sum();
        let address = match engine.memory(pid).map_scratch(length, protection) {
            // After an error lldb evaluates nothing at all. This leaves the call to lldb.
            Err(Error::Refused(_)) => return Ok(Reply::unsupported()),
            result => result?,
        };
        self.0.insert(address, length);
        Ok(Reply::text(format!("{address:x}")))
    }

    pub(super) fn free(&mut self, engine: &mut Engine, pid: Pid, address: u64) -> Outcome {
        let length = self.0.remove(&address);
        let length = length.ok_or(Failure::Refused("no memory was allocated at that address"))?;
        engine.memory(pid).unmap_scratch(address, length)?;
        Ok(Reply::ok())
    }
}

//! qXfer objects. One is made when its start is asked for, and then paged from a copy.

use ferrule_protocol::reply::Reply;

use super::monitor::Call;
use super::wire::Wire;
use super::{Client, Failure, Outcome, threads};
use crate::host;
use crate::inferior::{Pid, Tid};
use crate::state::Stub;

#[derive(Default)]
pub(super) struct Cache {
    /// The object's name and annex.
    key: (Vec<u8>, Vec<u8>),
    bytes: Vec<u8>,
    /// The client has read the target description.
    pub(super) described: bool,
}

pub(super) struct Objects<'s, 'a> {
    pub(super) stub: &'s mut Stub,
    pub(super) client: &'s mut Client,
    pub(super) wire: &'s mut Wire<'a>,
}

impl Objects<'_, '_> {
    pub(super) fn read(&mut self, name: &[u8], annex: &[u8], offset: u64, length: u64) -> Outcome {
        let key = (name.to_vec(), annex.to_vec());
        // gdb reads a siginfo field by field, from any offset and any thread.
        if offset == 0 || key != self.client.object.key || name == b"siginfo" {
            let Some(bytes) = self.make(name, annex)? else {
                return Ok(Reply::unsupported());
            };
            let described = self.client.object.described || name == b"features";
            self.client.object = Cache { key, bytes, described };
        }
        Ok(Reply::page(&self.client.object.bytes, offset, length, self.wire.packet_size() - 1))
    }

    fn make(&mut self, name: &[u8], annex: &[u8]) -> Outcome<Option<Vec<u8>>> {
        const BAD_ANNEX: Failure = Failure::Refused("that object has no such annex");
        let Self { stub, client, wire } = self;
        let (engine, pid) = (&mut stub.engine, client.selection.pid());
        Ok(Some(match (name, annex) {
            (b"features", b"target.xml") => {
                let thread = client.selection.any(engine).ok_or(Failure::NoProcess)?;
                engine.thread(Tid(thread.tid)).fresh_layout()?.target_xml().into()
            }
            (b"auxv", b"") => engine.process(pid?).auxv()?,
            (b"exec-file", b"") => engine.process(pid?).executable()?,
            (b"exec-file", _) => {
                let pid = hex_number(annex).and_then(|pid| pid.try_into().ok()).ok_or(BAD_ANNEX)?;
                engine.process(Pid(pid)).executable()?
            }
            (b"libraries-svr4", _) => {
                client.libraries.list(engine, pid?, annex, !client.features.is_lldb)?.into()
            }
            (b"threads", b"") => threads::list(engine, client.features.multiprocess).into(),
            (b"siginfo", b"") => engine.thread(client.selection.tid()?).program_siginfo()?.into(),
            (b"symbols", _) => Call::new(stub, client, wire).symbols(annex)?.into(),
            (b"completions", _) => Call::new(stub, client, wire).completions(annex)?.into(),
            // gdb explains an empty table as a wrong name, and an error not at all.
            (b"osdata", _) => host::osdata(annex).unwrap_or_default().into(),
            (b"traceframe-info", b"") => client.frames.contents()?.into(),
            (b"features" | b"auxv" | b"threads" | b"siginfo" | b"traceframe-info", _) => {
                return Err(BAD_ANNEX);
            }
            _ => return Ok(None),
        }))
    }
}

pub(super) fn hex_number(text: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok()
}

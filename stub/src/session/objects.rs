//! qXfer objects. One is made when its start is asked for, and then paged from a copy.

use std::fmt::Write;

use ferrule_protocol::ThreadPattern;
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;

use super::{Failure, Outcome, Session};
use crate::host::{self, xml::escape};
use crate::inferior::{Pid, Tid};

#[derive(Default)]
pub(super) struct Cache {
    /// The object's name and annex.
    key: (Vec<u8>, Vec<u8>),
    bytes: Vec<u8>,
    /// The client has read the target description.
    pub(super) described: bool,
}

impl Session<'_> {
    pub(super) fn read_object(
        &mut self,
        name: &[u8],
        annex: &[u8],
        offset: u64,
        length: u64,
    ) -> Outcome {
        let key = (name.to_vec(), annex.to_vec());
        // gdb reads a siginfo field by field, from any offset and any thread.
        if offset == 0 || key != self.client.object.key || name == b"siginfo" {
            let Some(bytes) = self.make_object(name, annex)? else {
                return Ok(Reply::unsupported());
            };
            let described = self.client.object.described || name == b"features";
            self.client.object = Cache { key, bytes, described };
        }
        Ok(Reply::page(&self.client.object.bytes, offset, length, self.wire.packet_size() - 1))
    }

    fn make_object(&mut self, name: &[u8], annex: &[u8]) -> Outcome<Option<Vec<u8>>> {
        const BAD_ANNEX: Failure = Failure::Refused("that object has no such annex");
        Ok(Some(match (name, annex) {
            (b"features", b"target.xml") => {
                let thread =
                    self.find_thread(ThreadPattern::default()).ok_or(Failure::NoProcess)?;
                self.stub.engine.thread(Tid(thread.tid)).fresh_layout()?.target_xml().into()
            }
            (b"auxv", b"") => self.stub.engine.process(self.pid()?).auxv()?,
            (b"exec-file", b"") => self.stub.engine.process(self.pid()?).executable()?,
            (b"exec-file", _) => {
                let pid = hex_number(annex).and_then(|pid| pid.try_into().ok()).ok_or(BAD_ANNEX)?;
                self.stub.engine.process(Pid(pid)).executable()?
            }
            (b"libraries-svr4", _) => self.library_list(annex)?.into(),
            (b"threads", b"") => self.thread_list().into(),
            (b"siginfo", b"") => self.stub.engine.thread(self.tid()?).program_siginfo()?.into(),
            (b"symbols", _) => self.symbols_object(annex)?.into(),
            (b"completions", _) => self.completions_object(annex)?.into(),
            // gdb explains an empty table as a wrong name, and an error not at all.
            (b"osdata", _) => host::osdata(annex).unwrap_or_default().into(),
            (b"traceframe-info", b"") => self.frame_contents()?.into(),
            (b"features" | b"auxv" | b"threads" | b"siginfo" | b"traceframe-info", _) => {
                return Err(BAD_ANNEX);
            }
            _ => return Ok(None),
        }))
    }

    fn thread_list(&mut self) -> String {
        let mut xml = String::from("<threads>");
        for thread in self.matching_threads(ThreadPattern::default()) {
            let _ =
                write!(xml, r#"<thread id="{}""#, thread.encode(self.client.features.multiprocess));
            let details = self.stub.engine.thread(Tid(thread.tid)).summary();
            details.core.inspect(|core| _ = write!(xml, r#" core="{core}""#));
            details.name.inspect(|name| _ = write!(xml, r#" name="{}""#, escape(name)));
            if let (Some(handle), Ok(abi)) =
                (details.handle, self.stub.engine.process(Pid(thread.pid)).abi())
            {
                let _ = write!(xml, r#" handle="{}""#, hex(&handle.to_le_bytes()[..abi.word_size]));
            }
            xml.push_str("/>");
        }
        xml + "</threads>"
    }
}

pub(super) fn hex_number(text: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok()
}

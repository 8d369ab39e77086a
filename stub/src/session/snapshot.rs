//! What a client may not ask of a snapshot, and how each client is best told.

use std::fs::File;

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::trace::Trace;
use ferrule_protocol::request::{Control, Data, Lldb, Motion, Request};
use nix::errno::Errno;

use super::resume::Mode;
use super::selection::matching_threads;
use super::stop_reply::stop_reply;
use super::{Client, Failure, Outcome};
use crate::host;
use crate::inferior::{Portrait, Tid};
use crate::state::Stub;

const FROZEN: &str =
    "this is a snapshot, which cannot run or be changed; `monitor snapshot` takes a fresh one";
const LOST: &str = "the snapshot has been killed, perhaps for want of memory; `monitor snapshot` takes a fresh one";

/// The snapshot's mappings, if `path` names its process's. gdb finds the vDSO by them.
pub(super) fn maps_file(portrait: &Portrait, path: &[u8]) -> Option<Result<File, Errno>> {
    let within = path.strip_prefix(format!("/proc/{}/", portrait.pid).as_bytes())?;
    let is_maps = within == b"maps" || (within.starts_with(b"task/") && within.ends_with(b"/maps"));
    let lines = portrait.regions.iter().flat_map(|region| region.mapping.line());
    is_maps.then(|| host::file_holding(&lines.collect::<Vec<_>>()))
}

pub(super) struct Guard<'a> {
    pub(super) stub: &'a mut Stub,
    pub(super) client: &'a mut Client,
}

impl Guard<'_> {
    /// The answer to a request that would run or change a snapshot, if this is one.
    pub(super) fn answer(&mut self, body: &[u8]) -> Option<Outcome> {
        let snapshot = self.stub.engine.snapshot()?;
        let body = Lldb::split_thread(body).map_or(body, |(body, _)| body);
        let refusal = Some(Err(Failure::Refused(FROZEN)));
        match body {
            [b'm' | b'x', ..] if snapshot.is_lost() => return Some(Err(Failure::Refused(LOST))),
            // A client puts its breakpoints in first, and would never get to hear why it cannot resume.
            [b'Z' | b'z', ..] => return Some(Ok(Reply::ok())),
            [b'M' | b'X', rest @ ..] if self.is_idle_write(rest) => return Some(Ok(Reply::ok())),
            [b'M' | b'X' | b'P' | b'G', ..] => return refusal,
            // Told only that an allocation failed, lldb 14 would not fall back on its interpreter.
            [b'_', ..] => return Some(Ok(Reply::unsupported())),
            _ => {}
        }
        match Request::parse(body).ok()? {
            Request::Control(Control::Resume(actions))
                if actions.iter().all(|action| action.motion == Motion::Stop) =>
            {
                None
            }
            Request::Control(Control::Resume(_) | Control::ResumeChosen { .. })
                if self.client.features.is_lldb =>
            {
                Some(self.stop_lldb_at_once())
            }
            Request::Control(Control::Resume(actions))
                if matches!(self.client.mode, Mode::NonStop { .. }) =>
            {
                // Despite the error, gdb takes these threads to be running until it hears of a stop.
                for thread in actions
                    .iter()
                    .flat_map(|it| matching_threads(&self.stub.engine, it.threads))
                    .collect::<Vec<_>>()
                {
                    let engine = &mut self.stub.engine;
                    // A snapshot's threads do not vanish.
                    let _ =
                        engine.last_report(Tid(thread.tid)).map(|stop| engine.report_again(stop));
                }
                refusal
            }
            Request::Control(
                Control::Resume(_)
                | Control::ResumeChosen { .. }
                | Control::Run { .. }
                | Control::Attach(_),
            )
            | Request::Data(Data::WriteTags { .. } | Data::WriteObject { .. })
            | Request::Trace(Trace::Start) => refusal,
            _ => None,
        }
    }

    /// Whether a write is of nothing, or to the unused stack on which gdb sets up a call. gdb shows
    /// no reason for a failed write to memory, but does for the register that it writes next.
    fn is_idle_write(&mut self, request: &[u8]) -> bool {
        const REACH: u64 = 64 << 10;
        let mut fields = request.split(|byte| b",:".contains(byte));
        let mut number = || u64::from_str_radix(str::from_utf8(fields.next()?).ok()?, 16).ok();
        let Some((address, length)) = number().zip(number()) else { return false };
        let Some(general) = self
            .client
            .selection
            .tid()
            .ok()
            .and_then(|tid| self.stub.engine.thread(tid).general().ok())
        else {
            return false;
        };
        let red_zone =
            if general.instruction_set() == ferrule_arch::InstructionSet::X86_64 { 128 } else { 0 };
        let top = general.sp().saturating_sub(red_zone);
        length == 0
            || (address >= top.saturating_sub(REACH) && address.saturating_add(length) <= top)
    }

    /// lldb takes an error in reply to a resume for a lost connection.
    fn stop_lldb_at_once(&mut self) -> Outcome {
        let selection = &self.client.selection;
        let thread = selection.current.or(selection.any(&self.stub.engine));
        let report = thread.and_then(|thread| self.stub.engine.last_report(Tid(thread.tid)));
        let mut reply = stop_reply(self.stub, self.client, &report.ok_or(Failure::NoThread)?);
        reply.0.extend(format!("reason:exception;description:{};", hex(FROZEN.as_bytes())).bytes());
        Ok(reply)
    }
}

//! The monitor's place in a conversation: `qRcmd` and its two objects.

mod console;
mod xml;

use ferrule_protocol::ThreadPattern;
use ferrule_protocol::encoding::unhex;
use ferrule_protocol::reply::{ErrorStyle, Reply};

use super::resume::Mode;
use super::wire::Wire;
use super::{Ending, Failure, Outcome, Session};
use crate::inferior::Tid;
use crate::monitor::{Monitor, explain};
use crate::state::{EngineTarget, Stub, breakpoints_in, error_text, keyed};
use crate::transport::Kind;
pub(super) use console::Pace;
use console::{KeepAlive, Stream};

const MAX_REMOVED: usize = 100_000;

impl<'a> Session<'a> {
    /// `None` if the client gave the command up and sent another request.
    pub(super) fn monitor(&mut self, line: &[u8], pace: Pace) -> Option<Reply> {
        let (monitor, mut target, wire) = self.monitor_parts();
        let mut stream = Stream::new(wire, pace);
        let error = monitor.run(line, &mut target, &mut stream).err().map(|error| explain(&error));
        let wants_exit = target.wants_exit;
        let (reply, rest) = match (error, pace) {
            (None, _) => (Reply::ok(), Vec::new()),
            (Some(error), Pace::OnRequest) => (Reply::hex("E01;", &error), Vec::new()),
            // gdb would show no text that came with the error itself.
            (Some(error), Pace::Free) => {
                (Reply::error(ErrorStyle::Number, ""), [&error, &b"\n"[..]].concat())
            }
        };
        let is_awaited = stream.finish(&rest);
        if wants_exit {
            self.ending = Some(Ending::Exit);
        }
        is_awaited.then_some(reply)
    }

    pub(super) fn symbols_object(&mut self, annex: &[u8]) -> Outcome<String> {
        let (monitor, mut target, wire) = self.monitor_parts();
        let lookup = monitor.look_up(&text_of(annex)?, &mut target, &mut KeepAlive::new(wire));
        Ok(xml::symbols(&lookup.map_err(|error| Failure::Monitor(error_text(&error)))?))
    }

    pub(super) fn completions_object(&mut self, annex: &[u8]) -> Outcome<String> {
        let (monitor, mut target, wire) = self.monitor_parts();
        let found = monitor.complete(&text_of(annex)?, &mut target, &mut KeepAlive::new(wire));
        Ok(xml::completions(&found))
    }

    /// Call this before what is at `address` is removed.
    pub(super) fn note_removal(&mut self, address: u64) {
        if let Ok(pid) = self.pid()
            && self.client.removed.len() < MAX_REMOVED
        {
            let points = breakpoints_in(&self.stub.engine, pid, address..=address);
            self.client.removed.extend(points.map(keyed));
        }
    }

    fn monitor_parts(&mut self) -> (&mut Monitor, EngineTarget<'_>, &mut Wire<'a>) {
        let engine = &self.stub.engine;
        let selected = self.client.selected.map(|thread| Tid(thread.tid));
        let current = selected
            .filter(|&tid| engine.process_of(tid).is_some())
            .or_else(|| self.find_thread(ThreadPattern::default()).map(|thread| Tid(thread.tid)));
        let (link, removed) = (self.link_facts(), &self.client.removed);
        let Stub { monitor, engine, config, .. } = &mut *self.stub;
        (
            monitor,
            EngineTarget {
                engine,
                current,
                link,
                removed,
                copy_limit: config.copy_limit,
                wants_exit: false,
            },
            &mut self.wire,
        )
    }

    fn link_facts(&self) -> Vec<(&'static str, String)> {
        let connection = self.wire.connection();
        let transport = match connection.kind() {
            Kind::Tcp => "TCP".into(),
            Kind::Unix => "Unix socket".into(),
            Kind::Stdio => "standard input and output".into(),
            Kind::Serial { baud } => format!("serial line at {baud} baud"),
            Kind::Bridged { baud: None } => "bridge".into(),
            Kind::Bridged { baud: Some(baud) } => {
                format!("bridge, on a serial line at {baud} baud")
            }
        };
        let (features, yes_no) = (&self.client.features, |yes| if yes { "yes" } else { "no" });
        vec![
            ("Transport", transport),
            ("Client", connection.peer()),
            ("Packet size", format!("{} bytes", self.wire.packet_size())),
            ("Non-stop", yes_no(matches!(self.client.mode, Mode::NonStop { .. })).into()),
            ("Multi-process", yes_no(features.multiprocess).into()),
            ("Extended", yes_no(self.stub.extended).into()),
        ]
    }
}

fn text_of(annex: &[u8]) -> Outcome<Vec<u8>> {
    unhex(annex).ok_or(Failure::Refused("the annex is not hex"))
}

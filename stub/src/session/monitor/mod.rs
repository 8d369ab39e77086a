//! The monitor's place in a conversation: `qRcmd` and its two objects.

mod console;
mod xml;

use ferrule_protocol::encoding::unhex;
use ferrule_protocol::reply::{ErrorStyle, Reply};

use super::resume::Mode;
use super::wire::Wire;
use super::{Client, Failure, Outcome};
use crate::inferior::Tid;
use crate::monitor::{Monitor, explain};
use crate::state::{EngineTarget, Stub, error_text};
use crate::transport::Kind;
pub(super) use console::Pace;
use console::{KeepAlive, Stream};

/// One request to the monitor.
pub(super) struct Call<'s, 'a> {
    monitor: &'s mut Monitor,
    target: EngineTarget<'s>,
    wire: &'s mut Wire<'a>,
}

impl<'s, 'a> Call<'s, 'a> {
    pub(super) fn new(stub: &'s mut Stub, client: &'s Client, wire: &'s mut Wire<'a>) -> Self {
        let link = link_facts(stub, client, wire);
        let Stub { monitor, engine, config, .. } = stub;
        let current = client.selection.any(engine).map(|thread| Tid(thread.tid));
        let (removed, copy_limit) = (&client.removed, config.copy_limit);
        let target = EngineTarget { engine, current, link, removed, copy_limit, wants_exit: false };
        Self { monitor, target, wire }
    }

    /// `None` if the client gave the command up and sent another request.
    pub(super) fn run(&mut self, line: &[u8], pace: Pace) -> Option<Reply> {
        let mut stream = Stream::new(self.wire, pace);
        let outcome = self.monitor.run(line, &mut self.target, &mut stream);
        let error = outcome.err().map(|error| explain(&error));
        let (reply, rest) = match (error, pace) {
            (None, _) => (Reply::ok(), Vec::new()),
            (Some(error), Pace::OnRequest) => (Reply::hex("E01;", &error), Vec::new()),
            // gdb would show no text that came with the error itself.
            (Some(error), Pace::Free) => {
                (Reply::error(ErrorStyle::Number, ""), [&error, &b"\n"[..]].concat())
            }
        };
        stream.finish(&rest).then_some(reply)
    }

    pub(super) fn wants_exit(&self) -> bool {
        self.target.wants_exit
    }

    pub(super) fn symbols(self, annex: &[u8]) -> Outcome<String> {
        let Self { monitor, mut target, wire } = self;
        let lookup = monitor.look_up(&text_of(annex)?, &mut target, &mut KeepAlive::new(wire));
        Ok(xml::symbols(&lookup.map_err(|error| Failure::Monitor(error_text(&error)))?))
    }

    pub(super) fn completions(self, annex: &[u8]) -> Outcome<String> {
        let Self { monitor, mut target, wire } = self;
        let found = monitor.complete(&text_of(annex)?, &mut target, &mut KeepAlive::new(wire));
        Ok(xml::completions(&found))
    }
}

fn link_facts(stub: &Stub, client: &Client, wire: &Wire) -> Vec<(&'static str, String)> {
    let connection = wire.connection();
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
    let (features, yes_no) = (&client.features, |yes| if yes { "yes" } else { "no" });
    vec![
        ("Transport", transport),
        ("Client", connection.peer()),
        ("Packet size", format!("{} bytes", wire.packet_size())),
        ("Non-stop", yes_no(matches!(client.mode, Mode::NonStop { .. })).into()),
        ("Multi-process", yes_no(features.multiprocess).into()),
        ("Extended", yes_no(stub.extended).into()),
    ]
}

fn text_of(annex: &[u8]) -> Outcome<Vec<u8>> {
    unhex(annex).ok_or(Failure::Refused("the annex is not hex"))
}

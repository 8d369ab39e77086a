//! Getting to know a client: its features, ours, and the other questions of a connection's start.

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::request::{Query, Threads};
use nix::libc;
use std::os::unix::ffi::OsStrExt;

use super::monitor::Pace;
use super::{Client, Outcome, Session};
use crate::inferior::SignalSet;

/// What is offered to every client.
const OFFERED: &str = "QPassSignals+;QProgramSignals+;QNonStop+;QThreadEvents+;vContSupported+;\
    ConditionalBreakpoints+;BreakpointCommands+;binary-upload+;\
    qXfer:features:read+;qXfer:auxv:read+;qXfer:exec-file:read+;qXfer:libraries-svr4:read+;\
    augmented-libraries-svr4-read+;qXfer:siginfo:read+;qXfer:siginfo:write+;qXfer:osdata:read+;\
    qXfer:threads:read+;qXfer:traceframe-info:read+;ConditionalTracepoints+;TraceStateVariables+;\
    TracepointSource+;DisconnectedTracing+;InstallInTrace+;EnableDisableTracepoints+;\
    QTBuffer:size+;tracenz+;qXfer:symbols:read+;qXfer:completions:read+";

/// The extensions that this client has asked for.
#[derive(Default)]
pub(super) struct Features {
    /// The engine has been set up for this client.
    pub(super) welcomed: bool,
    pub(super) negotiated: bool,
    /// No other client offers `qRelocInsn`.
    pub(super) is_gdb: bool,
    pub(super) multiprocess: bool,
    pub(super) swbreak: bool,
    pub(super) hwbreak: bool,
    pub(super) no_resumed: bool,
    pub(super) error_text: bool,
    pub(super) single_argument: bool,
    pub(super) several_watch_addresses: bool,
}

impl Session<'_> {
    /// Sets the engine up for a new client.
    pub(super) fn welcome(&mut self) {
        self.client.features.welcomed = true;
        self.stub.engine.welcome_client();
        let interest = &mut self.stub.engine.interest;
        interest.stopping_signals = SignalSet::ALL;
        interest.withheld_signals = SignalSet::DEBUGGERS;
        self.client.selected = self.find_thread(Default::default());
        self.stub.lend_terminal();
    }

    pub(super) fn query(&mut self, request: Query) -> Outcome<Option<Reply>> {
        Ok(Some(match request {
            Query::Supported(features) => self.negotiate(&features),
            Query::StartNoAck if self.wire.is_serial() => Reply::unsupported(),
            Query::StartNoAck => {
                self.wire.send(&Reply::ok());
                self.wire.stop_acking();
                return Ok(None);
            }
            Query::Monitor(line) => return Ok(self.monitor(&line, Pace::Free)),
            Query::PacedMonitor(line) => return Ok(self.monitor(&line, Pace::OnRequest)),
            Query::OfferSymbols => {
                let pid = self.pid();
                self.client.wanted_symbols =
                    pid.map_or(Vec::new(), |pid| self.stub.engine.memory(pid).missing_symbols());
                self.next_symbol()
            }
            Query::Symbol { name, address } => {
                let asked =
                    self.client.wanted_symbols.pop().filter(|asked| asked.as_bytes() == name);
                if let Some((name, address)) = asked.zip(address) {
                    self.stub.engine.memory(self.pid()?).learn_symbol(name, address)?;
                }
                self.next_symbol()
            }
            Query::ExecAndArgs => match &self.stub.launch.program {
                None => Reply::text("U"),
                Some(program) => {
                    let arguments = self.stub.launch.arguments.shell_text();
                    Reply::text(format!("S;{};{};", hex(program.as_bytes()), hex(&arguments)))
                }
            },
        }))
    }

    fn next_symbol(&self) -> Reply {
        self.client
            .wanted_symbols
            .last()
            .map_or(Reply::ok(), |name| Reply::hex("qSymbol:", name.as_bytes()))
    }

    fn negotiate(&mut self, theirs: &[&[u8]]) -> Reply {
        if self.wire.is_serial() && self.client.features.negotiated {
            // A serial line has no end-of-file. This is the only sign that the last client has gone.
            self.stub.client_left();
            (self.client, self.ending) = (Client::default(), None);
            self.welcome();
        }
        let mut ours = vec![format!("PacketSize={:x}", self.wire.packet_size()), OFFERED.into()];
        ours.extend(self.backend_features());
        let mut agree = |name: &str| {
            let feature = format!("{name}+");
            theirs.contains(&feature.as_bytes()).then(|| ours.push(feature)).is_some()
        };
        self.client.features = Features {
            welcomed: true,
            negotiated: true,
            is_gdb: theirs.contains(&&b"qRelocInsn+"[..]),
            multiprocess: agree("multiprocess"),
            swbreak: agree("swbreak"),
            hwbreak: agree("hwbreak"),
            no_resumed: agree("no-resumed"),
            error_text: agree("error-message"),
            single_argument: agree("single-inf-arg"),
            several_watch_addresses: agree("multi-wp-addr"),
        };
        let interest = &mut self.stub.engine.interest;
        (interest.forks, interest.vforks) = (agree("fork-events"), agree("vfork-events"));
        interest.execs = agree("exec-events");
        if ferrule_arch::native::has_memory_tags(crate::inferior::own_auxv_value(libc::AT_HWCAP2)) {
            agree("memory-tagging");
        }
        ours.push(format!("QThreadOptions={:x}", Threads::OPTION_CLONE | Threads::OPTION_EXIT));
        if !self.wire.is_serial() {
            ours.push("QStartNoAckMode+".into());
        }
        ours.extend(self.greet_lldb(theirs));
        Reply::text(ours.join(";"))
    }
}

//! What a client can do, and what the stub offers it.

use ferrule_protocol::request::{Lldb, Threads};
use nix::libc;

use super::signals::Numbering;
use crate::inferior::{Interest, own_auxv_value};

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
    pub(super) is_lldb: bool,
    pub(super) multiprocess: bool,
    pub(super) swbreak: bool,
    pub(super) hwbreak: bool,
    pub(super) no_resumed: bool,
    pub(super) error_text: bool,
    pub(super) single_argument: bool,
    pub(super) several_watch_addresses: bool,
}

impl Features {
    pub(super) fn numbering(&self) -> Numbering {
        if self.is_lldb { Numbering::Linux } else { Numbering::Gdb }
    }

    /// Takes in a client's `qSupported`, and returns what of it is agreed to, with all that is offered.
    pub(super) fn negotiate(theirs: &[&[u8]], interest: &mut Interest) -> (Self, Vec<String>) {
        let mut ours = vec![OFFERED.to_owned()];
        let mut agree = |name: &str| {
            let feature = format!("{name}+");
            theirs.contains(&feature.as_bytes()).then(|| ours.push(feature)).is_some()
        };
        let features = Self {
            welcomed: true,
            negotiated: true,
            is_gdb: theirs.contains(&&b"qRelocInsn+"[..]),
            is_lldb: Lldb::is_sender_of(theirs),
            multiprocess: agree("multiprocess"),
            swbreak: agree("swbreak"),
            hwbreak: agree("hwbreak"),
            no_resumed: agree("no-resumed"),
            error_text: agree("error-message"),
            single_argument: agree("single-inf-arg"),
            several_watch_addresses: agree("multi-wp-addr"),
        };
        (interest.forks, interest.vforks) = (agree("fork-events"), agree("vfork-events"));
        // lldb expects these without asking.
        interest.execs = agree("exec-events") || features.is_lldb;
        if ferrule_arch::native::has_memory_tags(own_auxv_value(libc::AT_HWCAP2)) {
            agree("memory-tagging");
        }
        ours.push(format!("QThreadOptions={:x}", Threads::OPTION_CLONE | Threads::OPTION_EXIT));
        ours.extend(features.is_lldb.then(|| "native-signals+".into()));
        (features, ours)
    }
}

//! The engine's reports as stop replies.

use ferrule_arch::WatchKind;
use ferrule_arch::native::breakpoint::PC_ADVANCE;
use ferrule_protocol::WireSignal;
use ferrule_protocol::reply::{ErrorStyle, Reply};
use ferrule_protocol::stop::{Access, Reason, Stop};

use super::features::Features;
use super::selection::thread_id;
use super::signals::Numbering;
use super::{Client, lldb};
use crate::inferior::{Engine, Event, Exit, Report, Signal, Tid};
use crate::state::Stub;

pub(super) fn stop_reply(stub: &mut Stub, client: &mut Client, report: &Report) -> Reply {
    stub.note_exit(report);
    let engine = &mut stub.engine;
    if client.features.is_lldb
        && let Some(reply) = lldb::Stops::new(engine, client).reply(report)
    {
        return reply;
    }
    let (pid, thread) = (report.pid.0, thread_id(report.pid, report.tid));
    let (disabled, features) = (stub.config.disabled_packets, &client.features);
    let numbering = features.numbering();
    let stop = match report.event {
        Event::NothingResumed => return nothing_resumed(features),
        Event::Exited(Exit::Code(code)) => Stop::Exited { pid, code },
        Event::Exited(Exit::Signal(signal)) => {
            Stop::Killed { pid, signal: numbering.to_wire(signal) }
        }
        Event::ThreadExited(Exit::Code(code)) => Stop::ThreadExited { thread, code },
        Event::ThreadExited(Exit::Signal(_)) => Stop::ThreadExited { thread, code: 0 },
        _ if disabled.t => Stop::Signal(stop_signal(numbering, &report.event)),
        _ => Stop::Thread {
            signal: stop_signal(numbering, &report.event),
            thread: (!disabled.t_thread).then_some(thread),
            reasons: reasons(engine, features, report),
            // gdb would read these with the description of the old program.
            registers: if report.event == Event::Exec {
                Vec::new()
            } else {
                expedited(engine, report.tid)
            },
        },
    };
    stop.encode(features.multiprocess)
}

pub(super) fn nothing_resumed(features: &Features) -> Reply {
    match features.no_resumed {
        true => Stop::NothingResumed.encode(false),
        false => Reply::error(ErrorStyle::Text, "No unwaited-for children left."),
    }
}

fn stop_signal(numbering: Numbering, event: &Event) -> WireSignal {
    numbering.to_wire(match *event {
        Event::Stopped => return WireSignal::NONE,
        Event::Interrupted => Signal::INT,
        Event::Signal(signal) | Event::JobStop(signal) => signal,
        _ => Signal::TRAP,
    })
}

fn reasons(
    engine: &mut Engine,
    features: &Features,
    &Report { pid, tid, ref event }: &Report,
) -> Vec<Reason> {
    // A client with `swbreak` expects the pc on the trap. One without moves it back itself.
    let mut move_pc = |by: u64| {
        _ = engine.thread(tid).pc().and_then(|pc| engine.thread(tid).set_pc(pc.wrapping_add(by)))
    };
    let reason = match *event {
        Event::Breakpoint { hardware: true, .. } => {
            features.hwbreak.then_some(Reason::HardwareBreakpoint)
        }
        Event::Breakpoint { .. } if features.swbreak => Some(Reason::SoftwareBreakpoint),
        Event::Breakpoint { .. } => {
            move_pc(PC_ADVANCE);
            None
        }
        Event::ForeignTrap if features.swbreak => {
            move_pc(PC_ADVANCE.wrapping_neg());
            Some(Reason::SoftwareBreakpoint)
        }
        Event::Watchpoint(ref hits) => {
            let count = if features.several_watch_addresses { hits.len() } else { 1 };
            return hits
                .iter()
                .take(count)
                .map(|(watch, at)| Reason::Watchpoint(access(watch.kind), *at))
                .collect();
        }
        Event::SyscallEntry(number) => Some(Reason::SyscallEntry(number)),
        Event::SyscallReturn(number) => Some(Reason::SyscallReturn(number)),
        Event::Fork(child) => Some(Reason::Fork(thread_id(child, child.leader()))),
        Event::Vfork(child) => Some(Reason::Vfork(thread_id(child, child.leader()))),
        Event::VforkDone => Some(Reason::VforkDone),
        Event::Clone(child) => Some(Reason::Clone(thread_id(pid, child))),
        Event::Exec => Some(Reason::Exec(engine.process(pid).executable().unwrap_or_default())),
        Event::ThreadCreated => Some(Reason::Created),
        _ => None,
    };
    reason.into_iter().collect()
}

/// The registers that the client would ask for next.
pub(super) fn expedited(engine: &mut Engine, tid: Tid) -> Vec<(usize, Vec<u8>)> {
    let Ok(layout) = engine.thread(tid).layout() else { return Vec::new() };
    layout
        .expedited()
        .iter()
        .filter_map(|&number| Some((number, engine.thread(tid).read_register(number).ok()?)))
        .collect()
}

fn access(kind: WatchKind) -> Access {
    match kind {
        WatchKind::Write => Access::Write,
        WatchKind::Read => Access::Read,
        WatchKind::Access | WatchKind::Execute => Access::Any,
    }
}

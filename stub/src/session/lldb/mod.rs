//! lldb's dialect: its own packets, and those to which it gives another meaning than gdb does.
//!
//! A client is recognized once, by its `qSupported`. Nothing here runs for any other client.

mod memory;
mod registers;
mod stops;

use ferrule_arch::native::breakpoint::WATCH_STOPS_BEFORE_ACCESS;
use ferrule_arch::{Abi, native};
use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::{ErrorStyle, Reply};
use ferrule_protocol::request::{Backend, Control, Data, Lldb, Motion, Request, Threads};
use ferrule_protocol::stop::Stop;
use ferrule_protocol::{ThreadPattern, WireSignal};

use super::selection::matching_threads;
use super::{Failure, Outcome, Session};
use crate::inferior::{Engine, Order, Signal, Tid};
pub(super) use stops::Stops;

#[derive(Default)]
pub(super) struct State {
    error_text: bool,
    bare_reads: bool,
    allocations: memory::Allocations,
    stops: stops::Known,
    saved: registers::Saved,
}

impl State {
    pub(super) fn error_style(&self) -> ErrorStyle {
        if self.error_text { ErrorStyle::HexText } else { ErrorStyle::Number }
    }
}

/// Any stop answers lldb's interrupt. gdb's kind would outlast one, and stop the program again.
pub(super) fn interrupt(engine: &mut Engine) {
    for thread in matching_threads(engine, ThreadPattern::default()) {
        if engine.is_resumed(Tid(thread.tid)) {
            let _ = engine.order(Tid(thread.tid), Order::Stop, None);
        }
    }
}

/// Stands in front of [`Session::dispatch`].
pub(super) fn route(session: &mut Session, body: &[u8]) -> Outcome<Option<Reply>> {
    let (body, Some(thread)) = Lldb::split_thread(body)? else { return serve(session, body) };
    let selection = &mut session.client.selection;
    let thread = selection.find(&session.stub.engine, thread).ok_or(Failure::NoThread)?;
    // lldb remembers what it chose with `Hg`, so a suffix must not change that.
    let selected = selection.current.replace(thread);
    let outcome = serve(session, body);
    session.client.selection.current = selected;
    outcome
}

fn serve(session: &mut Session, body: &[u8]) -> Outcome<Option<Reply>> {
    let Some(request) = Lldb::parse(body)? else { return serve_shared(session, body) };
    let (engine, client) = (&mut session.stub.engine, &mut session.client);
    let (pid, tid, state) = (client.selection.pid(), client.selection.tid(), &mut client.lldb);
    // lldb reads the registers by what it is told of the machine, so that is the program's ABI.
    let abi = pid.as_ref().ok().and_then(|&pid| engine.process(pid).abi().ok());
    let abi = abi.unwrap_or(&native::ABI);
    Ok(Some(match request {
        Lldb::Agree | Lldb::Region(None) => Reply::ok(),
        Lldb::ErrorText => {
            state.error_text = true;
            Reply::ok()
        }
        Lldb::BareReads => {
            state.bare_reads = true;
            Reply::ok()
        }
        Lldb::Host => {
            // Where the CPU stops before the access, lldb has to step over it.
            let when = if WATCH_STOPS_BEFORE_ACCESS { "before" } else { "after" };
            Reply::text(format!("{}watchpoint_exceptions_received:{when};", machine(abi)))
        }
        // lldb 14 steps over a watched access only if this is answered too.
        Lldb::WatchpointSlots => {
            Reply::text(format!("num:{};", engine.process(pid?).watchpoint_slots()?))
        }
        Lldb::Allocate { length, permissions } => {
            state.allocations.allocate(engine, pid?, length, permissions)?
        }
        Lldb::Free(address) => state.allocations.free(engine, pid?, address)?,
        Lldb::Process => Reply::text(format!("pid:{:x};{}", pid?.0, machine(abi))),
        Lldb::Region(Some(address)) => memory::region(engine, pid?, address)?,
        Lldb::AllStops => Stops::new(engine, client).all()?,
        Lldb::StopOf(thread) => {
            let thread = client.selection.find(engine, thread).ok_or(Failure::NoThread)?;
            Stops::new(engine, client).stop_of(thread)
        }
        Lldb::SaveRegisters => state.saved.save(engine, tid?)?,
        Lldb::RestoreRegisters(number) => state.saved.restore(engine, tid?, number)?,
    }))
}

/// The packets that gdb has too.
fn serve_shared(session: &mut Session, body: &[u8]) -> Outcome<Option<Reply>> {
    let request = Request::parse(body)?;
    let (engine, client) = (&mut session.stub.engine, &mut session.client);
    match request {
        // The reply to lldb's own `x` is the bytes alone.
        Request::Data(Data::ReadBinary { address, length }) if client.lldb.bare_reads => {
            let size = session.wire.packet_size();
            let bytes = client.view(engine).read_for_packet(address, length, size)?;
            return Ok(Some(Reply::bare_memory(&bytes)));
        }
        // Told of an exit, lldb would wait for ever for a stop.
        Request::Control(Control::Status) if !engine.has_processes() => {
            return Err(Failure::NoProcess);
        }
        // From an empty list, lldb would conclude that this is a bare board with one thread.
        Request::Threads(Threads::ListFirst) if !engine.has_processes() => {
            return Ok(Some(Reply::ok()));
        }
        Request::Control(Control::KillAll) => {
            let signal = client.features.numbering().to_wire(Signal::KILL);
            let stop = Stop::Killed { pid: client.selection.pid()?.0, signal };
            session.dispatch(request, body)?;
            return Ok(Some(stop.encode(session.client.features.multiprocess)));
        }
        // After a fork, lldb 14 names a thread with `Hc` only to say which process `c` is for.
        Request::Control(Control::ResumeChosen {
            motion: Motion::Continue,
            signal: WireSignal::NONE,
            ..
        }) => client.selection.to_resume.tid = None,
        Request::Control(Control::Resume(ref actions)) => {
            let step = actions.iter().find(|action| action.motion == Motion::Step);
            client.lldb.stops.stepping = step.map(|action| action.threads);
        }
        Request::Backend(Backend::Insert { kind: 0 | 1, address, .. }) => {
            client.lldb.stops.breakpoints.insert(address);
        }
        Request::Backend(_) if body.starts_with(b"P") => {
            let tid = client.selection.tid()?;
            let before = engine.thread(tid).pc()?;
            let reply = session.dispatch(request, body)?;
            registers::cancel_call_if_moved(&mut session.stub.engine, tid, before)?;
            return Ok(reply);
        }
        _ => {}
    }
    session.dispatch(request, body)
}

fn machine(abi: &Abi) -> String {
    // Plain "arm" does not tell lldb that the CPU has Thumb-2 and VFP.
    let cpu = if abi.name == "arm" { "armv7" } else { abi.name };
    // Naming a vendor or a C library would keep lldb from seeing that this may be its own machine.
    let triple = hex(format!("{cpu}--linux").as_bytes());
    format!("triple:{triple};ostype:linux;endian:little;ptrsize:{};", abi.word_size)
}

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

use super::{Failure, Outcome, Session};
use crate::inferior::{Order, Signal, Tid};

#[derive(Default)]
pub(super) struct State {
    recognized: bool,
    error_text: bool,
    bare_reads: bool,
    allocations: memory::Allocations,
    stops: stops::Known,
    saved: registers::Saved,
}

impl Session<'_> {
    pub(super) fn speaks_lldb(&self) -> bool {
        self.client.lldb.recognized
    }

    /// Recognizes lldb by its features, and returns those of ours that are for it alone.
    pub(super) fn greet_lldb(&mut self, theirs: &[&[u8]]) -> Option<String> {
        self.client.lldb = State { recognized: Lldb::is_sender_of(theirs), ..State::default() };
        // lldb expects these without asking.
        self.stub.engine.interest.execs |= self.speaks_lldb();
        self.speaks_lldb().then(|| "native-signals+".into())
    }

    pub(super) fn lldb_error_style(&self) -> ErrorStyle {
        if self.client.lldb.error_text { ErrorStyle::HexText } else { ErrorStyle::Number }
    }

    /// Any stop answers lldb's interrupt. gdb's kind would outlast one, and stop the program again.
    pub(super) fn lldb_interrupt(&mut self) {
        for thread in self.matching_threads(ThreadPattern::default()) {
            if self.stub.engine.is_resumed(Tid(thread.tid)) {
                let _ = self.stub.engine.order(Tid(thread.tid), Order::Stop, None);
            }
        }
    }

    /// lldb reads the registers by what it is told of the machine, so that is the program's ABI.
    fn described_abi(&self) -> &'static Abi {
        self.pid()
            .ok()
            .and_then(|pid| self.stub.engine.process(pid).abi().ok())
            .unwrap_or(&native::ABI)
    }

    pub(super) fn route_lldb(&mut self, body: &[u8]) -> Outcome<Option<Reply>> {
        let (body, Some(thread)) = Lldb::split_thread(body)? else { return self.serve_lldb(body) };
        let thread = self.find_thread(thread).ok_or(Failure::NoThread)?;
        // lldb remembers what it chose with `Hg`, so a suffix must not change that.
        let selected = self.client.selected.replace(thread);
        let outcome = self.serve_lldb(body);
        self.client.selected = selected;
        outcome
    }

    fn serve_lldb(&mut self, body: &[u8]) -> Outcome<Option<Reply>> {
        let Some(request) = Lldb::parse(body)? else { return self.serve_shared(body) };
        Ok(Some(match request {
            Lldb::Agree | Lldb::Region(None) => Reply::ok(),
            Lldb::ErrorText => {
                self.client.lldb.error_text = true;
                Reply::ok()
            }
            Lldb::BareReads => {
                self.client.lldb.bare_reads = true;
                Reply::ok()
            }
            Lldb::Host => {
                // Where the CPU stops before the access, lldb has to step over it.
                let when = if WATCH_STOPS_BEFORE_ACCESS { "before" } else { "after" };
                Reply::text(format!(
                    "{}watchpoint_exceptions_received:{when};",
                    machine(self.described_abi())
                ))
            }
            // lldb 14 steps over a watched access only if this is answered too.
            Lldb::WatchpointSlots => Reply::text(format!(
                "num:{};",
                self.stub.engine.process(self.pid()?).watchpoint_slots()?
            )),
            Lldb::Allocate { length, permissions } => self.allocate(length, permissions)?,
            Lldb::Free(address) => self.free(address)?,
            Lldb::Process => {
                Reply::text(format!("pid:{:x};{}", self.pid()?.0, machine(self.described_abi())))
            }
            Lldb::Region(Some(address)) => self.region(address)?,
            Lldb::AllStops => self.all_stops()?,
            Lldb::StopOf(thread) => {
                self.stop_of(self.find_thread(thread).ok_or(Failure::NoThread)?)
            }
            Lldb::SaveRegisters => self.save_registers()?,
            Lldb::RestoreRegisters(number) => self.restore_registers(number)?,
        }))
    }

    /// The packets that gdb has too.
    fn serve_shared(&mut self, body: &[u8]) -> Outcome<Option<Reply>> {
        let request = Request::parse(body)?;
        match request {
            Request::Data(Data::ReadBinary { address, length }) if self.client.lldb.bare_reads => {
                return self.read_bare(address, length).map(Some);
            }
            // Told of an exit, lldb would wait for ever for a stop.
            Request::Control(Control::Status) if !self.stub.engine.has_processes() => {
                return Err(Failure::NoProcess);
            }
            // From an empty list, lldb would conclude that this is a bare board with one thread.
            Request::Threads(Threads::ListFirst) if !self.stub.engine.has_processes() => {
                return Ok(Some(Reply::ok()));
            }
            Request::Control(Control::KillAll) => {
                let (pid, signal) = (self.pid()?.0, self.wire_signal(Signal::KILL));
                self.dispatch(request, body)?;
                return Ok(Some(
                    Stop::Killed { pid, signal }.encode(self.client.features.multiprocess),
                ));
            }
            // After a fork, lldb 14 names a thread with `Hc` only to say which process `c` is for.
            Request::Control(Control::ResumeChosen {
                motion: Motion::Continue,
                signal: WireSignal::NONE,
                ..
            }) => self.client.to_resume.tid = None,
            Request::Control(Control::Resume(ref actions)) => {
                let step = actions.iter().find(|action| action.motion == Motion::Step);
                self.client.lldb.stops.stepping = step.map(|action| action.threads);
            }
            Request::Backend(Backend::Insert { kind: 0 | 1, address, .. }) => {
                self.client.lldb.stops.breakpoints.insert(address);
            }
            Request::Backend(_) if body.starts_with(b"P") => {
                return self.watching_pc(|session| session.dispatch(request, body));
            }
            _ => {}
        }
        self.dispatch(request, body)
    }
}

fn machine(abi: &Abi) -> String {
    // Plain "arm" does not tell lldb that the CPU has Thumb-2 and VFP.
    let cpu = if abi.name == "arm" { "armv7" } else { abi.name };
    // Naming a vendor or a C library would keep lldb from seeing that this may be its own machine.
    let triple = hex(format!("{cpu}--linux").as_bytes());
    format!("triple:{triple};ostype:linux;endian:little;ptrsize:{};", abi.word_size)
}

//! Why threads are stopped. At each stop, lldb wants to know that of every thread.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;

use ferrule_protocol::encoding::hex;
use ferrule_protocol::reply::Reply;
use ferrule_protocol::stop::{Reason, Stop};
use ferrule_protocol::{ThreadId, ThreadPattern, WireSignal};
use nix::libc;

use crate::host::json::quote;
use crate::inferior::{Engine, Event, Pid, Report, Signal, Tid};
use crate::session::selection::{Selection, thread_id};
use crate::session::stop_reply::expedited;
use crate::session::{Client, Outcome};

#[derive(Clone)]
struct Cause {
    signal: u8,
    reason: &'static str,
    description: Option<String>,
}

#[derive(Default)]
pub(super) struct Known {
    /// A thread keeps its cause until it runs. lldb would otherwise forget to pass its signal on.
    causes: HashMap<Tid, Cause>,
    /// Every address that has had a breakpoint.
    pub(super) breakpoints: HashSet<u64>,
    /// The thread that was told to step, until the next stop.
    pub(super) stepping: Option<ThreadPattern>,
}

pub(in crate::session) struct Stops<'a> {
    engine: &'a mut Engine,
    state: &'a mut super::State,
    selection: &'a Selection,
    multiprocess: bool,
}

impl<'a> Stops<'a> {
    pub(in crate::session) fn new(engine: &'a mut Engine, client: &'a mut Client) -> Self {
        let Client { lldb: state, selection, features, .. } = client;
        Self { engine, state, selection, multiprocess: features.multiprocess }
    }

    /// `None` for an exit, which lldb reads as gdb does.
    pub(in crate::session) fn reply(&mut self, report: &Report) -> Option<Reply> {
        let stepping =
            self.state.stops.stepping.take().and_then(|id| self.selection.find(self.engine, id));
        let (thread, event) = match (&report.event, stepping) {
            (Event::Exited(_) | Event::ThreadExited(_), _) => return None,
            // After interrupting the program to send a packet, lldb answers SIGSTOP with `c`, even
            // if it had lifted a breakpoint for a step. A step that went nowhere it makes again.
            (Event::Stopped, Some(thread)) => (thread, &Event::Stepped),
            // lldb has no word for this, so another thread stops in place of the one that exited.
            (event @ Event::NothingResumed, _) => (self.selection.any(self.engine)?, event),
            (event, _) => (thread_id(report.pid, report.tid), event),
        };
        if report.event == Event::Exec {
            // lldb 14 goes on to free them, at addresses that are now the new program's.
            self.state.allocations = Default::default();
        }
        let cause = self.cause(Tid(thread.tid), event);
        let (engine, causes) = (&*self.engine, &mut self.state.stops.causes);
        causes.retain(|&tid, _| engine.last_report(tid).is_some_and(|r| r.event != Event::Stopped));
        causes.insert(Tid(thread.tid), cause);
        Some(self.stop_of(thread))
    }

    fn cause(&mut self, tid: Tid, event: &Event) -> Cause {
        let (signal, reason, description) = match *event {
            Event::Stepped => (libc::SIGTRAP, "trace", None),
            Event::Breakpoint { .. } => (libc::SIGTRAP, "breakpoint", None),
            Event::Watchpoint(ref hits) => (
                libc::SIGTRAP,
                "watchpoint",
                hits.first().map(|(watch, _)| watch.address.to_string()),
            ),
            Event::Fork(child) => (libc::SIGTRAP, "fork", Some(format!("{child} {child}"))),
            Event::Vfork(child) => (libc::SIGTRAP, "vfork", Some(format!("{child} {child}"))),
            Event::VforkDone => (libc::SIGTRAP, "vforkdone", None),
            Event::Exec => (libc::SIGTRAP, "exec", None),
            Event::ForeignTrap => (libc::SIGTRAP, "signal", None),
            Event::Signal(signal) => (signal.number(), "signal", self.fault(tid, signal)),
            Event::JobStop(signal) => (signal.number(), "signal", None),
            // This is how lldb's own server stops a program, so lldb never passes it on.
            _ => (libc::SIGSTOP, "signal", None),
        };
        Cause { signal: signal as u8, reason, description }
    }

    /// What lldb shows in place of the bare name of a signal that an instruction raised.
    fn fault(&mut self, tid: Tid, signal: Signal) -> Option<String> {
        const FAULTS: [i32; 4] = [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE];
        let name = FAULTS.contains(&signal.number()).then(|| signal.number().try_into())?;
        let name: nix::sys::signal::Signal = name.ok()?;
        let info = self.engine.thread(tid).siginfo().ok()?;
        let code = i32::from_ne_bytes(*info[8..].first_chunk()?);
        let address = u64::from_ne_bytes(*info[16..].first_chunk()?);
        (1..libc::SI_KERNEL)
            .contains(&code)
            .then(|| format!("signal {name} (fault address: {address:#x})"))
    }

    /// A stop reply for one thread, with all that spares lldb from asking about the others.
    pub(super) fn stop_of(&mut self, thread: ThreadId) -> Reply {
        let tid = Tid(thread.tid);
        let cause = self.state.stops.causes.get(&tid).cloned();
        let mut fields = Vec::new();
        if let Some(Cause { reason, description, .. }) = &cause {
            fields.push(("reason", reason.to_string()));
            fields.extend(description.iter().map(|text| ("description", hex(text.as_bytes()))));
        }
        fields.extend(self.engine.thread(tid).summary().name.map(|name| ("hexname", hex(&name))));

        let threads = self.siblings(thread.pid);
        let pcs: Vec<u64> =
            threads.iter().map(|&tid| self.engine.thread(tid).pc().unwrap_or(0)).collect();
        fields.push(("threads", join(threads.iter().map(|tid| format!("{:x}", tid.0)))));
        fields.push(("thread-pcs", join(pcs.iter().map(|pc| format!("{pc:x}")))));
        // The engine reports one hit at a time. lldb 14 steps every thread over the breakpoint under
        // its pc, and counts that as a hit only for the threads that are listed here.
        let known = &self.state.stops;
        let notable: Vec<Tid> = std::iter::zip(threads, pcs)
            .filter(|(tid, pc)| known.causes.contains_key(tid) || known.breakpoints.contains(pc))
            .map(|(tid, _)| tid)
            .collect();
        fields.push(("jstopinfo", hex(self.threads_json(&notable).as_bytes())));

        let stop = Stop::Thread {
            signal: cause.map_or(WireSignal::NONE, |cause| WireSignal(cause.signal)),
            thread: Some(thread),
            reasons: fields.into_iter().map(|(key, value)| Reason::Extension(key, value)).collect(),
            registers: expedited(self.engine, tid),
        };
        stop.encode(self.multiprocess)
    }

    /// `jThreadsInfo`
    pub(super) fn all(&mut self) -> Outcome {
        let threads = self.siblings(self.selection.pid()?.0);
        Ok(Reply::binary("", self.threads_json(&threads).as_bytes()))
    }

    fn siblings(&self, pid: i32) -> Vec<Tid> {
        self.engine.threads_of(Pid(pid)).collect()
    }

    fn threads_json(&mut self, threads: &[Tid]) -> String {
        format!("[{}]", join(threads.iter().map(|&tid| self.thread_json(tid))))
    }

    fn thread_json(&mut self, tid: Tid) -> String {
        let registers = expedited(self.engine, tid);
        let registers =
            registers.iter().map(|(number, value)| format!(r#""{number}":"{}""#, hex(value)));
        let mut json = format!(r#"{{"tid":{},"registers":{{{}}}"#, tid.0, join(registers));
        if let Some(name) = self.engine.thread(tid).summary().name {
            let _ = write!(json, r#","name":{}"#, quote(&String::from_utf8_lossy(&name)));
        }
        if let Some(Cause { signal, reason, description }) = self.state.stops.causes.get(&tid) {
            let _ = write!(json, r#","signal":{signal},"reason":"{reason}""#);
            description
                .iter()
                .for_each(|text| _ = write!(json, r#","description":{}"#, quote(text)));
        }
        json + "}"
    }
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}

#[test]
fn a_name_cannot_break_out_of_its_json_string() {
    assert_eq!(quote("é\"\\\n"), r#""é\u0022\u005c\u000a""#);
}

//! The session as a `gdbstub::Target`: registers, memory and breakpoints.

use std::convert::Infallible;

use ferrule_arch::{Watch, WatchKind};
use ferrule_protocol::agent::Program;
use ferrule_protocol::request::BreakpointTail;
use gdbstub::target::ext::base::BaseOps;
use gdbstub::target::ext::base::single_register_access::{
    SingleRegisterAccess, SingleRegisterAccessOps,
};
use gdbstub::target::ext::base::singlethread::SingleThreadBase;
use gdbstub::target::ext::breakpoints::{
    self as ext, Breakpoints, HwBreakpoint, HwWatchpoint, SwBreakpoint,
};
use gdbstub::target::ext::{catch_syscalls, extended_mode, host_io};
use gdbstub::target::{Target, TargetError, TargetResult};

use super::cpu::{AnyCpu, RegisterBlock, RegisterNumber};
use crate::inferior::{self, Engine, Pid, Trigger};
use crate::session::wire::Wire;
use crate::session::{Client, Failure, Outcome};
use crate::state::{Stub, breakpoints_in, keyed};

const MAX_REMOVED: usize = 100_000;

/// It lasts for one request.
pub(super) struct Adapter<'s, 'a> {
    pub(super) stub: &'s mut Stub,
    pub(super) client: &'s mut Client,
    pub(super) wire: &'s Wire<'a>,
    /// The conditions and commands of a `Z` packet, which gdbstub would drop.
    pub(super) tail: BreakpointTail,
    /// Why the request failed. gdbstub can pass on only a number.
    pub(super) failure: Option<Failure>,
}

impl Adapter<'_, '_> {
    pub(super) fn attempt<T>(
        &mut self,
        action: impl FnOnce(&mut Engine, &Client) -> Outcome<T>,
    ) -> TargetResult<T, Self> {
        action(&mut self.stub.engine, self.client).map_err(|failure| {
            self.failure = Some(failure);
            TargetError::NonFatal
        })
    }

    /// Changes something in the selected process.
    pub(super) fn change(
        &mut self,
        action: impl FnOnce(&mut Engine, Pid) -> inferior::Result<()>,
    ) -> TargetResult<bool, Self> {
        self.attempt(|engine, client| Ok(action(engine, client.selection.pid()?)?)).map(|()| true)
    }

    /// Call this before what is at `address` is removed, so that the monitor can still show it.
    fn note_removal(&mut self, address: u64) {
        if let Ok(pid) = self.client.selection.pid()
            && self.client.removed.len() < MAX_REMOVED
        {
            let points = breakpoints_in(&self.stub.engine, pid, address..=address);
            self.client.removed.extend(points.map(keyed));
        }
    }
}

fn trigger(
    BreakpointTail { conditions, commands, persistent }: BreakpointTail,
) -> inferior::Result<Trigger> {
    let verify =
        |all: Vec<Vec<u8>>| all.iter().map(|code| Program::verify(code)).collect::<Result<_, _>>();
    Ok(Trigger { conditions: verify(conditions)?, commands: verify(commands)?, persistent })
}

fn watch(address: u64, length: u64, kind: ext::WatchKind) -> Watch {
    let kind = match kind {
        ext::WatchKind::Write => WatchKind::Write,
        ext::WatchKind::Read => WatchKind::Read,
        ext::WatchKind::ReadWrite => WatchKind::Access,
    };
    Watch { kind, address, length }
}

impl Target for Adapter<'_, '_> {
    type Arch = AnyCpu;
    type Error = Infallible;

    fn base_ops(&mut self) -> BaseOps<'_, AnyCpu, Infallible> {
        BaseOps::SingleThread(self)
    }

    fn support_breakpoints(&mut self) -> Option<ext::BreakpointsOps<'_, Self>> {
        Some(self)
    }

    fn support_host_io(&mut self) -> Option<host_io::HostIoOps<'_, Self>> {
        Some(self)
    }

    fn support_extended_mode(&mut self) -> Option<extended_mode::ExtendedModeOps<'_, Self>> {
        Some(self)
    }

    fn support_catch_syscalls(&mut self) -> Option<catch_syscalls::CatchSyscallsOps<'_, Self>> {
        Some(self)
    }

    // These two are the link's business.
    fn use_no_ack_mode(&self) -> bool {
        false
    }

    fn use_rle(&self) -> bool {
        false
    }
}

impl SingleThreadBase for Adapter<'_, '_> {
    fn read_registers(&mut self, block: &mut RegisterBlock) -> TargetResult<(), Self> {
        let wire = self.wire;
        block.0 = self.attempt(|engine, client| {
            let tid = client.selection.tid()?;
            let layout = engine.thread(tid).layout()?;
            let count = client.block_register_count(wire, &layout);
            Ok(engine.thread(tid).read_registers(count)?)
        })?;
        Ok(())
    }

    fn write_registers(&mut self, block: &RegisterBlock) -> TargetResult<(), Self> {
        self.write_register((), RegisterNumber(0), &block.0)
    }

    fn read_addrs(&mut self, address: u64, buffer: &mut [u8]) -> TargetResult<usize, Self> {
        self.attempt(|engine, client| client.view(engine).read(address, buffer))
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8]) -> TargetResult<(), Self> {
        self.attempt(|engine, client| client.view(engine).write(address, bytes))
    }

    fn support_single_register_access(&mut self) -> Option<SingleRegisterAccessOps<'_, (), Self>> {
        Some(self)
    }
}

impl SingleRegisterAccess<()> for Adapter<'_, '_> {
    fn read_register(
        &mut self,
        (): (),
        number: RegisterNumber,
        buffer: &mut [u8],
    ) -> TargetResult<usize, Self> {
        let value = self.attempt(|engine, client| {
            Ok(engine.thread(client.selection.tid()?).read_register(number.0)?)
        })?;
        buffer.get_mut(..value.len()).ok_or(())?.copy_from_slice(&value);
        Ok(value.len())
    }

    fn write_register(
        &mut self,
        (): (),
        first: RegisterNumber,
        values: &[u8],
    ) -> TargetResult<(), Self> {
        self.attempt(|engine, client| {
            client.frames.require_live_program()?;
            Ok(engine.thread(client.selection.tid()?).write_registers(first.0, values)?)
        })
    }
}

impl Breakpoints for Adapter<'_, '_> {
    fn support_sw_breakpoint(&mut self) -> Option<ext::SwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_breakpoint(&mut self) -> Option<ext::HwBreakpointOps<'_, Self>> {
        Some(self)
    }

    fn support_hw_watchpoint(&mut self) -> Option<ext::HwWatchpointOps<'_, Self>> {
        Some(self)
    }
}

impl SwBreakpoint for Adapter<'_, '_> {
    fn add_sw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        let tail = std::mem::take(&mut self.tail);
        self.change(|engine, pid| {
            engine.points(pid).insert_breakpoint(address, kind, trigger(tail)?)
        })
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _kind: usize) -> TargetResult<bool, Self> {
        self.note_removal(address);
        self.change(|engine, pid| engine.points(pid).remove_breakpoint(address))
    }
}

impl HwBreakpoint for Adapter<'_, '_> {
    fn add_hw_breakpoint(&mut self, address: u64, _kind: usize) -> TargetResult<bool, Self> {
        let tail = std::mem::take(&mut self.tail);
        self.change(|engine, pid| {
            engine.points(pid).insert_hardware_breakpoint(address, trigger(tail)?)
        })
    }

    fn remove_hw_breakpoint(&mut self, address: u64, _kind: usize) -> TargetResult<bool, Self> {
        self.note_removal(address);
        self.change(|engine, pid| engine.points(pid).remove_hardware_breakpoint(address))
    }
}

impl HwWatchpoint for Adapter<'_, '_> {
    fn add_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: ext::WatchKind,
    ) -> TargetResult<bool, Self> {
        self.change(|engine, pid| {
            engine.points(pid).insert_watchpoint(watch(address, length, kind))
        })
    }

    fn remove_hw_watchpoint(
        &mut self,
        address: u64,
        length: u64,
        kind: ext::WatchKind,
    ) -> TargetResult<bool, Self> {
        self.note_removal(address);
        self.change(|engine, pid| {
            engine.points(pid).remove_watchpoint(watch(address, length, kind))
        })
    }
}

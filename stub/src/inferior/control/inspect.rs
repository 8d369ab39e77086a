//! The client's requests to read and write registers and memory, each routed to its part.

use std::rc::Rc;

use ferrule_arch::{Abi, General, Layout, native, siginfo};
use nix::libc;

use super::{Engine, Space};
use crate::host::{self, maps::Mapping};
use crate::inferior::space::{Image, ThreadLocals, tags};
use crate::inferior::tracee::{SignalInfo, Stop, TaskStat};
use crate::inferior::{Error, Event, Library, Pid, Result, Tid};
use crate::sys::ptrace::SIGINFO_SIZE;

/// What a list of threads shows of each.
#[derive(Clone, Default)]
pub(crate) struct ThreadSummary {
    pub(crate) name: Option<Vec<u8>>,
    /// The processor that it last ran on.
    pub(crate) core: Option<u32>,
    /// Its `pthread_t`.
    pub(crate) handle: Option<u64>,
}

impl Engine {
    /// A thread through which to read the process's files in /proc: a dead leader's are empty.
    pub(crate) fn live_thread(&self, pid: Pid) -> Result<Tid> {
        self.snapshot_of(pid).map_or_else(|| self.tracees.live_thread(pid), |it| Ok(it.source))
    }

    pub(crate) fn abi(&self, pid: Pid) -> Result<&'static Abi> {
        Ok(self.tracees.process(pid)?.abi())
    }

    pub(crate) fn is_stopped(&self, tid: Tid) -> bool {
        self.tracees.is_stopped(tid)
    }

    pub(crate) fn summary(&mut self, tid: Tid) -> ThreadSummary {
        let (name, core) = TaskStat::of(tid).map(|stat| (stat.name, stat.core)).unzip();
        let name = self.snapshot().map_or(name, |snapshot| snapshot.portrait.name_of(tid));
        let pointer = self.thread_pointer(tid);
        let loader = self.tracees.pid_of(tid).and_then(|pid| self.loader(pid)).ok();
        let handle = loader.and_then(|(image, locals)| locals.handle(image, pointer?));
        ThreadSummary { name, core: core.flatten(), handle }
    }

    pub(crate) fn general(&mut self, tid: Tid) -> Result<General> {
        self.tracees.thread_mut(tid)?.general()
    }

    pub(crate) fn pc(&mut self, tid: Tid) -> Result<u64> {
        self.tracees.thread_mut(tid)?.pc()
    }

    pub(crate) fn set_pc(&mut self, tid: Tid, pc: u64) -> Result<()> {
        self.tracees.thread_mut(tid)?.registers()?.set_pc(pc)
    }

    /// The registers that the thread's process has, as the client was or will be told.
    pub(crate) fn layout(&mut self, tid: Tid) -> Result<Rc<Layout>> {
        let pid = self.tracees.pid_of(tid)?;
        if let Some(layout) = self.tracees.process(pid)?.layout() {
            return Ok(layout);
        }
        if self.tracees.stopped_thread(pid).is_err() {
            self.pause(pid);
        }
        let tid = if self.is_stopped(tid) { tid } else { self.tracees.stopped_thread(pid)? };
        self.tracees.probe_layout(tid)
    }

    /// As [`Self::layout`], but made anew if the thread has changed its vector length.
    pub(crate) fn fresh_layout(&mut self, tid: Tid) -> Result<Rc<Layout>> {
        let layout = self.layout(tid)?;
        let registers = self.tracees.thread_mut(tid)?.registers();
        if registers.is_ok_and(|registers| layout.is_stale(&mut registers.fetcher())) {
            self.tracees.process_mut(self.tracees.pid_of(tid)?)?.set_layout(None);
        }
        self.layout(tid)
    }

    pub(crate) fn read_register(&mut self, tid: Tid, number: usize) -> Result<Vec<u8>> {
        let layout = self.layout(tid)?;
        let value = self.tracees.thread_mut(tid)?.registers()?.read(&layout, number)?;
        Ok(self.replay.show_registers(tid, &layout, number, value))
    }

    /// The first `count` registers, one after another.
    pub(crate) fn read_registers(&mut self, tid: Tid, count: usize) -> Result<Vec<u8>> {
        let layout = self.layout(tid)?;
        let values = self.tracees.thread_mut(tid)?.registers()?.read_first(&layout, count)?;
        Ok(self.replay.show_registers(tid, &layout, 0, values))
    }

    /// Writes consecutive registers from `first` on. `values` must end where one of them does.
    pub(crate) fn write_registers(&mut self, tid: Tid, first: usize, values: &[u8]) -> Result<()> {
        let layout = self.layout(tid)?;
        self.tracees.thread_mut(tid)?.registers()?.write(&layout, first, values)
    }

    pub(crate) fn siginfo(&self, tid: Tid) -> Result<[u8; SIGINFO_SIZE]> {
        let (thread, reported) = (self.tracees.thread(tid)?, self.agenda.entry(tid)?.reported());
        let pretended = match (thread.stop().ok_or(Error::Running)?, thread.info(), reported) {
            (_, Some(info), _) => return Ok(info.0),
            // No signal stopped it. Scripts expect the ones that other debuggers stop a thread with.
            (_, _, Some(Event::Interrupted)) => libc::SIGINT,
            (Stop::Plain | Stop::Group, _, None | Some(Event::Stopped)) => libc::SIGSTOP,
            _ => return Ok(SignalInfo::of(tid)?.0),
        };
        let mut info = [0; SIGINFO_SIZE];
        info[..4].copy_from_slice(&pretended.to_ne_bytes());
        Ok(info)
    }

    /// The siginfo in the form that the program itself would get.
    pub(crate) fn program_siginfo(&self, tid: Tid) -> Result<[u8; SIGINFO_SIZE]> {
        let (info, abi) = (self.siginfo(tid)?, self.abi(self.tracees.pid_of(tid)?)?);
        Ok(if abi.is_32_bit() { siginfo::narrow(&info) } else { info })
    }

    /// Changes the siginfo that the thread's signal will be delivered with, in the program's form.
    pub(crate) fn write_siginfo(&mut self, tid: Tid, offset: usize, bytes: &[u8]) -> Result<()> {
        let mut info = self.program_siginfo(tid)?;
        let place = info.get_mut(offset..).and_then(|rest| rest.get_mut(..bytes.len()));
        place.ok_or(Error::Refused("that is past the end of the siginfo"))?.copy_from_slice(bytes);
        if self.abi(self.tracees.pid_of(tid)?)?.is_32_bit() {
            info = siginfo::widen(&info);
        }
        self.tracees.thread_mut(tid).map(|thread| thread.set_info(Some(SignalInfo(info))))
    }

    /// Reads the program's own bytes, and says how many. Reading none is an error.
    pub(crate) fn read_memory(&self, pid: Pid, address: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = self.space(pid)?.memory.read(address, buffer);
        self.replay.show_memory(pid, address, &mut buffer[..count]);
        match count {
            0 if !buffer.is_empty() => Err(Error::Memory(address)),
            count => Ok(count),
        }
    }

    pub(crate) fn write_memory(&mut self, pid: Pid, address: u64, bytes: &[u8]) -> Result<()> {
        let address = native::untag(address);
        let written = address..address.saturating_add(bytes.len() as u64);
        self.make_writable(pid);
        let outcome = self.in_scene(pid, |scene, fast| {
            scene.sites.retract_jumps_over(scene.memory, scene.pause, address, bytes.len())?;
            fast.each().try_for_each(|path| path.before_write(scene, &written))?;
            let outcome = scene.memory.write(address, bytes);
            fast.each().for_each(|path| path.after_write(scene.memory, &written));
            outcome
        });
        self.wake_paths();
        outcome
    }

    /// Maps memory for the client. The program may come to point into it, so it outlives a detach.
    /// `protection` is made of `PROT_READ`, `PROT_WRITE` and `PROT_EXEC`.
    pub(crate) fn map_scratch(&mut self, pid: Pid, length: u64, protection: i32) -> Result<u64> {
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
        let arguments = [0, length, protection as u64, flags, u64::MAX, 0];
        self.in_scene(pid, |scene, _| scene.call("mmap", arguments))
    }

    pub(crate) fn unmap_scratch(&mut self, pid: Pid, address: u64, length: u64) -> Result<()> {
        self.in_scene(pid, |scene, fast| {
            // The call would wait for the stub to hear that watched pages are going.
            fast.pages.dismantle(scene)?;
            scene.call("munmap", [address, length, 0, 0, 0, 0]).map(drop)
        })
    }

    /// Whether the address lies in a mapping that has memory tags.
    pub(crate) fn is_tagged(&self, pid: Pid, address: u64) -> Result<bool> {
        let ranges = tags::tagged_ranges(self.live_thread(pid)?)?;
        Ok(ranges.iter().any(|range| range.contains(&native::untag(address))))
    }

    pub(crate) fn read_tags(&self, pid: Pid, address: u64, length: u64) -> Result<Vec<u8>> {
        tags::read(self.tracees.stopped_thread(pid)?, address, length)
    }

    pub(crate) fn write_tags(
        &self,
        pid: Pid,
        address: u64,
        length: u64,
        pattern: &[u8],
    ) -> Result<()> {
        tags::write(self.tracees.stopped_thread(pid)?, address, length, pattern)
    }

    pub(super) fn image(&self, pid: Pid) -> Result<Image<'_>> {
        Ok(Image::new(&self.space(pid)?.memory, self.live_thread(pid)?))
    }

    fn loader(&mut self, pid: Pid) -> Result<(Image<'_>, &mut ThreadLocals)> {
        let live = self.live_thread(pid)?;
        let Space { memory, thread_locals, .. } = self.space_mut(pid)?;
        Ok((Image::new(memory, live), thread_locals))
    }

    pub(crate) fn mappings(&self, pid: Pid) -> Result<Vec<Mapping>> {
        match self.snapshot_of(pid) {
            Some(portrait) => Ok(portrait.regions.iter().map(|it| it.mapping.clone()).collect()),
            None => self.image(pid)?.mappings(),
        }
    }

    pub(crate) fn auxv(&self, pid: Pid) -> Result<Vec<u8>> {
        Ok(self.space(pid)?.memory.identity().auxv().to_vec())
    }

    /// The path of any process's executable, traced or not.
    pub(crate) fn executable(&self, pid: Pid) -> Result<Vec<u8>> {
        host::path_of_executable(self.live_thread(pid).unwrap_or(pid.leader()).0).or_else(|error| {
            let known = self.space(pid).ok().and_then(|space| space.memory.identity().executable());
            known.map(<[u8]>::to_vec).ok_or(error.into())
        })
    }

    /// Every loaded module, the executable first. It is empty until the loader has run.
    pub(crate) fn libraries(&mut self, pid: Pid) -> Result<Vec<Library>> {
        // The client asks after every dlclose, which makes this the time to notice one.
        self.forget_unmapped_sites(pid)?;
        self.image(pid)?.libraries()
    }

    /// The modules from `start` on, whose predecessor is `previous`.
    pub(crate) fn libraries_from(
        &self,
        pid: Pid,
        namespace: u64,
        start: u64,
        previous: u64,
    ) -> Result<Vec<Library>> {
        self.image(pid)?.libraries_from(namespace, start, previous)
    }

    /// The address of a thread's copy of the variable at `offset` in a module's storage.
    pub(crate) fn thread_local(&mut self, tid: Tid, link_map: u64, offset: u64) -> Result<u64> {
        self.general(tid)?;
        let pointer = self.thread_pointer(tid);
        let (image, locals) = self.loader(self.tracees.pid_of(tid)?)?;
        locals.address(image, pointer, link_map, offset)
    }

    /// The symbols that only the client can look up, for finding thread-locals.
    pub(crate) fn missing_symbols(&mut self, pid: Pid) -> Vec<&'static str> {
        self.loader(pid).map(|(image, locals)| locals.missing_symbols(image)).unwrap_or_default()
    }

    pub(crate) fn learn_symbol(
        &mut self,
        pid: Pid,
        name: &'static str,
        address: u64,
    ) -> Result<()> {
        self.space_mut(pid).map(|space| space.thread_locals.learn_symbol(name, address))
    }
}

//! A stopped thread's registers. A set is fetched when first asked for, and kept until it runs.

use std::collections::hash_map::{Entry, HashMap};
use std::rc::Rc;

use ferrule_arch::native::registers;
use ferrule_arch::{General, Layout, RegisterError};
use nix::libc;

use super::{Engine, Error, Result, Tid};
use crate::sys::ptrace;

#[derive(Default)]
pub(super) struct RegisterCache(HashMap<u32, Vec<u8>>);

impl RegisterCache {
    pub(super) fn clear(&mut self) {
        self.0.clear();
    }
}

/// Reads register sets for the `arch` crate, which makes no system calls of its own.
pub(crate) fn fetcher(tid: Tid) -> impl FnMut(u32, usize) -> Option<Vec<u8>> {
    move |note, capacity| ptrace::register_set(tid.0, note, capacity).ok()
}

impl Engine {
    fn register_set(&mut self, tid: Tid, note: u32, capacity: usize) -> Result<&mut Vec<u8>> {
        let thread = self.thread_mut(tid)?;
        if thread.is_running() {
            return Err(Error::Running);
        }
        Ok(match thread.registers.0.entry(note) {
            Entry::Occupied(set) => set.into_mut(),
            Entry::Vacant(place) => place.insert(ptrace::register_set(tid.0, note, capacity)?),
        })
    }

    pub(crate) fn general(&mut self, tid: Tid) -> Result<General> {
        General::from_bytes(self.register_set(tid, General::NOTE, General::SIZE)?)
            .ok_or(Error::Not64Bit)
    }

    pub(super) fn set_general(&mut self, tid: Tid, general: &General) -> Result<()> {
        ptrace::set_register_set(tid.0, General::NOTE, general.as_bytes())?;
        self.thread_mut(tid)?.registers.0.insert(General::NOTE, general.as_bytes().to_vec());
        Ok(())
    }

    pub(crate) fn pc(&mut self, tid: Tid) -> Result<u64> {
        Ok(self.general(tid)?.pc())
    }

    pub(crate) fn set_pc(&mut self, tid: Tid, pc: u64) -> Result<()> {
        let mut general = self.general(tid)?;
        general.set_pc(pc);
        self.set_general(tid, &general)
    }

    /// The registers that the thread's process has, as the client was or will be told.
    pub(crate) fn layout(&mut self, tid: Tid) -> Result<Rc<Layout>> {
        let pid = self.thread(tid)?.pid;
        if let Some(layout) = &self.process(pid)?.layout {
            return Ok(layout.clone());
        }
        if self.stopped_thread(pid).is_none() {
            self.pause(pid);
        }
        let tid = if self.is_stopped(tid) {
            tid
        } else {
            self.stopped_thread(pid).ok_or(Error::Running)?
        };
        self.general(tid)?;
        let capabilities = [libc::AT_HWCAP, libc::AT_HWCAP2].map(|key| self.auxv_value(pid, key));
        let layout = Rc::new(registers::probe(capabilities[0], capabilities[1], &mut fetcher(tid)));
        Ok(self.process_mut(pid)?.layout.insert(layout).clone())
    }

    /// As [`Self::layout`], but made anew if the thread has changed its vector length.
    pub(crate) fn fresh_layout(&mut self, tid: Tid) -> Result<Rc<Layout>> {
        if self.layout(tid)?.is_stale(&mut fetcher(tid)) {
            self.process_mut(self.thread(tid)?.pid)?.layout = None;
        }
        self.layout(tid)
    }

    pub(crate) fn read_register(&mut self, tid: Tid, number: usize) -> Result<Vec<u8>> {
        let layout = self.layout(tid)?;
        let note = layout.registers().get(number).ok_or(RegisterError::Unknown)?.note;
        let set = self.register_set(tid, note, layout.set_capacity(note))?;
        Ok(layout.read(number, set).ok_or(RegisterError::Unavailable)?)
    }

    /// The first `count` registers, one after another.
    pub(crate) fn read_registers(&mut self, tid: Tid, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for number in 0..count {
            bytes.extend(self.read_register(tid, number)?);
        }
        Ok(bytes)
    }

    /// Writes consecutive registers from `first` on. `values` must end where one of them does.
    pub(crate) fn write_registers(
        &mut self,
        tid: Tid,
        first: usize,
        mut values: &[u8],
    ) -> Result<()> {
        let layout = self.layout(tid)?;
        let mut changed: HashMap<u32, Vec<u8>> = HashMap::new();
        for number in first.. {
            let register = layout.registers().get(number).ok_or(RegisterError::Unknown)?;
            let value = values.split_off(..register.size).ok_or(RegisterError::WrongSize)?;
            if self.read_register(tid, number)? != value {
                let now =
                    self.register_set(tid, register.note, layout.set_capacity(register.note))?;
                layout.write(
                    number,
                    changed.entry(register.note).or_insert_with(|| now.clone()),
                    value,
                )?;
            }
            if values.is_empty() {
                break;
            }
        }
        // The kernel may adjust what it is given, and one set may overlap another.
        self.thread_mut(tid)?.registers.clear();
        Ok(changed
            .iter()
            .try_for_each(|(&note, set)| ptrace::set_register_set(tid.0, note, set))?)
    }
}

//! A stopped thread's registers. A set is fetched when first asked for, and kept until it runs.

use std::collections::hash_map::{Entry, HashMap};

use ferrule_arch::native::debug_registers::DebugRegisters;
use ferrule_arch::{Abi, DebugWrite, General, Layout, RegisterError};
use nix::sys::ptrace::write_user;

use crate::inferior::{Error, Result, Tid};
use crate::sys::ptrace;

pub(crate) struct Registers {
    tid: Tid,
    sets: HashMap<u32, Vec<u8>>,
    /// They are a snapshot's, and the thread is not traced.
    is_frozen: bool,
}

/// Reads register sets for the `arch` crate, which makes no system calls of its own.
pub(crate) fn fetcher(tid: Tid) -> impl FnMut(u32, usize) -> Option<Vec<u8>> {
    move |note, capacity| ptrace::register_set(tid.0, note, capacity).ok()
}

/// Where a stopped thread finds its thread-local storage, once it has any.
pub(crate) fn thread_pointer(tid: Tid, abi: &Abi) -> Option<u64> {
    (abi.thread_pointer)(&mut fetcher(tid)).filter(|&at| at != 0)
}

/// Takes a stopped thread's debug registers from `installed`, which may be unknown, to `wanted`.
pub(crate) fn write_debug_registers(
    tid: Tid,
    wanted: &DebugRegisters,
    installed: Option<&DebugRegisters>,
) -> nix::Result<()> {
    wanted.writes(installed).into_iter().try_for_each(|write| match write {
        DebugWrite::User { offset, value } => write_user(tid.nix(), offset as _, value as _),
        DebugWrite::Set { note, bytes } => ptrace::set_register_set(tid.0, note, &bytes),
    })
}

impl Registers {
    pub(super) fn new(tid: Tid) -> Self {
        Self { tid, sets: HashMap::new(), is_frozen: false }
    }

    /// From now on these sets are all that there is.
    pub(crate) fn freeze(&mut self, sets: impl IntoIterator<Item = (u32, Vec<u8>)>) {
        (self.sets, self.is_frozen) = (sets.into_iter().collect(), true);
    }

    /// As the free function, but true of a snapshot too.
    pub(crate) fn fetcher(&self) -> impl FnMut(u32, usize) -> Option<Vec<u8>> {
        |note, capacity| match self.is_frozen {
            true => self.sets.get(&note).map(|set| set[..set.len().min(capacity)].to_vec()),
            false => fetcher(self.tid)(note, capacity),
        }
    }

    pub(super) fn clear(&mut self) {
        if !self.is_frozen {
            self.sets.clear();
        }
    }

    fn set(&mut self, note: u32, capacity: usize) -> Result<&mut Vec<u8>> {
        Ok(match self.sets.entry(note) {
            Entry::Occupied(set) => set.into_mut(),
            Entry::Vacant(place) => place.insert(ptrace::register_set(self.tid.0, note, capacity)?),
        })
    }

    pub(crate) fn general(&mut self) -> Result<General> {
        General::from_bytes(self.set(General::NOTE, General::SIZE)?)
            .ok_or(Error::Register(RegisterError::WrongSize))
    }

    pub(crate) fn set_general(&mut self, general: &General) -> Result<()> {
        ptrace::set_register_set(self.tid.0, General::NOTE, general.as_bytes())?;
        self.sets.insert(General::NOTE, general.as_bytes().to_vec());
        Ok(())
    }

    pub(crate) fn set_pc(&mut self, pc: u64) -> Result<()> {
        let mut general = self.general()?;
        general.set_pc(pc);
        self.set_general(&general)
    }

    pub(crate) fn read(&mut self, layout: &Layout, number: usize) -> Result<Vec<u8>> {
        let note = layout.registers().get(number).ok_or(RegisterError::Unknown)?.note;
        let set = self.set(note, layout.set_capacity(note))?;
        Ok(layout.read(number, set).ok_or(RegisterError::Unavailable)?)
    }

    /// The first `count` registers, one after another.
    pub(crate) fn read_first(&mut self, layout: &Layout, count: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for number in 0..count {
            bytes.extend(self.read(layout, number)?);
        }
        Ok(bytes)
    }

    /// Writes consecutive registers from `first` on. `values` must end where one of them does.
    pub(crate) fn write(&mut self, layout: &Layout, first: usize, mut values: &[u8]) -> Result<()> {
        let mut changed: HashMap<u32, Vec<u8>> = HashMap::new();
        for number in first.. {
            let register = layout.registers().get(number).ok_or(RegisterError::Unknown)?;
            let value = values.split_off(..register.size).ok_or(RegisterError::WrongSize)?;
            if self.read(layout, number)? != value {
                let now = self.set(register.note, layout.set_capacity(register.note))?;
                let set = changed.entry(register.note).or_insert_with(|| now.clone());
                layout.write(number, set, value)?;
            }
            if values.is_empty() {
                break;
            }
        }
        // The kernel may adjust what it is given, and one set may overlap another.
        self.clear();
        let tid = self.tid.0;
        Ok(changed.iter().try_for_each(|(&note, set)| ptrace::set_register_set(tid, note, set))?)
    }
}

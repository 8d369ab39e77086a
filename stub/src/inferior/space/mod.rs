//! An address space: its memory, the ledger of what the stub changed in it, and the loader's tables.

mod access;
mod identity;
mod image;
mod journal;
mod loader;
mod memory;
mod pages;
pub(crate) mod tags;

pub(crate) use access::kernel_forces_writes;
pub(crate) use identity::refuse_x32;
pub(crate) use image::{Image, auxv, auxv_value, own_auxv_value};
pub(crate) use journal::{Change, Journal, Scribe};
pub(crate) use loader::{Library, ThreadLocals};
pub(crate) use memory::{Lift, Memory};
pub(crate) use pages::{overlap, page_size, pages};

/// Names an address space. A vfork child shares its parent's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct SpaceId(u64);

impl SpaceId {
    pub(crate) fn successor(self) -> Self {
        Self(self.0 + 1)
    }
}

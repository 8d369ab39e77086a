//! What the dynamic loader and the C library keep in the program's memory.

mod elf;
mod libraries;
mod thread_locals;

pub(crate) use libraries::Library;
pub(super) use thread_locals::ThreadLocals;

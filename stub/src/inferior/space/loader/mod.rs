//! What the dynamic loader and the C library keep in the program's memory.

mod elf;
mod libraries;
mod slack;
mod thread_locals;

pub(crate) use libraries::Library;
pub(crate) use thread_locals::ThreadLocals;

//! What a client asks of a program, beside running it. Each type here has one subject.
//!
//! They reach threads and address spaces, and may have the loop pause a process. The threads'
//! orders and events are out of their reach.

mod memory;
mod points;
mod process;
mod snapshots;
mod thread;
mod tracepoints;

use memory::MemoryEditor;
pub(crate) use points::FilterSet;
use points::PointEditor;
use process::ProcessView;
use snapshots::Snapshots;
use thread::ThreadAccess;
use tracepoints::Tracepoints;

use super::{Engine, Pid, Tid};

impl Engine {
    pub(crate) fn thread(&mut self, tid: Tid) -> ThreadAccess<'_> {
        ThreadAccess { engine: self, tid }
    }

    pub(crate) fn process(&self, pid: Pid) -> ProcessView<'_> {
        ProcessView { engine: self, pid }
    }

    pub(crate) fn memory(&mut self, pid: Pid) -> MemoryEditor<'_> {
        MemoryEditor { engine: self, pid }
    }

    pub(crate) fn points(&mut self, pid: Pid) -> PointEditor<'_> {
        PointEditor { engine: self, pid }
    }

    pub(crate) fn tracepoints(&mut self) -> Tracepoints<'_> {
        Tracepoints { engine: self }
    }

    pub(crate) fn snapshots(&mut self) -> Snapshots<'_> {
        Snapshots { engine: self }
    }
}

//! Changes to a process's memory, and to what the stub knows of its loader.

use ferrule_arch::native;
use nix::libc;

use crate::inferior::space::{Image, ThreadLocals, tags};
use crate::inferior::spaces::Space;
use crate::inferior::{Engine, Library, Pid, Result};

pub(crate) struct MemoryEditor<'a> {
    pub(super) engine: &'a mut Engine,
    pub(super) pid: Pid,
}

impl<'a> MemoryEditor<'a> {
    pub(crate) fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        let address = native::untag(address);
        let written = address..address.saturating_add(bytes.len() as u64);
        engine.make_writable(pid);
        let outcome = engine.in_scene(pid, |scene, fast| {
            scene.sites.retract_jumps_over(scene.memory, scene.pause, address, bytes.len())?;
            fast.each().try_for_each(|path| path.before_write(scene, &written))?;
            let outcome = scene.memory.write(address, bytes);
            fast.each().for_each(|path| path.after_write(scene.memory, &written));
            outcome
        });
        engine.wake_paths();
        outcome
    }

    pub(crate) fn write_tags(&self, address: u64, length: u64, pattern: &[u8]) -> Result<()> {
        tags::write(self.engine.tracees.stopped_thread(self.pid)?, address, length, pattern)
    }

    /// Maps memory for the client. The program may come to point into it, so it outlives a detach.
    /// `protection` is made of `PROT_READ`, `PROT_WRITE` and `PROT_EXEC`.
    pub(crate) fn map_scratch(&mut self, length: u64, protection: i32) -> Result<u64> {
        let Self { ref mut engine, pid } = *self;
        let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS) as u64;
        let arguments = [0, length, protection as u64, flags, u64::MAX, 0];
        engine.in_scene(pid, |scene, _| scene.call("mmap", arguments))
    }

    pub(crate) fn unmap_scratch(&mut self, address: u64, length: u64) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        engine.in_scene(pid, |scene, fast| {
            // The call would wait for the stub to hear that watched pages are going.
            fast.pages.dismantle(scene)?;
            scene.call("munmap", [address, length, 0, 0, 0, 0]).map(drop)
        })
    }

    /// Every loaded module, the executable first. It is empty until the loader has run.
    pub(crate) fn libraries(&mut self) -> Result<Vec<Library>> {
        let Self { ref mut engine, pid } = *self;
        // The client asks after every dlclose, which makes this the time to notice one.
        engine.spaces.of_mut(pid)?.forget_unmapped_sites();
        engine.process(pid).image()?.libraries()
    }

    /// The symbols that only the client can look up, for finding thread-locals.
    pub(crate) fn missing_symbols(self) -> Vec<&'static str> {
        self.loader().map(|(image, locals)| locals.missing_symbols(image)).unwrap_or_default()
    }

    pub(crate) fn learn_symbol(&mut self, name: &'static str, address: u64) -> Result<()> {
        let Self { ref mut engine, pid } = *self;
        engine.spaces.of_mut(pid).map(|space| space.thread_locals.learn_symbol(name, address))
    }

    pub(super) fn loader(self) -> Result<(Image<'a>, &'a mut ThreadLocals)> {
        let live = self.engine.process(self.pid).live_thread()?;
        let Space { memory, thread_locals, .. } = self.engine.spaces.of_mut(self.pid)?;
        Ok((Image::new(memory, live), thread_locals))
    }
}

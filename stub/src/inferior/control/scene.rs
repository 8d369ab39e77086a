//! Handing a process to the fast paths and to edits of its sites, with a pause where they need one.

use super::Engine;
use crate::inferior::fast::{FastPath, FastPaths, Scene};
use crate::inferior::points::Site;
use crate::inferior::spaces::Space;
use crate::inferior::tracee::{Crew, Pause};
use crate::inferior::{Error, Pid, Result};

impl Engine {
    /// Calls `act` on a process's memory and threads, and again after a pause if it asks for one.
    pub(in crate::inferior) fn in_scene<T>(
        &mut self,
        pid: Pid,
        mut act: impl FnMut(&mut Scene, &mut FastPaths) -> Result<T>,
    ) -> Result<T> {
        let mut attempt = |engine: &mut Self, pause| {
            let tuning = engine.tuning;
            let Space { memory, sites, fast, .. } = engine.spaces.of_mut(pid)?;
            act(
                &mut Scene {
                    crew: Crew::new(&mut engine.tracees, pid),
                    memory,
                    sites,
                    pause,
                    tuning,
                },
                fast,
            )
        };
        match attempt(self, Pause::NotMade) {
            Err(Error::MustPause) => {
                self.pause(pid);
                attempt(self, Pause::Made)
            }
            outcome => outcome,
        }
    }

    /// Calls on the fast paths in turn, until one has an answer.
    pub(super) fn ask_paths<T>(
        &mut self,
        pid: Pid,
        mut moment: impl FnMut(&mut dyn FastPath, &mut Scene) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        self.in_scene(pid, |scene, fast| {
            fast.each().find_map(|path| moment(path, scene).transpose()).transpose()
        })
    }

    /// Calls on every fast path, even if an earlier one fails.
    pub(super) fn tell_paths(
        &mut self,
        pid: Pid,
        mut moment: impl FnMut(&mut dyn FastPath, &mut Scene) -> Result<()>,
    ) -> Result<()> {
        self.in_scene(pid, |scene, fast| {
            let mut outcome = Ok(());
            for path in fast.each() {
                match moment(path, scene) {
                    Err(Error::MustPause) => return Err(Error::MustPause),
                    result => outcome = outcome.and(result),
                }
            }
            outcome
        })
    }

    pub(in crate::inferior) fn edit_site(
        &mut self,
        pid: Pid,
        address: u64,
        edit: impl Fn(&mut Site),
    ) -> Result<()> {
        self.make_writable(pid);
        self.in_scene(pid, |scene, _| scene.edit_site(address, &edit))
    }

    pub(super) fn edit_sites(&mut self, pid: Pid, edit: impl Fn(&mut Site)) -> Result<()> {
        self.make_writable(pid);
        self.in_scene(pid, |scene, _| scene.sites.edit_all(scene.memory, scene.pause, &edit))
    }

    /// Takes the tracepoints of an experiment that has ended out of the program.
    pub(in crate::inferior) fn disarm_spent_tracepoints(&mut self) {
        if let Some(pid) = self.tracer.take_spent() {
            // It fails only if the process has gone.
            let _ = self.edit_sites(pid, |site| site.tracepoints.clear());
        }
    }
}

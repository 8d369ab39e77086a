//! The guardian's own engine, for what first aid cannot undo.

use std::time::{Duration, Instant};

use ferrule_arch::native::debug_registers::DebugRegisters;
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};

use super::Engine;
use crate::inferior::fast::reopen;
use crate::inferior::life::guardian::{Guardianship, await_patients};
use crate::inferior::space::Change;
use crate::inferior::tracee::{Thread, fetcher, write_debug_registers};
use crate::inferior::{Error, Pid, Result};

/// How long the dying stub may go on being the tracer. Nothing announces when it has ceased to be.
const HANDOVER: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_millis(1);

/// The guardian's whole life. It has nobody to tell of a failure, so it goes on to the next step.
pub(crate) fn rescue() -> Result<()> {
    for (pid, changes) in await_patients()? {
        let _ = repair(pid, &changes);
        let _ = kill(pid.leader().nix(), Signal::SIGCONT);
    }
    Ok(())
}

/// Attaches, undoes what is left, and detaches.
fn repair(pid: Pid, changes: &[Change]) -> Result<()> {
    let mut engine = Engine { guardianship: Guardianship::waived(), ..Engine::default() };
    let deadline = Instant::now() + HANDOVER;
    while let Err(error) = engine.attach(pid.0) {
        if !matches!(error, Error::System(Errno::EPERM)) || Instant::now() > deadline {
            return Err(error);
        }
        std::thread::sleep(RETRY);
    }
    for tid in engine.tracees.tids_of(pid) {
        while engine.tracees.thread(tid).is_ok_and(Thread::is_running) {
            engine.await_stop(tid, Instant::now() + HANDOVER, Thread::is_running);
        }
        let _ = write_debug_registers(tid, &DebugRegisters::probe(&mut fetcher(tid)), None);
        for change in changes {
            if let &Change::Route { site, hop } = change
                && engine.tracees.pc(tid).is_ok_and(|pc| pc == hop)
            {
                let _ = engine.tracees.set_pc(tid, site);
            }
        }
    }
    for change in changes {
        let _ = engine.in_scene(pid, |scene, _| match change {
            Change::ClosedPages { range, protection } => reopen(scene, range, *protection),
            Change::Patch { address, original, written }
                if scene.memory.holds(*address, written) =>
            {
                scene.memory.write_raw(*address, original)
            }
            _ => Ok(()),
        });
    }
    engine.release(pid)
}

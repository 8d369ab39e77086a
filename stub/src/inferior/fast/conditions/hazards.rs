//! The reasons for which a detour would not be safe.

use ferrule_arch::native::{self, codegen::Detour};

use crate::host::process::Status;
use crate::inferior::fast::Scene;
use crate::inferior::space::tags::tagged_ranges;
use crate::inferior::tracee::{Thread, has_disposition};
use crate::inferior::{Error, Result, Signal, SignalSet, Tid};
use crate::sys::ptrace;

/// Checks what can be known before the detour is built. `compiled` says that it has conditions.
pub(super) fn check_site(scene: &Scene, tid: Tid, site: u64, compiled: bool) -> Result<()> {
    let image = scene.image()?;
    if !image.is_fixed_code(site)? {
        return Err(Error::Refused("the program may rewrite this code"));
    }
    if !compiled {
        return Ok(());
    }
    if image.is_go_program() {
        return Err(Error::Refused("a goroutine's stack may have no room to spare"));
    }
    if native::has_memory_tags(image.auxv_value(nix::libc::AT_HWCAP2))
        && !tagged_ranges(tid)?.is_empty()
    {
        return Err(Error::Refused("a condition's reads could fail the program's tag checks"));
    }
    // A fault in a thread that blocks SIGSEGV makes the kernel discard the program's handler.
    if has_disposition(tid, Signal::SEGV) {
        scene.pause.require()?;
        let blocks = |thread: &Thread| {
            let mask = ptrace::signal_mask(thread.tid().0);
            mask.is_ok_and(|mask| SignalSet(mask).contains(Signal::SEGV))
        };
        if scene.crew.threads().any(blocks) {
            return Err(Error::Refused("the program handles SIGSEGV, and a thread blocks it"));
        }
    }
    Ok(())
}

pub(super) fn check_detour(detour: &Detour, tid: Tid) -> Result<()> {
    let has_shadow_stack = |status: Status| {
        status.text("x86_Thread_features").is_some_and(|features| features.contains("shstk"))
    };
    if detour.emulates_call() && has_shadow_stack(Status::read(tid.0)?) {
        return Err(Error::Refused("a moved call would upset the program's shadow stack"));
    }
    Ok(())
}

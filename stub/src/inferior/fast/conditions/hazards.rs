//! The reasons for which a detour would not be safe.

use ferrule_arch::native;
use ferrule_arch::native::codegen::{self, Detour, Stack};
use nix::libc::{AT_ENTRY, AT_HWCAP2};

use crate::host::maps::Mapping;
use crate::host::process::Status;
use crate::inferior::fast::{NOT_64_BIT, Scene};
use crate::inferior::space::tags::tagged_ranges;
use crate::inferior::tracee::thread_pointer;
use crate::inferior::{Error, Result, Tid};

pub(super) fn check_word_size(scene: &mut Scene, tid: Tid) -> Result<()> {
    let is_narrow =
        scene.memory.abi().is_32_bit() || scene.crew.thread(tid)?.general()?.is_32_bit();
    if is_narrow { Err(Error::Refused(NOT_64_BIT)) } else { Ok(()) }
}

/// The mapping that a site is in, unless its code may change.
pub(super) fn fixed_code(mappings: &[Mapping], site: u64) -> Result<&Mapping> {
    let found = mappings.iter().find(|it| it.range.contains(&site) && it.is_fixed_code());
    found.ok_or(Error::Refused("the program may rewrite this code"))
}

pub(super) fn check_reads(scene: &Scene, tid: Tid) -> Result<()> {
    if native::has_memory_tags(scene.image()?.auxv_value(AT_HWCAP2))
        && !tagged_ranges(tid)?.is_empty()
    {
        return Err(Error::Refused("a condition's reads could fail the program's tag checks"));
    }
    Ok(())
}

/// What `code` runs on, judged by a thread that is stopped in it.
pub(super) fn stack(scene: &mut Scene, tid: Tid, code: &Mapping) -> Result<Stack> {
    const SMALLEST: u64 = 2048;
    /// Go asks a goroutine to yield by setting its limit to a small negative number.
    const REQUESTS: u64 = 4096_u64.wrapping_neg();
    let general = scene.crew.thread(tid)?.general()?;
    let descriptor = codegen::goroutine(&general);
    let [low, high, limit] =
        [0, 8, 16].map(|at| scene.memory.word(descriptor.wrapping_add(at)).unwrap_or(0));
    // C code never runs on a stack that Go has allocated.
    if (low..high).contains(&general.sp())
        && low.is_multiple_of(SMALLEST)
        && (high - low).is_power_of_two()
        && ((low + 1..low + 2 * SMALLEST).contains(&limit) || limit >= REQUESTS)
    {
        return Ok(Stack::Goroutine);
    }
    let image = scene.image()?;
    if code.range.contains(&image.auxv_value(AT_ENTRY)) && image.is_go_program() {
        return Err(Error::Refused("this code of a Go program was not on a goroutine's stack"));
    }
    Ok(Stack::Thread)
}

pub(super) fn check_thread_pointers(scene: &Scene) -> Result<()> {
    let is_possible = codegen::can_read_thread_pointer(scene.image()?.auxv_value(AT_HWCAP2));
    is_possible
        .then_some(())
        .ok_or(Error::Refused("this kernel does not let a program read its thread pointer"))
}

/// What compiled code can tell these threads by. Those that have gone are left out.
pub(super) fn thread_pointers(scene: &Scene, named: &[Tid]) -> Result<Vec<(u32, u64)>> {
    if named.is_empty() {
        return Ok(Vec::new());
    }
    let live = scene.crew.threads().filter(|thread| thread.is_live());
    let all: Vec<_> = live
        .map(|thread| (thread.tid(), thread_pointer(thread.tid(), scene.memory.abi())))
        .collect();
    let identify = |&(tid, pointer): &(Tid, Option<u64>)| {
        let is_unique = all.iter().filter(|(_, other)| *other == pointer).count() == 1;
        let pointer = pointer.filter(|_| is_unique);
        Ok((
            tid.0 as u32,
            pointer.ok_or(Error::Refused("the thread has no thread pointer of its own"))?,
        ))
    };
    all.iter().filter(|(tid, _)| named.contains(tid)).map(identify).collect()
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

//! Takes threads out of the stub's code as they stop, and back into it where a jump is in their way.

use ferrule_arch::native::breakpoint::is_trap_code;
use ferrule_arch::native::codegen::{Position, Route};

use super::compiler::Compiler;
use super::detours::{Detours, Placed};
use crate::inferior::fast::{Finding, Scene};
use crate::inferior::points::{Site, Sites};
use crate::inferior::tracee::{SignalInfo, Visit};
use crate::inferior::{Error, Result, Signal, Tid};
use crate::logging::say;

/// The routes that are in the program's code now, and have more to them than a jump at the site.
fn winding<'a>(
    detours: &'a Detours,
    sites: &'a Sites,
) -> impl Iterator<Item = (&'a Placed, &'a Route)> {
    let routes = detours.compiled().filter_map(|placed| Some((placed, placed.route.as_ref()?)));
    routes.filter(|(placed, route)| {
        (route.hop.is_some() || !route.traps.is_empty())
            && sites.get(placed.site).is_some_and(Site::jumps)
    })
}

/// The detour whose route has overwritten the instruction at `address`.
pub(super) fn overwriting<'a>(
    detours: &'a Detours,
    sites: &'a Sites,
    address: u64,
) -> Option<&'a Placed> {
    let found = winding(detours, sites)
        .find(|(_, route)| route.traps.iter().any(|&(_, start)| start == address));
    found.map(|(placed, _)| placed)
}

/// Moves a thread that stopped in a detour, or on the way to one, back to the program's own code.
pub(super) fn leave(
    compiler: &mut Compiler,
    scene: &mut Scene,
    tid: Tid,
    info: Option<&SignalInfo>,
) -> Result<Option<Finding>> {
    if compiler.detours.is_empty() {
        return Ok(None);
    }
    let mut general = scene.crew.thread(tid)?.general()?;
    let has_trapped =
        info.is_some_and(|it| it.signal() == Some(Signal::TRAP) && is_trap_code(it.code()));
    if has_trapped {
        general.set_pc(general.pc().wrapping_sub(scene.memory.abi().pc_advance));
    }
    let Some(placed) = compiler.detours.containing(general.pc()) else {
        return leave_route(compiler, scene, tid, general.pc(), has_trapped);
    };
    let site = placed.site;
    let position =
        placed.detour.unwind(&mut general, &mut |address| scene.memory.word(address).ok());
    let position = position.ok_or(Error::Memory(general.sp()))?;
    let ours = info.filter(|it| it.is_synchronous()).and_then(SignalInfo::signal);
    let has_faulted =
        position == Position::InCondition && ours.is_some_and(|it| it != Signal::TRAP);
    // The instruction is to fault again in its own place, where a jump may have overwritten it.
    let is_overwritten =
        position == Position::BeforeInstruction && ours.is_some() && general.pc() != site;
    if has_faulted || is_overwritten {
        scene.sites.retract_jump(scene.memory, scene.pause, site)?;
        scene.pause.require()?;
    }
    let thread = scene.crew.thread(tid)?;
    thread.registers()?.set_general(&general)?;
    match (position, ours) {
        // Whether the condition held or faulted, the interpreter now has the last word.
        (Position::InCondition | Position::ConditionHeld, Some(signal)) => {
            if has_faulted && let Err(error) = compiler.fault_actions.repair(scene, tid, signal) {
                say!(
                    "A condition read memory that had been unmapped, which may have reset the program's handler for that: {error}"
                );
            }
            Ok(Some(Finding::Reached(site)))
        }
        // Executed in place, the instruction faults again with its true address.
        (Position::BeforeInstruction, _) => {
            thread.set_visit(Some(Visit { in_place: ours.is_some(), ..Visit::at(general.pc()) }));
            Ok(ours.map(|_| Finding::Absorbed))
        }
        _ => Ok(None),
    }
}

fn leave_route(
    compiler: &mut Compiler,
    scene: &mut Scene,
    tid: Tid,
    pc: u64,
    has_trapped: bool,
) -> Result<Option<Finding>> {
    let found = winding(&compiler.detours, scene.sites).find_map(|(placed, route)| {
        let trap = route.traps.iter().find(|&&(trap, _)| has_trapped && trap == pc);
        let hop = (route.hop == Some(pc) && !has_trapped).then_some(placed.site);
        let start = trap.map(|&(_, start)| start).or(hop)?;
        Some((placed.site, start, placed.detour.copy_of(start).is_some()))
    });
    let Some((site, start, has_copy)) = found else { return Ok(None) };
    if has_trapped && (!has_copy || compiler.history(site).note_stray()) {
        compiler.discard(scene, site)?;
        compiler.history(site).busy.push(start);
    }
    scene.crew.thread(tid)?.registers()?.set_pc(start)?;
    Ok(has_trapped.then_some(Finding::Absorbed))
}

/// Sends a thread that is about to run an overwritten instruction to its copy.
pub(super) fn rejoin(detours: &Detours, scene: &mut Scene, tid: Tid) -> Result<()> {
    let thread = scene.crew.thread(tid)?;
    // A signal's handler must not see the detour. It returns to the trap.
    if winding(detours, scene.sites).next().is_none()
        || thread.is_within_syscall()
        || thread.next_signal().is_some()
    {
        return Ok(());
    }
    let pc = thread.pc()?;
    match overwriting(detours, scene.sites, pc).and_then(|placed| placed.detour.copy_of(pc)) {
        Some(copy) => thread.registers()?.set_pc(copy),
        None => Ok(()),
    }
}

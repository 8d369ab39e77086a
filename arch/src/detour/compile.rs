//! From bytecode to a CPU's operations. The stack's depth is known at each step, so each place on
//! it is a register.

use ferrule_protocol::agent::{Binary, Op, Program, Unary};

use super::{Branch, Code, Evaluator, Frame, Refusal, SLOTS, When};

const MAX_STEPS: usize = 1024;
/// The most bytes, on any CPU, for one step, and for all of a detour but its steps.
const STEP_SIZE: usize = 40;
const FIXED_SIZE: usize = 384;
pub const MAX_SIZE: usize = FIXED_SIZE + MAX_STEPS * STEP_SIZE;

fn step_count(conditions: &[Program]) -> usize {
    conditions.iter().map(|condition| condition.steps().len()).sum()
}

/// The most bytes that a detour for these conditions can take.
pub fn size_bound(conditions: &[Program]) -> usize {
    const RELOCATION_SIZE: usize = 64;
    match step_count(conditions) {
        0 => RELOCATION_SIZE,
        steps => FIXED_SIZE + steps.min(MAX_STEPS) * STEP_SIZE,
    }
}

/// What some conditions use, and a frame must therefore save.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    pub slots: usize,
    pub divides: bool,
    pub shifts: bool,
}

impl Needs {
    pub fn of(conditions: &[Program]) -> Result<Self, Refusal> {
        let mut needs = Self::default();
        for step in conditions.iter().flat_map(Program::steps) {
            // Reordering goes through the slot above the top.
            let spare = usize::from(matches!(step.op, Op::Swap | Op::Rotate));
            needs.slots = needs.slots.max(step.depth.map_or(0, |depth| depth + spare));
            if let Op::Binary(binary) = step.op {
                use Binary::{ShiftLeft, ShiftRightSigned, ShiftRightUnsigned};
                needs.divides |= divides(binary);
                needs.shifts |= matches!(binary, ShiftLeft | ShiftRightSigned | ShiftRightUnsigned);
            }
        }
        let fits = needs.slots <= SLOTS && step_count(conditions) <= MAX_STEPS;
        fits.then_some(needs).ok_or(Refusal::TooComplex)
    }
}

fn divides(binary: Binary) -> bool {
    binary.apply(1, 0).is_none()
}

/// Emits code that falls through if no condition holds, and returns the branches taken otherwise.
pub fn conditions<C: Evaluator>(
    code: &mut Code,
    frame: &Frame,
    conditions: &[Program],
) -> Result<Vec<Branch>, Refusal> {
    let mut held = Vec::new();
    for program in conditions {
        condition::<C>(code, frame, program, &mut held)?;
    }
    Ok(held)
}

fn condition<C: Evaluator>(
    code: &mut Code,
    frame: &Frame,
    program: &Program,
    held: &mut Vec<Branch>,
) -> Result<(), Refusal> {
    let steps = program.steps();
    // Branches, each with the index of the step that it goes to.
    let mut pending: Vec<(usize, Branch)> = Vec::new();
    for (index, step) in steps.iter().enumerate() {
        let Some(depth) = step.depth else { continue };
        for (_, branch) in pending.extract_if(.., |(target, _)| *target == index) {
            C::bind(code, branch);
        }
        let first = depth - step.op.stack_effect().0;
        match step.op {
            Op::Constant(value) => C::constant(code, first, value),
            Op::Register(number) if number == C::PC => C::constant(code, first, code.site),
            Op::Register(number) if number < C::PC => C::register(code, frame, first, number),
            Op::Register(_) => return Err(Refusal::Register),
            Op::Load(size) => C::load(code, first, size),
            Op::Unary(Unary::SignExtend(64) | Unary::ZeroExtend(64)) | Op::Pop => {}
            Op::Unary(Unary::ZeroExtend(0)) => C::constant(code, first, 0),
            Op::Unary(unary) => C::unary(code, first, unary),
            Op::Binary(binary) => {
                if divides(binary) {
                    held.push(C::branch(code, When::Zero(first + 1)));
                }
                C::binary(code, first, binary);
            }
            Op::Pick(_) => C::copy(code, depth, first),
            Op::Swap | Op::Rotate => {
                (first..depth).rev().for_each(|slot| C::copy(code, slot + 1, slot));
                C::copy(code, first, depth);
            }
            Op::Goto(target) | Op::IfGoto(target) if target <= index => return Err(Refusal::Loop),
            Op::Goto(target) => pending.push((target, C::branch(code, When::Always))),
            Op::IfGoto(target) => pending.push((target, C::branch(code, When::NotZero(first)))),
            Op::End => {
                // A condition that leaves no value has not been evaluated, so it stops the thread.
                held.push(C::branch(
                    code,
                    depth.checked_sub(1).map_or(When::Always, When::NotZero),
                ));
                if index + 1 < steps.len() {
                    pending.push((steps.len(), C::branch(code, When::Always)));
                }
            }
            Op::GetVariable(_)
            | Op::SetVariable(_)
            | Op::TraceVariable(_)
            | Op::Trace
            | Op::TraceQuick(_)
            | Op::TraceString
            | Op::Printf(_) => return Err(Refusal::SideEffects),
        }
    }
    pending.into_iter().for_each(|(_, branch)| C::bind(code, branch));
    Ok(())
}

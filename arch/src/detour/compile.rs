//! From bytecode to a CPU's operations. The stack's depth is known at each step, so each place on
//! it is a register.

use std::marker::PhantomData;

use ferrule_protocol::agent::{Binary, Op, Program, Step, Unary};

use super::{
    Branch, Code, Evaluator, Extras, FUEL, Frame, Kept, Position, Refusal, SLOTS, State, When,
};

const MAX_STEPS: usize = 1024;
/// The most bytes, on any CPU, for one step, and for all of a detour but its steps.
const STEP_SIZE: usize = 40;
const FIXED_SIZE: usize = 384;
/// The most bytes in any detour, whatever its [`Extras`].
pub const MAX_SIZE: usize = 1 << 18;

fn step_count(conditions: &[Program]) -> usize {
    conditions.iter().map(|condition| condition.steps().len()).sum()
}

/// The most bytes that a detour for these conditions, with no [`Extras`], can take.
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
    /// Two more scratch registers, to check reads or to count.
    pub helpers: bool,
}

impl Needs {
    pub fn of(conditions: &[Program], extras: &Extras) -> Result<Self, Refusal> {
        let mut needs = Self::default();
        for step in conditions.iter().chain(extras.filters).flat_map(Program::steps) {
            // Reordering, and comparing thread pointers, go through the slots above the top.
            let spare = match step.op {
                Op::Swap | Op::Rotate => 1,
                Op::IsThread(_) => 2,
                _ => 0,
            };
            needs.slots = needs.slots.max(step.depth.map_or(0, |depth| depth + spare));
            match step.op {
                Op::Binary(binary) => {
                    use Binary::{ShiftLeft, ShiftRightSigned, ShiftRightUnsigned};
                    needs.divides |= divides(binary);
                    needs.shifts |=
                        matches!(binary, ShiftLeft | ShiftRightSigned | ShiftRightUnsigned);
                }
                Op::Load(_) => needs.helpers |= extras.readable_ranges > 0,
                Op::Skip(_) => needs.helpers = true,
                _ => {}
            }
        }
        let steps = step_count(conditions) + step_count(extras.filters);
        (needs.slots <= SLOTS && steps <= MAX_STEPS).then_some(needs).ok_or(Refusal::TooComplex)
    }
}

fn divides(binary: Binary) -> bool {
    binary.apply(1, 0).is_none()
}

/// The loose ends of the tests' code, which itself falls through if the thread is to go on.
#[derive(Default)]
pub struct Exits {
    /// The stub must look at the thread.
    pub held: Vec<Branch>,
    /// A counter has taken the hit.
    pub counted: Vec<Branch>,
    /// References to the table of readable ranges.
    pub table: Vec<Branch>,
}

pub fn tests<C: Evaluator>(
    code: &mut Code,
    frame: &Frame,
    conditions: &[Program],
    extras: &Extras,
) -> Result<Exits, Refusal> {
    let loops = |program: &Program| {
        let is_backward = |(index, step): (usize, &Step)| matches!(step.op, Op::Goto(to) | Op::IfGoto(to) if to <= index);
        program.steps().iter().enumerate().any(is_backward)
    };
    // gdb makes no loops, and one that ran out of fuel at each hit would be slower than a trap.
    if conditions.iter().any(loops) {
        return Err(Refusal::Loop);
    }
    if extras.filters.iter().any(loops) {
        C::set_word(code, frame.fuel_offset(), FUEL);
    }
    let mut steps = conditions.iter().chain(extras.filters).flat_map(Program::steps);
    if extras.readable_ranges > 0 && steps.any(|step| matches!(step.op, Op::Load(_))) {
        C::trust_stack(code, frame);
    }
    let mut compiler =
        Compiler::<C> { code, frame, extras, exits: Exits::default(), cpu: PhantomData };
    let mut holds = compiler.any_of(conditions)?;
    if !extras.filters.is_empty() {
        let none_holds = (!conditions.is_empty()).then(|| C::branch(compiler.code, When::Always));
        holds.into_iter().for_each(|branch| C::bind(compiler.code, branch));
        holds = compiler.any_of(extras.filters)?;
        none_holds.into_iter().for_each(|branch| C::bind(compiler.code, branch));
    }
    compiler.exits.held.extend(holds);
    Ok(compiler.exits)
}

struct Compiler<'a, C> {
    code: &'a mut Code,
    frame: &'a Frame,
    extras: &'a Extras<'a>,
    exits: Exits,
    cpu: PhantomData<C>,
}

impl<C: Evaluator> Compiler<'_, C> {
    /// Emits code that falls through if no program holds, and returns the branches taken if one does.
    fn any_of(&mut self, programs: &[Program]) -> Result<Vec<Branch>, Refusal> {
        let mut holds = Vec::new();
        programs.iter().try_for_each(|program| self.program(program.steps(), &mut holds))?;
        Ok(holds)
    }

    fn program(&mut self, steps: &[Step], holds: &mut Vec<Branch>) -> Result<(), Refusal> {
        // Where each step starts, and the branches with the step that each goes to.
        let (mut starts, mut branches) = (Vec::new(), Vec::new());
        for (index, step) in steps.iter().enumerate() {
            starts.push(self.code.bytes.len());
            let Some(depth) = step.depth else { continue };
            match step.op {
                Op::Goto(target) | Op::IfGoto(target) => {
                    if target <= index {
                        self.exits.held.push(C::burn_fuel(self.code, self.frame));
                    }
                    let is_certain = matches!(step.op, Op::Goto(_));
                    let when = if is_certain { When::Always } else { When::NotZero(depth - 1) };
                    branches.push((target, C::branch(self.code, when)));
                }
                // A condition that leaves no value has not been evaluated, so it stops the thread.
                Op::End if depth == 0 => self.exits.held.push(C::branch(self.code, When::Always)),
                Op::End => {
                    holds.push(C::branch(self.code, When::NotZero(depth - 1)));
                    if index + 1 < steps.len() {
                        branches.push((steps.len(), C::branch(self.code, When::Always)));
                    }
                }
                ref op => self.operation(op, depth)?,
            }
        }
        starts.push(self.code.bytes.len());
        branches.into_iter().for_each(|(target, branch)| C::aim(self.code, branch, starts[target]));
        Ok(())
    }

    fn operation(&mut self, op: &Op, depth: usize) -> Result<(), Refusal> {
        let Self { code, frame, extras, exits, .. } = self;
        let first = depth - op.stack_effect().0;
        let look_up = |table: &[(u32, u64)], key: u32| {
            table.iter().find(|(known, _)| *known == key).map(|&(_, value)| value)
        };
        match *op {
            Op::Constant(value) => C::constant(code, first, value),
            Op::Register(number) if number == C::PC => C::constant(code, first, code.site),
            Op::Register(number) if number < C::PC => C::register(code, frame, first, number),
            Op::Vector(index) if index < C::VECTORS => C::vector(code, first, index),
            Op::Register(_) | Op::Vector(_) => return Err(Refusal::Register),
            Op::ThreadPointer => C::thread_pointer(code, first),
            Op::IsThread(id) => match look_up(extras.thread_pointers, id) {
                Some(pointer) => {
                    C::thread_pointer(code, first);
                    C::constant(code, first + 1, pointer);
                    C::binary(code, first, Binary::Equal);
                }
                None => C::constant(code, first, 0),
            },
            Op::Load(size) => {
                if extras.readable_ranges > 0 {
                    let (table, unknown) = C::check_readable(code, frame, first, size);
                    exits.table.push(table);
                    exits.held.push(unknown);
                }
                C::load(code, first, size);
            }
            Op::Unary(Unary::SignExtend(64) | Unary::ZeroExtend(64)) | Op::Pop => {}
            Op::Unary(Unary::ZeroExtend(0)) => C::constant(code, first, 0),
            Op::Unary(unary) => C::unary(code, first, unary),
            Op::Binary(binary) => {
                if divides(binary) {
                    exits.held.push(C::branch(code, When::Zero(first + 1)));
                }
                C::binary(code, first, binary);
            }
            Op::Pick(_) => C::copy(code, depth, first),
            Op::Swap | Op::Rotate => {
                (first..depth).rev().for_each(|slot| C::copy(code, slot + 1, slot));
                C::copy(code, first, depth);
            }
            Op::Skip(counter) => match look_up(extras.counters, counter) {
                Some(address) => {
                    exits.held.push(C::count_down(code, frame, address));
                    let state = frame.state(Kept::RegistersAndFlags);
                    code.mark(State { position: Position::BeforeInstruction, ..state.clone() });
                    exits.counted.push(C::branch(code, When::Always));
                    code.mark(state);
                }
                None => exits.held.push(C::branch(code, When::Always)),
            },
            // It would change the vector registers and the exception flags.
            Op::Float(_) => return Err(Refusal::Arithmetic),
            _ => return Err(Refusal::SideEffects),
        }
        Ok(())
    }
}

//! Detours: machine code, placed in the program, that tests a breakpoint's conditions.
//!
//! ```text
//!            make a frame below the red zone; save the registers used, and the flags
//!            each condition: if it holds or cannot be evaluated, go to `held`
//!            restore everything
//! displaced: the site's instruction, relocated; jump back
//! held:      restore everything; trap
//! table:     the ranges of memory that the conditions may read
//! ```
//!
//! Each instruction is emitted under a [`State`] that says how to get from there to a state of the
//! original program, so a thread can be taken out of a detour wherever it stops.

mod code;
mod compile;
mod cpu;
mod route;

use std::marker::PhantomData;
use std::ops::RangeInclusive;

use ferrule_protocol::agent::Program;

pub use code::{Code, Frame, Kept, Number, Resume, State};
pub use compile::{Needs, size_bound};
pub use cpu::{Branch, Cpu, Evaluator, FUEL, Moved, PAGE, SLOTS, Slot, When};
pub use route::{Neighbourhood, Route};

/// What to build.
///
/// The detour's memory must be readable as well as executable. It loads with the thread's own
/// rights, so it is no place for a thread whose memory tags are checked.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The breakpoint's address.
    pub site: u64,
    /// The original bytes at `site`. Give 128 if there are as many.
    pub code: &'a [u8],
    /// Where the detour will be.
    pub at: u64,
    /// It traps if any holds. With none, it is only the relocated instruction and the jump back.
    pub conditions: &'a [Program],
}

/// What a detour can have beyond conditions and one instruction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras<'a> {
    /// If there are any, one of these must hold too, for the detour to trap. They may loop.
    pub filters: &'a [Program],
    /// What tells each thread that the filters name. One that is not here no longer exists.
    pub thread_pointers: &'a [(u32, u64)],
    /// The address of each of the filters' counters. One that is not here is left to the stub.
    pub counters: &'a [(u32, u64)],
    /// The size of the table at [`Detour::table`]. A read outside its ranges and the stack's top
    /// traps, and so never faults. With 0, reads are not checked.
    pub readable_ranges: usize,
    pub stack: Stack,
    /// How many instructions after the site's are moved with it.
    pub following: usize,
}

/// What the code at a site runs on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stack {
    /// One that grows, or ends in a guard page.
    #[default]
    Thread,
    /// One whose end only the goroutine's descriptor tells.
    Goroutine,
}

/// Why a breakpoint must stay a trap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("the instruction is unknown")]
    Undecodable,
    #[error("the instruction is a system call")]
    Syscall,
    #[error("the instruction is part of an atomic sequence")]
    Atomic,
    #[error("the instruction cannot be moved")]
    Immovable,
    #[error("the instruction is a landing pad for indirect branches")]
    LandingPad,
    #[error("other code may jump past the instruction's lock prefix")]
    Locked,
    #[error("no memory is in reach of the instruction")]
    OutOfReach,
    #[error("the condition traces, prints or uses state variables")]
    SideEffects,
    #[error("the condition has a loop")]
    Loop,
    #[error("the condition reads a special register")]
    Register,
    #[error("the condition is too complex")]
    TooComplex,
    #[error("the condition does floating-point arithmetic")]
    Arithmetic,
}

/// How far a thread in a detour had come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    /// It was testing the conditions, and is back at the site.
    InCondition,
    /// It was at the detour's trap, and is back at the site.
    ConditionHeld,
    /// No condition held. It is at a moved instruction, which has not run.
    BeforeInstruction,
    /// The instruction has run, and the thread is where that took it.
    After,
}

/// The patch that sends threads from a site to its detour.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Jump {
    /// What to write at the site. It is never longer than the instruction there.
    pub bytes: Vec<u8>,
    /// How many bytes from the site the CPU takes as the jump. Those beyond `bytes` belong to the
    /// following instructions, and nothing may change them, not even a breakpoint.
    pub span: usize,
}

#[derive(Clone, Debug)]
pub struct Detour<C> {
    code: Code,
    displaced: u64,
    table: Option<u64>,
    moved: Moved,
    cpu: PhantomData<C>,
}

impl<C: Cpu> Detour<C> {
    pub fn build(request: &Request) -> Result<Self, Refusal> {
        Self::build_with(request, &Extras::default())
    }

    pub fn build_with(request: &Request, extras: &Extras) -> Result<Self, Refusal> {
        let &Request { site, at, conditions, .. } = request;
        let count = 1 + extras.following;
        if !C::reach(site, request.code, count)?.contains(&at) || !at.is_multiple_of(C::ALIGNMENT) {
            return Err(Refusal::OutOfReach);
        }
        let mut code = Code { at, site, bytes: Vec::new(), states: Vec::new() };
        let mut tests = None;
        if !conditions.is_empty() || !extras.filters.is_empty() {
            let frame = C::frame(Needs::of(conditions, extras)?, extras.stack);
            code.mark(State::at_site(Position::InCondition));
            let cramped =
                (extras.stack == Stack::Goroutine).then(|| C::check_goroutine_stack(&mut code));
            C::enter(&mut code, &frame);
            let exits = compile::tests::<C>(&mut code, &frame, conditions, extras)?;
            Self::leave(&mut code, &frame, Position::InCondition, Vec::new());
            tests = Some((frame, exits, cramped));
        }
        let displaced = code.bytes.len();
        code.mark(State::at_site(Position::BeforeInstruction));
        let moved = C::relocate(&mut code, request.code, count)?;
        let mut table = None;
        if let Some((frame, exits, cramped)) = tests {
            if !exits.counted.is_empty() {
                Self::leave(&mut code, &frame, Position::BeforeInstruction, exits.counted);
                code.mark(State::at_site(Position::BeforeInstruction));
                let back = C::branch(&mut code, When::Always);
                C::aim(&mut code, back, displaced);
            }
            Self::leave(&mut code, &frame, Position::InCondition, exits.held);
            cramped.into_iter().for_each(|branch| C::bind(&mut code, branch));
            code.mark(State::at_site(Position::ConditionHeld));
            code.emit(C::TRAP);
            // A program counter that has moved past the trap must not seem to be in a neighbour.
            code.data(C::TRAP);
            if !exits.table.is_empty() {
                code.data(&vec![0; (code.here().wrapping_neg() % 8) as usize]);
                table = Some(code.here());
                exits.table.into_iter().for_each(|reference| C::bind(&mut code, reference));
                code.data(&vec![0; 16 * (extras.readable_ranges + 1)]);
            }
        }
        Ok(Self { code, displaced: at + displaced as u64, table, moved, cpu: PhantomData })
    }

    /// Gives up the frame, for the code before and for `branches`.
    fn leave(code: &mut Code, frame: &Frame, position: Position, branches: Vec<Branch>) {
        branches.into_iter().for_each(|branch| C::bind(code, branch));
        code.mark(State { position, ..frame.state(Kept::RegistersAndFlags) });
        C::leave(code, frame);
    }

    /// The address of the table of readable ranges, if anything is read. An entry is two words, a
    /// start and a length in whole pages, and a length of zero ends the table. One can be added while
    /// threads run by writing the start first: a length that is half written is only too short.
    pub fn table(&self) -> Option<u64> {
        self.table
    }

    /// Where it runs the program's instruction at `address`, if that is one of those that follow the site's.
    pub fn copy_of(&self, address: u64) -> Option<u64> {
        let is_there = |state: &State| {
            state.position == Position::BeforeInstruction
                && matches!(state.resume, Resume::At(at) if at == address)
        };
        let (offset, _) =
            self.code.states.iter().find(|(_, state)| state.as_ref().is_some_and(is_there))?;
        (address != self.code.site).then_some(self.code.at + *offset as u64)
    }

    /// How many of the program's bytes it runs in their stead.
    pub fn moved_length(&self) -> usize {
        self.moved.length
    }

    pub fn bytes(&self) -> &[u8] {
        &self.code.bytes
    }

    /// The address of the relocated instruction. Resuming there steps over the breakpoint.
    pub fn displaced(&self) -> u64 {
        self.displaced
    }

    /// Whether the instruction is a call, which the detour makes by storing a return address and
    /// jumping. That would upset a shadow stack, so a thread that has one must not run it.
    pub fn emulates_call(&self) -> bool {
        self.moved.is_call
    }

    /// Gives a thread that is stopped in this detour the registers that it would have in the
    /// original program. `read` fetches a word of its stack. `None`, with nothing changed, if the
    /// thread is elsewhere or its stack cannot be read.
    pub fn unwind(
        &self,
        registers: &mut C::General,
        read: &mut dyn FnMut(u64) -> Option<u64>,
    ) -> Option<Position> {
        let offset = C::get(registers, C::PC).checked_sub(self.code.at)? as usize;
        let (_, state) = self.code.states.iter().rfind(|(start, _)| *start <= offset)?;
        let state = state.as_ref().filter(|_| offset < self.code.bytes.len())?;

        let mut original = registers.clone();
        let sp = C::get(registers, C::SP);
        if let Some((number, below)) = state.stashed {
            C::set(&mut original, number, read(sp.wrapping_sub(below))?);
        }
        let mut word = |index: usize| read(sp.wrapping_add(8 * index as u64));
        for (index, &number) in state.saved.iter().enumerate() {
            C::set(&mut original, number, word(index)?);
        }
        if state.flags_saved {
            C::restore_flags(&mut original, word(state.saved.len())?);
        }
        C::set(&mut original, C::SP, sp.wrapping_add(state.lowered));
        let pc = match state.resume {
            Resume::Site => self.code.site,
            Resume::At(address) => address,
            Resume::Register(number) => C::get(registers, number),
        };
        C::set(&mut original, C::PC, pc);
        let counted = state.counting && C::has_counted(registers, state.saved.len());
        *registers = original;
        Some(if counted { Position::BeforeInstruction } else { state.position })
    }
}

/// The addresses at which a detour can start so that all of it is within `distance` of `target`.
pub fn around(target: u64, distance: u64) -> RangeInclusive<u64> {
    let distance = distance - compile::MAX_SIZE as u64;
    target.saturating_sub(distance)..=target.saturating_add(distance)
}

pub fn intersect(a: RangeInclusive<u64>, b: RangeInclusive<u64>) -> RangeInclusive<u64> {
    *a.start().max(b.start())..=*a.end().min(b.end())
}

/// The windows that are not empty.
pub fn usable(
    windows: impl IntoIterator<Item = RangeInclusive<u64>>,
) -> Result<Vec<RangeInclusive<u64>>, Refusal> {
    let windows: Vec<_> = windows.into_iter().filter(|window| !window.is_empty()).collect();
    if windows.is_empty() { Err(Refusal::OutOfReach) } else { Ok(windows) }
}

//! What a CPU's code generator provides.

use std::ops::RangeInclusive;

use ferrule_protocol::agent::{Binary, Unary};

use super::{Code, Frame, Needs, Number, Refusal};

/// The instruction that a detour runs in the site's stead.
#[derive(Clone, Copy, Debug)]
pub struct Moved {
    pub length: usize,
    pub is_call: bool,
}

/// A place on the bytecode's stack, from the bottom. Each has a register of its own.
pub type Slot = usize;
pub const SLOTS: usize = 12;

#[derive(Clone, Copy)]
pub enum When {
    Always,
    Zero(Slot),
    NotZero(Slot),
}

/// The offset of a forward branch that has no target yet.
pub struct Branch(pub usize);

/// A CPU's registers, and how it runs an instruction away from its place.
pub trait Cpu: Evaluator {
    type General: Clone;
    const SP: Number;
    const TRAP: &[u8];
    const ALIGNMENT: u64;

    fn get(registers: &Self::General, number: Number) -> u64;
    fn set(registers: &mut Self::General, number: Number, value: u64);
    /// `saved` is the word that [`Evaluator::enter`] made of the flags.
    fn restore_flags(registers: &mut Self::General, saved: u64);

    /// Where a detour can start and still do what the instruction does.
    fn reach(site: u64, original: &[u8]) -> Result<RangeInclusive<u64>, Refusal>;
    /// Emits the instruction and the ways back. The detour is within [`Cpu::reach`].
    fn relocate(code: &mut Code, original: &[u8]) -> Result<Moved, Refusal>;
}

/// How a CPU tests conditions.
pub trait Evaluator {
    /// Conditions can read the registers up to this one.
    const PC: Number;

    fn frame(needs: Needs) -> Frame;
    fn enter(code: &mut Code, frame: &Frame);
    fn leave(code: &mut Code, frame: &Frame);

    fn constant(code: &mut Code, slot: Slot, value: u64);
    /// The value that a register other than the program counter had at the site.
    fn register(code: &mut Code, frame: &Frame, slot: Slot, number: Number);
    fn copy(code: &mut Code, to: Slot, from: Slot);
    fn load(code: &mut Code, slot: Slot, size: u8);
    fn unary(code: &mut Code, slot: Slot, unary: Unary);
    /// The second operand is in the next slot, and is not a zero divisor.
    fn binary(code: &mut Code, slot: Slot, binary: Binary);
    fn branch(code: &mut Code, when: When) -> Branch;
    /// Makes a branch go to the next instruction emitted.
    fn bind(code: &mut Code, branch: Branch);
}

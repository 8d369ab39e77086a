//! What a CPU's code generator provides.

use std::ops::RangeInclusive;

use ferrule_protocol::agent::{Binary, Unary};

use super::{Code, Frame, Needs, Number, Refusal, Stack};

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

/// The offset of a branch, or of a reference to data, that has no target yet.
pub struct Branch(pub usize);

/// Memory is readable, or not, in aligned blocks of at least this size.
pub const PAGE: u64 = 4096;
/// How often the loops of one run may turn before the stub takes over.
pub const FUEL: u16 = u16::MAX;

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

    /// Whether the attempt that [`Evaluator::count_down`] has just made succeeded.
    fn has_counted(registers: &Self::General, frame_registers: usize) -> bool;

    /// Where a detour can start and still do what `count` instructions do.
    fn reach(site: u64, original: &[u8], count: usize) -> Result<RangeInclusive<u64>, Refusal>;
    /// Emits the instructions and the ways back. The detour is within [`Cpu::reach`].
    fn relocate(code: &mut Code, original: &[u8], count: usize) -> Result<Moved, Refusal>;
}

/// How a CPU tests conditions.
pub trait Evaluator {
    /// Conditions can read the registers up to this one.
    const PC: Number;

    const VECTORS: u8;

    fn frame(needs: Needs, stack: Stack) -> Frame;
    /// Branches, with nothing changed, unless the goroutine's stack has 256 bytes left. It uses one
    /// word below the stack pointer, which Go's linker always leaves.
    fn check_goroutine_stack(code: &mut Code) -> Branch;
    fn enter(code: &mut Code, frame: &Frame);
    fn leave(code: &mut Code, frame: &Frame);
    /// Sets a word of the frame.
    fn set_word(code: &mut Code, offset: u64, value: u16);

    fn constant(code: &mut Code, slot: Slot, value: u64);
    /// The value that a register other than the program counter had at the site.
    fn register(code: &mut Code, frame: &Frame, slot: Slot, number: Number);
    fn copy(code: &mut Code, to: Slot, from: Slot);
    fn thread_pointer(code: &mut Code, slot: Slot);
    fn vector(code: &mut Code, slot: Slot, index: u8);
    /// Makes the page of the stack's top the last one found to be readable.
    fn trust_stack(code: &mut Code, frame: &Frame);
    /// Looks for the bytes that `slot` points to in that page, in the stack's, and in the table of
    /// readable ranges. Returns the reference to the table, and the branch taken if they are in none.
    fn check_readable(code: &mut Code, frame: &Frame, slot: Slot, size: u8) -> (Branch, Branch);
    /// Branches if the loops have had their last turn.
    fn burn_fuel(code: &mut Code, frame: &Frame) -> Branch;
    /// Takes one from the word at `address` atomically, or branches if that is zero.
    fn count_down(code: &mut Code, frame: &Frame, address: u64) -> Branch;
    fn load(code: &mut Code, slot: Slot, size: u8);
    fn unary(code: &mut Code, slot: Slot, unary: Unary);
    /// The second operand is in the next slot, and is not a zero divisor.
    fn binary(code: &mut Code, slot: Slot, binary: Binary);
    fn branch(code: &mut Code, when: When) -> Branch;
    /// Makes a branch go to this offset.
    fn aim(code: &mut Code, branch: Branch, target: usize);

    /// Makes a branch go to the next instruction emitted.
    fn bind(code: &mut Code, branch: Branch) {
        Self::aim(code, branch, code.bytes.len());
    }
}

//! Runs an instruction away from its own address.

use std::ops::RangeInclusive;

use super::{branch, emit};
use crate::aarch64::encoding::{Form, word};
use crate::aarch64::instructions::{MAX_LENGTH, disassemble, reaches_store_exclusive};
use crate::detour::{self, Code, Moved, Number, Resume, State};
use crate::{Flow, Position, Refusal};

/// From the usual `mmap_min_addr` to the end of the largest address space.
const USER_SPACE: RangeInclusive<u64> = 0x1_0000..=1 << 52;
const BRANCH_RANGE: u64 = 128 << 20;
const LINK: u32 = 30;

const BLR: u32 = 0xd63f_0000;
const BR: u32 = 0xd61f_0000;
const LDR_LITERAL: u32 = 0x5800_0000;
/// `str xN, [sp, #-16]!` and `ldr xN, [sp], #16`.
const PUSH: u32 = 0xf81f_0fe0;
const POP: u32 = 0xf841_07e0;

/// An instruction that can be moved.
pub struct Original {
    word: u32,
    site: u64,
    form: Form,
}

impl Original {
    pub fn decode(site: u64, code: &[u8]) -> Result<Self, Refusal> {
        // An instruction that capstone does not know may depend on its address in some new way.
        let is_known = site.is_multiple_of(4) && disassemble(code, site).is_some();
        let word = word(code).filter(|_| is_known).ok_or(Refusal::Undecodable)?;
        let original = Self { word, site, form: Form::of(word, site) };
        match original.form {
            Form::Syscall => Err(Refusal::Syscall),
            Form::LoadExclusive => Err(Refusal::Atomic),
            // A detour's own stores could make the store-exclusive fail for ever.
            _ if reaches_store_exclusive(code, site) => Err(Refusal::Atomic),
            Form::Trap => Err(Refusal::Immovable),
            // The link register is set before the branch, so it cannot hold the target. And an
            // authenticated target cannot be worked out for a thread stopped between the two.
            Form::Register { link: true }
                if !original.is(!0x3e0, BLR) || original.base() == LINK =>
            {
                Err(Refusal::Immovable)
            }
            _ if original.needs_its_neighbour() => Err(Refusal::Immovable),
            _ => Ok(original),
        }
    }

    fn is(&self, mask: u32, value: u32) -> bool {
        self.word & mask == value
    }

    fn destination(&self) -> u32 {
        self.word & 31
    }

    fn base(&self) -> u32 {
        self.word >> 5 & 31
    }

    fn end(&self) -> u64 {
        self.site.wrapping_add(MAX_LENGTH as u64)
    }

    /// `movprfx` in its two forms, and the three-instruction memory copies and fills.
    fn needs_its_neighbour(&self) -> bool {
        self.is(0xffff_fc00, 0x0420_bc00)
            || self.is(0xff3e_e000, 0x0410_2000)
            || self.is(0x3b20_0c00, 0x1900_0400)
    }

    /// `bti`, `paciasp` or `pacibsp`. A trap may stand in for one, but a branch may not.
    pub fn is_landing_pad(&self) -> bool {
        self.is(0xffff_ff3f, 0xd503_241f) || self.is(0xffff_ffbf, 0xd503_233f)
    }

    pub fn reach(&self) -> RangeInclusive<u64> {
        let target = match self.form {
            Form::Jump { target, .. } | Form::Branch { target, .. } => target,
            _ => self.site,
        };
        let windows = [self.site, target].map(|address| detour::around(address, BRANCH_RANGE));
        windows.into_iter().fold(USER_SPACE, detour::intersect)
    }

    pub fn relocate(&self, code: &mut Code) -> Moved {
        match self.form {
            Form::Jump { target, link: false } => emit(code, branch(code.here(), target)),
            Form::Jump { target, link: true } => {
                with_constant(code, LINK, self.end(), |code| go_on(code, target));
            }
            Form::Branch { target, bits } => {
                // Taken, it skips one instruction.
                emit(code, self.word & !(((1 << bits) - 1) << 5) | 2 << 5);
                go_on(code, self.end());
                go_on(code, target);
            }
            Form::Register { link: false } => emit(code, self.word),
            // From a page that is not guarded, `br` may land on whatever `blr` may.
            Form::Register { link: true } => with_constant(code, LINK, self.end(), |code| {
                let resume = match self.base() {
                    31 => Resume::At(0),
                    base => Resume::Register(base as Number),
                };
                code.mark(State::after(resume));
                emit(code, BR | self.base() << 5);
            }),
            Form::Address { target } => {
                with_constant(code, self.destination(), target, |code| go_on(code, self.end()));
            }
            Form::Literal { target } => self.load_literal(code, target),
            _ => {
                emit(code, self.word);
                go_on(code, self.end());
            }
        }
        Moved { length: MAX_LENGTH, is_call: self.form.flow() == Flow::Call }
    }

    /// Loads through a borrowed register, so that a fault leaves the destination as it was.
    fn load_literal(&self, code: &mut Code, address: u64) {
        let is_vector = self.word >> 26 & 1 == 1;
        let load = match (is_vector, self.word >> 30) {
            (false, 0) => 0xb940_0000, // ldr w
            (false, 1) => 0xf940_0000, // ldr x
            (false, 2) => 0xb980_0000, // ldrsw
            (false, _) => 0xf980_0000, // prfm
            (true, 0) => 0xbd40_0000,  // ldr s
            (true, 1) => 0xfd40_0000,  // ldr d
            (true, _) => 0x3dc0_0000,  // ldr q
        };
        let scratch = u32::from(self.destination() == 0);
        let borrowed = |state| State { lowered: 16, saved: vec![scratch as Number], ..state };
        emit(code, PUSH | scratch);
        code.mark(borrowed(State::at_site(Position::BeforeInstruction)));
        with_constant(code, scratch, address, |code| {
            emit(code, load | scratch << 5 | self.destination());
            code.mark(borrowed(State::after(Resume::At(self.end()))));
            emit(code, POP | scratch);
            go_on(code, self.end());
        });
    }
}

/// Sets a register with one instruction, from a literal that follows the code that `rest` emits.
fn with_constant(code: &mut Code, register: u32, value: u64, rest: impl FnOnce(&mut Code)) {
    let load = code.bytes.len();
    emit(code, 0);
    rest(code);
    let words = (code.bytes.len() - load) as u32 / 4;
    code.bytes[load..load + 4]
        .copy_from_slice(&(LDR_LITERAL | words << 5 | register).to_le_bytes());
    code.data(&value.to_le_bytes());
}

/// Leaves for `target` once the instruction has had its effect.
fn go_on(code: &mut Code, target: u64) {
    code.mark(State::after(Resume::At(target)));
    emit(code, branch(code.here(), target));
}

//! Runs an instruction away from its own address.

use std::ops::RangeInclusive;

use super::{JUMP, JUMP_LENGTH, SHORT_JUMP};
use crate::detour::{self, Code, Moved, Resume, State};
use crate::x86_64::encoding::Encoding;
use crate::x86_64::instructions::disassemble;
use crate::{Flow, Refusal};

/// From the usual `mmap_min_addr` to the end of the address space that `mmap` hands out unasked.
const USER_SPACE: RangeInclusive<u64> = 0x1_0000..=0x7fff_fff0_0000;

/// An instruction that can be moved.
pub struct Original<'a> {
    encoding: Encoding<'a>,
    end: u64,
    flow: Flow,
    /// The offset of a rip-relative displacement, and the address that it means.
    operand: Option<(usize, u64)>,
}

impl<'a> Original<'a> {
    pub fn decode(site: u64, code: &'a [u8]) -> Result<Self, Refusal> {
        const POPF: u8 = 0x9d;
        let listing = disassemble(code, site).ok_or(Refusal::Undecodable)?;
        let encoding = Encoding::new(&code[..listing.length]);
        let end = site.checked_add(listing.length as u64).ok_or(Refusal::OutOfReach)?;
        let flow = encoding.flow(end);
        if flow == Flow::Syscall {
            return Err(Refusal::Syscall);
        }
        // `popf` can turn single-stepping on, and an eip-relative address wraps at 4 GiB.
        if flow == Flow::Trap || encoding.body == [POPF] || listing.text.contains("(%eip") {
            return Err(Refusal::Immovable);
        }
        let operand =
            listing.text.contains("(%rip").then(|| encoding.relative_operand(end)).flatten();
        Ok(Self { encoding, end, flow, operand })
    }

    /// `count` instructions, of which each can lead to the next.
    pub fn decode_run(site: u64, code: &'a [u8], count: usize) -> Result<Vec<Self>, Refusal> {
        let mut run: Vec<Self> = Vec::new();
        while run.len() < count {
            let address = match run.last() {
                None => site,
                Some(last) if matches!(last.flow, Flow::Next | Flow::Branch { .. }) => last.end,
                Some(_) => return Err(Refusal::Immovable),
            };
            run.push(Self::decode(address, &code[(address - site) as usize..])?);
        }
        Ok(run)
    }

    pub fn length(&self) -> usize {
        self.encoding.bytes.len()
    }

    /// How many bytes a jump may overwrite.
    pub fn length_to_cover(&self) -> Result<usize, Refusal> {
        // While a program has one thread, some versions of glibc branch to the byte after a `lock`.
        const LOCK: u8 = 0xf0;
        if self.encoding.prefixes.contains(&LOCK) {
            Err(Refusal::Locked)
        } else {
            Ok(self.encoding.bytes.len())
        }
    }

    /// Jumps can go anywhere, so only an operand ties the detour down.
    pub fn reach(&self) -> RangeInclusive<u64> {
        self.operand.map_or(USER_SPACE, |(_, address)| {
            detour::intersect(USER_SPACE, detour::around(address, 1 << 31))
        })
    }

    pub fn relocate(&self, code: &mut Code) -> Moved {
        match (self.flow, self.encoding.branch_target(self.end)) {
            (Flow::Jump { target }, _) => jump(code, target),
            (Flow::Branch { target }, _) => self.branch(code, target),
            (Flow::Call, Some(target)) => self.call(code, |code| go_on(code, target)),
            (Flow::Call, None) => self.indirect_call(code),
            (Flow::Indirect, _) => self.copy(code, self.encoding.bytes.to_vec()),
            _ => {
                self.copy(code, self.encoding.bytes.to_vec());
                go_on(code, self.end);
            }
        }
        Moved { length: self.encoding.bytes.len(), is_call: self.flow == Flow::Call }
    }

    /// For an instruction that the next one follows into the detour.
    pub fn relocate_and_fall_through(&self, code: &mut Code) {
        if let Flow::Branch { target } = self.flow {
            self.short_branch(code, 2);
            code.mark(State::before(self.end));
            code.emit(&[SHORT_JUMP, 0]);
            let taken = code.bytes.len();
            go_on(code, target);
            code.bytes[taken - 1] = (code.bytes.len() - taken) as u8;
        } else {
            self.copy(code, self.encoding.bytes.to_vec());
        }
        code.mark(State::before(self.end));
    }

    /// Emits `bytes`, which are laid out as the original is, with the operand's address kept.
    fn copy(&self, code: &mut Code, mut bytes: Vec<u8>) {
        if let Some((offset, address)) = self.operand {
            let displacement = address.wrapping_sub(code.here() + bytes.len() as u64) as u32;
            bytes[offset..offset + 4].copy_from_slice(&displacement.to_le_bytes());
        }
        code.emit(&bytes);
    }

    /// The short form of the branch, which all have.
    fn short_branch(&self, code: &mut Code, distance: u8) {
        let opcode = match *self.encoding.body {
            [0x0f, near, ..] => near - 0x10,
            _ => self.encoding.body[0],
        };
        code.emit(self.encoding.prefixes);
        code.emit(&[opcode, distance]);
    }

    /// Chooses between two jumps.
    fn branch(&self, code: &mut Code, target: u64) {
        self.short_branch(code, 0);
        let not_taken = code.bytes.len();
        go_on(code, self.end);
        code.bytes[not_taken - 1] = (code.bytes.len() - not_taken) as u8;
        go_on(code, target);
    }

    /// Pushes the original return address, so that the callee and unwinders never see the detour.
    fn call(&self, code: &mut Code, jump: impl FnOnce(&mut Code)) {
        code.emit(&[0xff, 0x35, 0, 0, 0, 0]); // push literal(%rip)
        let pushed = code.bytes.len();
        jump(code);
        code.bytes[pushed - 4] = (code.bytes.len() - pushed) as u8;
        code.data(&self.end.to_le_bytes());
    }

    /// The operand is read first and with the stack pointer unchanged, as the call would read it.
    /// The target then waits below the return address, where the callee's red zone begins.
    fn indirect_call(&self, code: &mut Code) {
        let before = |lowered| State { lowered, ..State::before(self.end - self.length() as u64) };
        let mut push = self.encoding.bytes.to_vec();
        let prefixes = self.encoding.prefixes.len();
        push[prefixes + 1] |= 6 << 3;
        // `bnd` means nothing to a push.
        push[..prefixes]
            .iter_mut()
            .filter(|byte| **byte == 0xf2)
            .for_each(|byte| *byte = super::PADDING);
        self.copy(code, push);
        code.mark(before(8));
        code.emit(&[0x8f, 0x44, 0x24, 0xf0]); // pop -16(%rsp)
        code.mark(before(0));
        self.call(code, |code| {
            // A call to a non-canonical address faults with nothing pushed, so this rolls back too.
            code.mark(before(8));
            code.emit(&[0xff, 0x64, 0x24, 0xf8]); // jmp *-8(%rsp)
        });
    }
}

/// Leaves for `target` once the instruction has had its effect.
fn go_on(code: &mut Code, target: u64) {
    code.mark(State::after(Resume::At(target)));
    jump(code, target);
}

fn jump(code: &mut Code, target: u64) {
    let distance = target.wrapping_sub(code.here() + JUMP_LENGTH as u64) as i64;
    if let Ok(displacement) = i32::try_from(distance) {
        code.emit(&[JUMP]);
        code.emit(&displacement.to_le_bytes());
    } else {
        code.emit(&[0xff, 0x25, 0, 0, 0, 0]); // jmp *0(%rip)
        code.data(&target.to_le_bytes());
    }
}

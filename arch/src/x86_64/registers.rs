//! The general registers, and the layout of all registers.

use super::{breakpoint, vector};
use crate::bytes::Words;
use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::{Fetch, InstructionSet, Layout, i386, note};

/// The set that holds the number of the system call in progress, if the general set does not.
pub const SYSCALL_NUMBER_NOTE: Option<u32> = None;

/// The words of the kernel's `user_regs_struct`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[rustfmt::skip]
pub(crate) enum Word {
    R15, R14, R13, R12, Rbp, Rbx, R11, R10, R9, R8, Rax, Rcx, Rdx, Rsi, Rdi, OrigRax,
    Rip, Cs, Eflags, Rsp, Ss, FsBase, GsBase, Ds, Es, Fs, Gs,
}
use Word::*;

/// The leading registers, in gdb's order.
#[rustfmt::skip]
pub(crate) const NUMBERED: [(&str, Word); 24] = [
    ("rax", Rax), ("rbx", Rbx), ("rcx", Rcx), ("rdx", Rdx), ("rsi", Rsi), ("rdi", Rdi),
    ("rbp", Rbp), ("rsp", Rsp), ("r8", R8), ("r9", R9), ("r10", R10), ("r11", R11),
    ("r12", R12), ("r13", R13), ("r14", R14), ("r15", R15), ("rip", Rip), ("eflags", Eflags),
    ("cs", Cs), ("ss", Ss), ("ds", Ds), ("es", Es), ("fs", Fs), ("gs", Gs),
];

const BY_DWARF_NUMBER: [Word; 17] =
    [Rax, Rdx, Rcx, Rbx, Rsi, Rdi, Rbp, Rsp, R8, R9, R10, R11, R12, R13, R14, R15, Rip];

pub(crate) const EFLAGS_BITS: &str =
    "CF - PF - AF - ZF SF TF IF DF OF - - NT - RF VM AC VIF VIP ID";
/// The kernel's selector for 64-bit code, and the one that Xen has its guests use.
const WIDE_CODE: [u64; 2] = [0x33, 0xe033];
const SYSCALL_ARGUMENTS: [Word; 6] = [Rdi, Rsi, Rdx, R10, R8, R9];
const TRAP_FLAG: u64 = 1 << 8;

/// Finds out which registers a stopped thread has.
pub fn probe(_hwcap: u64, _hwcap2: u64, fetch: Fetch) -> Layout {
    layout(&vector::Area::probe(fetch, vector::component_offset).unwrap_or(vector::Area::LEGACY))
}

pub(crate) fn layout(area: &vector::Area) -> Layout {
    let mut builder = Builder::new("i386:x86-64");
    let mut types = Types::default();
    types.flags("i386_eflags", EFLAGS_BITS);
    builder.feature("i386.core", types);
    builder.set(General::NOTE, General::SIZE);
    for (name, word) in NUMBERED {
        let (size, type_name) = match word {
            Rbp | Rsp => (8, "data_ptr"),
            Rip => (8, "code_ptr"),
            Eflags => (4, "i386_eflags"),
            Cs | Ss | Ds | Es | Fs | Gs => (4, "int32"),
            _ => (8, "int64"),
        };
        builder.add(name, size, type_name, Place::word(word as usize));
    }
    // gdb rejects a description whose core feature lacks the x87 registers.
    area.describe_x87(&mut builder);
    // Up to gs_base the order is the one that gdb assumes without a description.
    area.describe_sse(&mut builder);

    builder.set(General::NOTE, General::SIZE);
    builder.feature("i386.linux", Types::default());
    builder.add("orig_rax", 8, "", Place::word(OrigRax as usize));
    builder.feature("i386.segments", Types::default());
    builder.add("fs_base", 8, "", Place::word(FsBase as usize)).attributes = r#"generic="tp""#;
    builder.add("gs_base", 8, "", Place::word(GsBase as usize));

    area.describe_extensions(&mut builder);
    builder.finish(&["rip", "rsp", "rbp"])
}

/// The address from which a thread finds its thread-local storage.
pub fn thread_pointer(fetch: Fetch) -> Option<u64> {
    Some(General::from_bytes(&fetch(General::NOTE, General::SIZE)?)?.get(FsBase))
}

/// Whether a thread that has stopped for a signal still shows the system call that this interrupted.
pub const SHOWS_INTERRUPTED_CALLS: bool = true;

/// The register sets, beside the general one, that a system call would destroy.
pub fn lost_in_a_syscall(_fetch: Fetch) -> Vec<(u32, Vec<u8>)> {
    Vec::new()
}

/// Whether the thread is in a mode that a system call would end.
pub fn is_streaming(_fetch: Fetch) -> bool {
    false
}

/// The bits to clear from a return address.
pub fn code_address_mask(_fetch: Fetch) -> u64 {
    0
}

/// The general register set, in its 64-bit shape whatever code the thread runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct General(Words<27>);

impl General {
    pub const NOTE: u32 = note::PRSTATUS;
    pub const SIZE: usize = size_of::<Self>();

    /// `None` for any other size.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Words::from_bytes(bytes).map(Self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub(crate) fn get(&self, word: Word) -> u64 {
        self.0.get(word as usize)
    }

    pub(crate) fn set(&mut self, word: Word, value: u64) {
        self.0.set(word as usize, value);
    }

    /// Whether the thread now runs 32-bit code, which it can also do in a 64-bit process.
    pub fn is_32_bit(&self) -> bool {
        self.get(Cs) != 0 && !WIDE_CODE.contains(&self.get(Cs))
    }

    pub fn instruction_set(&self) -> InstructionSet {
        if self.is_32_bit() { InstructionSet::I386 } else { InstructionSet::X86_64 }
    }

    pub fn pc(&self) -> u64 {
        self.get(Rip)
    }

    pub fn set_pc(&mut self, pc: u64) {
        self.set(Rip, pc);
    }

    pub fn sp(&self) -> u64 {
        self.get(Rsp)
    }

    /// The register with this DWARF number, in the numbering of the code that the thread runs.
    pub fn dwarf(&self, number: u16) -> Option<u64> {
        if self.is_32_bit() {
            let numbered = &i386::registers::NUMBERED[..i386::registers::DWARF_COUNT];
            return numbered
                .get(usize::from(number))
                .map(|&(_, word)| self.get(word) & 0xffff_ffff);
        }
        BY_DWARF_NUMBER.get(usize::from(number)).map(|&word| self.get(word))
    }

    pub fn syscall_result(&self) -> i64 {
        if self.is_32_bit() {
            crate::abi::result_of_32_bit_syscall(self.get(Rax))
        } else {
            self.get(Rax) as i64
        }
    }

    /// Sets the thread up to make a system call with the instruction at `at`.
    pub fn prepare_syscall(&mut self, at: u64, number: u64, args: [u64; 6]) {
        if self.is_32_bit() {
            self.set(Cs, WIDE_CODE[0]);
        }
        self.prepare_call(at, number, SYSCALL_ARGUMENTS.into_iter().zip(args));
    }

    /// The same for a 32-bit program's call, with an `int $0x80` at `at`.
    pub fn prepare_32_bit_syscall(&mut self, at: u64, number: u64, args: [u64; 6]) {
        self.prepare_call(at, number, i386::registers::SYSCALL_ARGUMENTS.into_iter().zip(args));
    }

    fn prepare_call(&mut self, at: u64, number: u64, args: impl Iterator<Item = (Word, u64)>) {
        self.aim_at_syscall(at, number);
        for (word, value) in args {
            self.set(word, value);
        }
        self.set(Eflags, self.get(Eflags) & !TRAP_FLAG);
    }

    /// At a system call's entry: its number and arguments.
    pub fn syscall(&self) -> (u64, [u64; 6]) {
        let words =
            if self.is_32_bit() { i386::registers::SYSCALL_ARGUMENTS } else { SYSCALL_ARGUMENTS };
        (self.get(OrigRax), words.map(|word| self.get(word)))
    }

    /// At a system call's entry: skips the call and goes back, so that it is made again.
    pub fn rewind_syscall(&mut self, number: u64) {
        self.aim_at_syscall(self.pc().wrapping_sub(breakpoint::SYSCALL.len() as u64), number);
    }

    /// At a system call's entry: has the kernel make another instead.
    pub fn replace_syscall(&mut self, number: u64) {
        self.set(OrigRax, number);
    }

    fn aim_at_syscall(&mut self, at: u64, number: u64) {
        self.set_pc(at);
        self.set(Rax, number);
        // With no call in progress, the kernel neither makes nor restarts one.
        self.set(OrigRax, u64::MAX);
    }

    /// In a signal's or an interrupt's stop, after a call that failed with EINTR: has the kernel
    /// make the call again unless a handler runs. Says whether it can be told so.
    pub fn restart_unless_handled(&mut self) -> bool {
        const ERESTARTNOHAND: i64 = -514;
        self.set(Rax, ERESTARTNOHAND as u64);
        true
    }

    /// After a system call: goes back, so that it is made again.
    pub fn repeat_syscall(&mut self, number: u64, _first_argument: u64) {
        self.rewind_syscall(number);
    }

    /// Whether the kernel will move the program counter back onto a system call on resuming.
    pub fn restarts_syscall(&self) -> bool {
        // ERESTARTSYS, ERESTARTNOINTR, ERESTARTNOHAND and ERESTART_RESTARTBLOCK.
        self.get(OrigRax) as i64 >= 0 && matches!(self.syscall_result(), -514..=-512 | -516)
    }
}

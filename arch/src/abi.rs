//! What differs between the kinds of program that one kernel runs.

use crate::{Fetch, General, InstructionSet, Layout};

/// The conventions of a debugged program, which need not be those that the stub was built for.
#[derive(Debug)]
pub struct Abi {
    pub name: &'static str,
    /// The size of a pointer, in bytes.
    pub word_size: usize,
    /// `EI_CLASS` in the program's ELF files.
    pub elf_class: u8,
    /// `AUDIT_ARCH_*`, by which a seccomp filter tells the system calls of each ABI apart.
    pub audit_arch: u32,
    /// The kinds of code that it may hold, which an address alone does not tell apart.
    pub instruction_sets: &'static [InstructionSet],
    /// That of the first instruction set.
    pub trap: &'static [u8],
    /// How far past a trap the program counter is when the thread stops.
    pub pc_advance: u64,
    /// Every instruction's address is a multiple of this.
    pub alignment: u64,
    /// The instruction that makes a system call.
    pub syscall: &'static [u8],
    pub syscall_name: fn(u64) -> Option<&'static str>,
    pub syscall_number: fn(&str) -> Option<u64>,
    /// Whether static thread-local blocks lie above the thread pointer, or below it.
    pub tls_above_thread_pointer: bool,
    /// The address from which a thread finds its thread-local storage.
    pub thread_pointer: fn(Fetch) -> Option<u64>,
    /// Finds out which registers a stopped thread has, given `AT_HWCAP` and `AT_HWCAP2`.
    pub probe: fn(u64, u64, Fetch) -> Layout,
}

impl Abi {
    pub fn is_32_bit(&self) -> bool {
        self.word_size == 4
    }

    /// The instruction set that the "kind" of a client's breakpoint stands for.
    pub fn instruction_set_of_kind(&self, kind: usize) -> Option<InstructionSet> {
        match (self.instruction_sets, kind) {
            (&[only], _) => Some(only),
            (_, 2 | 3) => Some(InstructionSet::Thumb),
            (_, 4) => Some(InstructionSet::A32),
            _ => None,
        }
    }

    /// Sets a thread up to make a system call with the instruction [`Self::syscall`] at `at`.
    pub fn prepare_syscall(&self, general: &mut General, at: u64, number: u64, args: [u64; 6]) {
        match self.is_32_bit() {
            true => general.prepare_32_bit_syscall(at, number, args),
            false => general.prepare_syscall(at, number, args),
        }
    }
}

/// What a 32-bit system call returned: a negated errno, or else a number that may be an address.
pub(crate) fn result_of_32_bit_syscall(register: u64) -> i64 {
    match register as i32 {
        errno @ -4095..0 => errno.into(),
        _ => (register as u32).into(),
    }
}

pub(crate) const ELF_CLASS_32: u8 = 1;
pub(crate) const ELF_CLASS_64: u8 = 2;

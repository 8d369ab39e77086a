//! ARM and Thumb programs, as an AArch64 kernel runs them.

pub mod instructions;
pub mod registers;
pub mod syscalls;

use crate::{Abi, InstructionSet, abi, instruction_set};

pub static ABI: Abi = Abi {
    name: "arm",
    word_size: 4,
    elf_class: abi::ELF_CLASS_32,
    audit_arch: 0x4000_0028,
    instruction_sets: &[InstructionSet::A32, InstructionSet::Thumb],
    trap: instruction_set::A32_TRAP,
    pc_advance: 0,
    alignment: 2,
    // Thumb's `svc #119`. The kernel ignores the number, and maps this one into every process, as
    // part of the code that returns from a signal handler.
    syscall: &[0x77, 0xdf],
    syscall_name: syscalls::name,
    syscall_number: syscalls::number,
    tls_above_thread_pointer: true,
    thread_pointer: registers::thread_pointer,
    probe: |_, _, fetch| registers::probe(fetch),
};

//! i386 programs, as an x86-64 kernel runs them.
//!
//! Their traps and debug registers are those of x86-64, and the kernel shows their registers in
//! its 64-bit sets, so this holds only what differs.

pub mod instructions;
pub mod registers;
pub mod syscalls;

use crate::x86_64::breakpoint;
use crate::{Abi, InstructionSet, abi};

pub static ABI: Abi = Abi {
    name: "i386",
    word_size: 4,
    elf_class: abi::ELF_CLASS_32,
    audit_arch: 0x4000_0003,
    instruction_sets: &[InstructionSet::I386],
    trap: breakpoint::TRAP,
    pc_advance: breakpoint::PC_ADVANCE,
    alignment: breakpoint::ALIGNMENT,
    // int $0x80
    syscall: &[0xcd, 0x80],
    syscall_name: syscalls::name,
    syscall_number: syscalls::number,
    tls_above_thread_pointer: false,
    thread_pointer: registers::thread_pointer,
    probe: |_, _, fetch| registers::probe(fetch),
};

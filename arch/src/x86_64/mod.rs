//! x86-64.

pub mod breakpoint;
pub mod codegen;
pub mod debug_registers;
pub(crate) mod encoding;
pub mod instructions;
pub mod registers;
pub mod syscalls;
pub mod trap_flag;
pub(crate) mod vector;

pub use vector::for_core;

pub const NAME: &str = "x86_64";
/// Whether static thread-local blocks lie above the thread pointer, or below it.
pub const TLS_ABOVE_THREAD_POINTER: bool = false;
/// How many bytes share one memory tag. This CPU has no tags.
pub const TAG_GRANULE: u64 = 1;

/// The address without the bits that the CPU ignores.
pub fn untag(address: u64) -> u64 {
    address
}

pub fn has_memory_tags(_hwcap2: u64) -> bool {
    false
}

/// That of this CPU's 64-bit programs.
pub static ABI: crate::Abi = crate::Abi {
    name: NAME,
    word_size: 8,
    elf_class: crate::abi::ELF_CLASS_64,
    instruction_sets: &[crate::InstructionSet::X86_64],
    trap: breakpoint::TRAP,
    pc_advance: breakpoint::PC_ADVANCE,
    alignment: breakpoint::ALIGNMENT,
    syscall: breakpoint::SYSCALL,
    audit_arch: 0xc000_003e,
    syscall_name: syscalls::name,
    syscall_number: syscalls::number,
    tls_above_thread_pointer: TLS_ABOVE_THREAD_POINTER,
    thread_pointer: registers::thread_pointer,
    probe: registers::probe,
};

/// That of the 32-bit programs which this CPU also runs.
pub static ABI_32: &crate::Abi = &crate::i386::ABI;

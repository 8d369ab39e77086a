//! AArch64.

pub mod breakpoint;
pub mod codegen;
pub mod debug_registers;
mod encoding;
pub mod instructions;
pub mod registers;
pub mod syscalls;
pub mod trap_flag;
pub(crate) mod vector;

pub const NAME: &str = "aarch64";
/// Whether static thread-local blocks lie above the thread pointer, or below it.
pub const TLS_ABOVE_THREAD_POINTER: bool = true;
/// How many bytes share one memory tag.
pub const TAG_GRANULE: u64 = 16;

/// The address without its top byte, which the CPU ignores. Bit 55 tells user from kernel.
pub fn untag(address: u64) -> u64 {
    ((address << 8) as i64 >> 8) as u64
}

pub fn has_memory_tags(hwcap2: u64) -> bool {
    const HWCAP2_MTE: u64 = 1 << 18;
    hwcap2 & HWCAP2_MTE != 0
}

/// That of this CPU's 64-bit programs.
pub static ABI: crate::Abi = crate::Abi {
    name: NAME,
    word_size: 8,
    elf_class: crate::abi::ELF_CLASS_64,
    instruction_sets: &[crate::InstructionSet::A64],
    trap: breakpoint::TRAP,
    pc_advance: breakpoint::PC_ADVANCE,
    alignment: breakpoint::ALIGNMENT,
    syscall: breakpoint::SYSCALL,
    audit_arch: 0xc000_00b7,
    syscall_name: syscalls::name,
    syscall_number: syscalls::number,
    tls_above_thread_pointer: TLS_ABOVE_THREAD_POINTER,
    thread_pointer: registers::thread_pointer,
    probe: registers::probe,
};

/// That of the 32-bit programs which this CPU also runs.
pub static ABI_32: &crate::Abi = &crate::arm::ABI;

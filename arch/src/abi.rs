//! What differs between the kinds of program that one kernel runs.

/// The conventions of a debugged program, which need not be those that the stub was built for.
#[derive(Debug)]
pub struct Abi {
    pub name: &'static str,
    /// The size of a pointer, in bytes.
    pub word_size: usize,
    /// `EI_CLASS` in the program's ELF files.
    pub elf_class: u8,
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
}

pub(crate) const ELF_CLASS_64: u8 = 2;

//! What unwinding must know of each CPU. Registers go by their DWARF numbers.

use ferrule_arch::InstructionSet::{self, *};

pub struct Cpu {
    pub word_size: u8,
    /// Without the program counter, which comes next.
    pub names: &'static [&'static str],
    pub pc_name: &'static str,
    pub sp: u16,
    /// The register that points at a saved copy of itself and the return address, where
    /// compilers agree on one.
    pub fp: Option<u16>,
    /// `None` if a call leaves its return address on the stack.
    pub link: Option<u16>,
    pub preserved: &'static [u16],
    pub trampolines: &'static [Trampoline],
    /// The order of the registers in the kernel's signal frame.
    pub signal_context: &'static [u16],
}

/// The code that a signal handler returns to.
pub struct Trampoline {
    pub set: InstructionSet,
    /// What comes before its system-call instruction.
    pub code: &'static [u8],
    /// How far above its stack pointer the interrupted registers are.
    pub context: u64,
}

impl Cpu {
    pub fn of(set: InstructionSet) -> &'static Cpu {
        match set {
            X86_64 => &AMD64,
            I386 => &X86,
            A64 => &AARCH64,
            A32 | Thumb => &ARM,
        }
    }

    pub fn pc(&self) -> u16 {
        self.names.len() as u16
    }

    pub fn word_mask(&self) -> u64 {
        u64::MAX >> (64 - 8 * self.word_size)
    }
}

/// A slot of the signal frame that holds nothing for the unwinder.
const OTHER: u16 = u16::MAX;
/// The slot that holds ARM's status register.
pub const ARM_STATUS: u16 = u16::MAX - 1;

const AMD64: Cpu = Cpu {
    word_size: 8,
    names: &[
        "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12",
        "r13", "r14", "r15",
    ],
    pc_name: "rip",
    sp: 7,
    fp: Some(6),
    link: None,
    preserved: &[3, 6, 12, 13, 14, 15],
    // mov $15, %rax
    trampolines: &[Trampoline { set: X86_64, code: b"\x48\xc7\xc0\x0f\0\0\0", context: 40 }],
    signal_context: &[8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7, 16],
};

const X86: Cpu = Cpu {
    word_size: 4,
    names: &["eax", "ecx", "edx", "ebx", "esp", "ebp", "esi", "edi"],
    pc_name: "eip",
    sp: 4,
    fp: Some(5),
    link: None,
    preserved: &[3, 5, 6, 7],
    trampolines: &[
        // pop %eax; mov $119, %eax. Past the signal's number and four segment registers.
        Trampoline { set: I386, code: b"\x58\xb8\x77\0\0\0", context: 4 + 16 },
        // mov $173, %eax. Past the arguments, the `siginfo` and the start of the `ucontext` too.
        Trampoline { set: I386, code: b"\xb8\xad\0\0\0", context: 12 + 128 + 20 + 16 },
    ],
    signal_context: &[7, 6, 5, 4, 3, 2, 1, 0, OTHER, OTHER, 8],
};

const AARCH64: Cpu = Cpu {
    word_size: 8,
    names: &[
        "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13",
        "x14", "x15", "x16", "x17", "x18", "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26",
        "x27", "x28", "x29", "x30", "sp",
    ],
    pc_name: "pc",
    sp: 31,
    fp: Some(29),
    link: Some(30),
    preserved: &[19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29],
    // mov x8, #139. Past the `siginfo`, the start of the `ucontext`, and the fault address.
    trampolines: &[Trampoline { set: A64, code: b"\x68\x11\x80\xd2", context: 128 + 176 + 8 }],
    signal_context: &[
        0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24,
        25, 26, 27, 28, 29, 30, 31, 32,
    ],
};

const ARM: Cpu = Cpu {
    word_size: 4,
    names: &[
        "r0", "r1", "r2", "r3", "r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12", "sp", "lr",
    ],
    pc_name: "pc",
    sp: 13,
    fp: None,
    link: Some(14),
    preserved: &[4, 5, 6, 7, 8, 9, 10, 11],
    // Each encoding of mov r7, #119, and of #173, whose frame starts with a `siginfo`.
    trampolines: &[
        Trampoline { set: A32, code: b"\x77\x70\xa0\xe3", context: 32 },
        Trampoline { set: Thumb, code: b"\x77\x27", context: 32 },
        Trampoline { set: Thumb, code: b"\x4f\xf0\x77\x07", context: 32 },
        Trampoline { set: A32, code: b"\xad\x70\xa0\xe3", context: 128 + 32 },
        Trampoline { set: Thumb, code: b"\xad\x27", context: 128 + 32 },
        Trampoline { set: Thumb, code: b"\x4f\xf0\xad\x07", context: 128 + 32 },
    ],
    signal_context: &[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, ARM_STATUS],
};

//! What the tests need to know of AArch64.

pub const SP: &str = "sp";
pub const RED_ZONE: u64 = 0;
pub const FLAGS: &str = "cpsr";
/// The flags that a program can change.
pub const PROGRAM_FLAGS: u64 = 0xf000_0000;
/// SS and BTYPE, which stepping and indirect branches change, and SSBS, which the kernel sets.
pub const VOLATILE_FLAGS: u64 = 0x20_1c00;
pub const DATA_POINTER: &str = "x2";
pub const GOROUTINE: &str = "x28";
pub const CODE_POINTERS: &[&str] = &["x3", "x16", "x30"];
/// `strb w0, [x2]`.
pub const STORE_BYTE: &[u8] = &0x3900_0040_u32.to_le_bytes();

/// Instructions that copy a register of the first name into one of the second.
#[rustfmt::skip]
pub const COPIES: &[(&str, &str, &[u8])] = &[
    ("v3", "v31", &0x4ea3_1c7f_u32.to_le_bytes()), // mov v31.16b, v3.16b
    ("z3", "z31", &0x0463_307f_u32.to_le_bytes()), // mov z31.d, z3.d
    ("p1", "p15", &0x2581_442f_u32.to_le_bytes()), // mov p15.b, p1.b
    ("tpidr", "x5", &0xd53b_d045_u32.to_le_bytes()), // mrs x5, tpidr_el0
];

#[rustfmt::skip]
pub const INSTRUCTIONS: &[(&str, &[u8])] = &[
    ("nop", &0xd503_201f_u32.to_le_bytes()),
    ("adcs x0, x1, x4", &0xba04_0020_u32.to_le_bytes()),
    ("stp x29, x30, [sp, #-16]!", &0xa9bf_7bfd_u32.to_le_bytes()),
    ("ldp x0, x1, [sp], #16", &0xa8c1_07e0_u32.to_le_bytes()),
    ("str x0, [x2]", &0xf900_0040_u32.to_le_bytes()),
    ("ldr x0, [x0]", &0xf940_0000_u32.to_le_bytes()),
    ("ldaddal x0, x1, [x2]", &0xf8e0_0041_u32.to_le_bytes()),
    ("b .+0x400", &0x1400_0100_u32.to_le_bytes()),
    ("b .-0x400", &0x17ff_ff00_u32.to_le_bytes()),
    ("bl .+0x400", &0x9400_0100_u32.to_le_bytes()),
    ("b.eq .+0x400", &0x5400_2000_u32.to_le_bytes()),
    ("b.lt .-0x400", &0x54ff_e00b_u32.to_le_bytes()),
    ("cbz x1, .+0x400", &0xb400_2001_u32.to_le_bytes()),
    ("cbnz w1, .-0x400", &0x35ff_e001_u32.to_le_bytes()),
    ("tbz x1, #40, .+0x400", &0xb640_2001_u32.to_le_bytes()),
    ("tbnz w0, #1, .-0x400", &0x370f_e000_u32.to_le_bytes()),
    ("br x16", &0xd61f_0200_u32.to_le_bytes()),
    ("blr x3", &0xd63f_0060_u32.to_le_bytes()),
    ("blr xzr", &0xd63f_03e0_u32.to_le_bytes()),
    ("ret", &0xd65f_03c0_u32.to_le_bytes()),
    ("ret x3", &0xd65f_0060_u32.to_le_bytes()),
    ("adr x0, .+0x101", &0x3000_0800_u32.to_le_bytes()),
    ("adr x30, .-0x3", &0x30ff_fffe_u32.to_le_bytes()),
    ("adr xzr, .", &0x1000_001f_u32.to_le_bytes()),
    ("adrp x5, .+0x1000", &0xb000_0005_u32.to_le_bytes()),
    ("adrp x5, .-0x1000", &0xf0ff_ffe5_u32.to_le_bytes()),
    ("ldr x0, .+0x100", &0x5800_0800_u32.to_le_bytes()),
    ("ldr w1, .+0x100", &0x1800_0801_u32.to_le_bytes()),
    ("ldrsw x7, .+0x104", &0x9800_0827_u32.to_le_bytes()),
    ("ldr x5, .-0x4000", &0x58fe_0005_u32.to_le_bytes()),
    ("ldr xzr, .+0x100", &0x5800_081f_u32.to_le_bytes()),
    ("ldr s0, .+0x100", &0x1c00_0800_u32.to_le_bytes()),
    ("ldr d1, .+0x100", &0x5c00_0801_u32.to_le_bytes()),
    ("ldr q31, .+0x100", &0x9c00_081f_u32.to_le_bytes()),
    ("prfm pldl1keep, .+0x100", &0xd800_0800_u32.to_le_bytes()),
    ("paciasp", &0xd503_233f_u32.to_le_bytes()),
    ("bti c", &0xd503_245f_u32.to_le_bytes()),
];

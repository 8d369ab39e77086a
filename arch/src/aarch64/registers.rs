//! The general registers, and the layout of all registers.

use super::vector;
use crate::arm::registers as arm;
use crate::bytes::{self, Words};
use crate::layout::{Builder, Place};
use crate::target_xml::Types;
use crate::{Fetch, InstructionSet, Layout, note};

pub(crate) const NT_ARM_TLS: u32 = 0x401;
const NT_ARM_PAC_MASK: u32 = 0x406;
const NT_ARM_TAGGED_ADDR_CTRL: u32 = 0x409;
/// The set that holds the number of the system call in progress, if the general set does not.
/// It is a 32-bit number, and -1 makes the kernel skip the call.
pub const SYSCALL_NUMBER_NOTE: Option<u32> = Some(0x404);

const HWCAP_SVE: u64 = 1 << 22;
const HWCAP_PACA: u64 = 1 << 30;
const HWCAP2_SME: u64 = 1 << 23;

// Words of the kernel's `user_pt_regs`, after x0 to x30. gdb numbers them alike.
pub(crate) const SP: usize = 31;
pub(crate) const PC: usize = 32;
pub(crate) const PSTATE: usize = 33;

const PSTATE_BITS: &str =
    "SP - EL EL nRW - F I A D BTYPE BTYPE SSBS - - - - - - - IL SS PAN UAO DIT TCO - - V C Z N";
/// Set by an indirect branch, so that the next instruction must be a landing pad.
const BRANCH_TYPE: u64 = 3 << 10;

/// Finds out which registers a stopped thread has.
pub fn probe(hwcap: u64, hwcap2: u64, fetch: Fetch) -> Layout {
    let mut builder = Builder::new("aarch64");
    let mut types = Types::default();
    types.flags("cpsr_flags", PSTATE_BITS);
    builder.feature("aarch64.core", types);
    builder.set(General::NOTE, General::SIZE);
    for index in 0..SP {
        builder.add(format!("x{index}"), 8, "", Place::word(index));
    }
    builder.add("sp", 8, "data_ptr", Place::word(SP));
    builder.add("pc", 8, "code_ptr", Place::word(PC));
    builder.add("cpsr", 4, "cpsr_flags", Place::Plain { offset: PSTATE * 8, width: 4 });

    // The kernel has room for tpidr2 even on a CPU that lacks it.
    if let Some(set) = fetch(NT_ARM_TLS, if hwcap2 & HWCAP2_SME != 0 { 16 } else { 8 }) {
        builder.feature("aarch64.tls", Types::default());
        builder.set(NT_ARM_TLS, set.len());
        for (index, name) in ["tpidr", "tpidr2"].into_iter().take(set.len() / 8).enumerate() {
            builder.add(name, 8, "data_ptr", Place::word(index)).attributes =
                if index == 0 { r#"generic="tp""# } else { "" };
        }
    }
    if hwcap & HWCAP_PACA != 0 && fetch(NT_ARM_PAC_MASK, 16).is_some() {
        builder.feature("aarch64.pauth", Types::default());
        builder.set(NT_ARM_PAC_MASK, 16);
        builder.add("pauth_dmask", 8, "", Place::ReadOnly { offset: 0 });
        builder.add("pauth_cmask", 8, "", Place::ReadOnly { offset: 8 });
    }
    // This set can be read on a CPU without memory tags too.
    if super::has_memory_tags(hwcap2) && fetch(NT_ARM_TAGGED_ADDR_CTRL, 8).is_some() {
        builder.feature("aarch64.mte", Types::default());
        builder.set(NT_ARM_TAGGED_ADDR_CTRL, 8);
        builder.add("tag_ctl", 8, "uint64", Place::word(0)).attributes =
            r#"group="system" save-restore="no""#;
    }

    let sve = if hwcap & HWCAP_SVE != 0 { vector::Header::fetch(fetch) } else { None };
    match sve {
        Some(header) => vector::describe_sve(&mut builder, header),
        None => vector::describe_simd(&mut builder, fetch),
    }
    let mut layout = builder.finish(&["pc", "sp", "x29", "x30", "vg"]);
    layout.vector_length = sve.map(|header| header.length);
    layout
}

/// The address from which a thread finds its thread-local storage.
pub fn thread_pointer(fetch: Fetch) -> Option<u64> {
    bytes::number(&fetch(NT_ARM_TLS, 8)?, 0, 8)
}

/// Whether a thread that has stopped for a signal still shows the system call that this interrupted.
pub const SHOWS_INTERRUPTED_CALLS: bool = false;

/// The register sets, beside the general one, that a system call would destroy.
pub fn lost_in_a_syscall(fetch: Fetch) -> Vec<(u32, Vec<u8>)> {
    vector::live_sve_state(fetch).into_iter().collect()
}

/// Whether the thread is in SME's streaming mode, which a system call would end.
pub fn is_streaming(fetch: Fetch) -> bool {
    vector::is_streaming(fetch)
}

/// The bits to clear from a return address: those that hold its signature.
pub fn code_address_mask(fetch: Fetch) -> u64 {
    fetch(NT_ARM_PAC_MASK, 16).and_then(|set| bytes::number(&set, 8, 8)).unwrap_or(0)
}

/// The general register set, in its 64-bit shape whatever code the thread runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct General(pub(crate) Words<34>);

impl General {
    pub const NOTE: u32 = note::PRSTATUS;
    pub const SIZE: usize = size_of::<Self>();

    /// `None` for any other size. A 32-bit thread's set is first [widened](arm::widen).
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Words::from_bytes(bytes).map(Self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn is_32_bit(&self) -> bool {
        self.0.get(PSTATE) & arm::AARCH32 != 0
    }

    pub fn instruction_set(&self) -> InstructionSet {
        match self.is_32_bit() {
            false => InstructionSet::A64,
            true if self.0.get(PSTATE) & arm::THUMB == 0 => InstructionSet::A32,
            true => InstructionSet::Thumb,
        }
    }

    pub fn pc(&self) -> u64 {
        self.0.get(PC)
    }

    /// A thread that is moved did not branch to its new place, which need not be a landing pad.
    pub fn set_pc(&mut self, pc: u64) {
        if pc != self.pc() && !self.is_32_bit() {
            self.0.set(PSTATE, self.0.get(PSTATE) & !BRANCH_TYPE);
        }
        self.0.set(PC, pc);
    }

    pub fn sp(&self) -> u64 {
        self.0.get(if self.is_32_bit() { arm::SP } else { SP })
    }

    /// The register with this DWARF number.
    pub fn dwarf(&self, number: u16) -> Option<u64> {
        match (usize::from(number), self.is_32_bit()) {
            (index @ ..=PC, false) | (index @ ..=arm::LR, true) => Some(self.0.get(index)),
            (15, true) => Some(self.pc()),
            _ => None,
        }
    }

    pub fn syscall_result(&self) -> i64 {
        if self.is_32_bit() {
            crate::abi::result_of_32_bit_syscall(self.0.get(0))
        } else {
            self.0.get(0) as i64
        }
    }

    fn syscall_number_register(&self) -> usize {
        if self.is_32_bit() { arm::SYSCALL_NUMBER } else { 8 }
    }

    /// Sets the thread up to make a system call with the instruction at `at`.
    pub fn prepare_syscall(&mut self, at: u64, number: u64, args: [u64; 6]) {
        self.0.set(PC, at);
        self.0.set(PSTATE, self.0.get(PSTATE) & !BRANCH_TYPE);
        self.0.set(self.syscall_number_register(), number);
        for (index, value) in args.into_iter().enumerate() {
            self.0.set(index, value);
        }
    }

    /// The same for a 32-bit program's call, with a Thumb `svc` at `at`.
    pub fn prepare_32_bit_syscall(&mut self, at: u64, number: u64, args: [u64; 6]) {
        self.0.set(PSTATE, self.0.get(PSTATE) & !arm::IF_THEN | arm::THUMB);
        self.prepare_syscall(at, number, args);
    }

    /// At a system call's entry: its number and arguments.
    pub fn syscall(&self) -> (u64, [u64; 6]) {
        (self.0.get(self.syscall_number_register()), std::array::from_fn(|index| self.0.get(index)))
    }

    /// At a system call's entry: goes back, so that the call is made again. To skip the call in
    /// progress, also store -1 in [`SYSCALL_NUMBER_NOTE`].
    pub fn rewind_syscall(&mut self, number: u64) {
        // An `svc` is as short as an instruction of its set can be.
        self.set_pc(self.pc().wrapping_sub(self.instruction_set().alignment()));
        self.0.set(self.syscall_number_register(), number);
    }

    /// Here only [`SYSCALL_NUMBER_NOTE`] says which call the kernel is to make.
    pub fn replace_syscall(&mut self, _number: u64) {}

    /// Here the kernel has decided whether to restart a call before the thread stops.
    pub fn restart_unless_handled(&mut self) -> bool {
        false
    }

    /// After a system call: goes back, so that it is made again.
    pub fn repeat_syscall(&mut self, number: u64, first_argument: u64) {
        self.rewind_syscall(number);
        self.0.set(0, first_argument);
    }

    /// Whether the kernel will move the program counter back onto a system call on resuming.
    /// Here it has done so before the thread stops.
    pub fn restarts_syscall(&self) -> bool {
        false
    }
}

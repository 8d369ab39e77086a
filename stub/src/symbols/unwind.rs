//! Walks a stopped thread's stack.

use anyhow::{Context, Result, ensure};

use super::Program;
use super::call_frames::CallFrames;
use super::window::Window;

/// What unwinding must know of the CPU. Registers go by their DWARF numbers.
#[cfg(target_arch = "x86_64")]
mod cpu {
    pub const NAMES: &[&str] = &[
        "rax", "rdx", "rcx", "rbx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12",
        "r13", "r14", "r15",
    ];
    pub const SP: u16 = 7;
    pub const FP: u16 = 6;
    /// A call leaves its return address on the stack, not in a register.
    pub const LINK: Option<u16> = None;
    /// The number by which unwind tables read the program counter.
    pub const PC: u16 = 16;
    pub const PC_NAME: &str = "rip";
    pub const PRESERVED: &[u16] = &[3, 6, 12, 13, 14, 15];
    /// `mov $15, %rax; syscall`
    pub const SIGRETURN: &[u8] = b"\x48\xc7\xc0\x0f\0\0\0\x0f\x05";
    /// The offset of the registers in the kernel's signal frame, and their order there.
    pub const SIGNAL_CONTEXT: u64 = 40;
    pub fn signal_context() -> impl Iterator<Item = u16> {
        (8..=15).chain([5, 4, 6, 3, 1, 0, 2, SP, PC])
    }
}

#[cfg(target_arch = "aarch64")]
mod cpu {
    pub const NAMES: &[&str] = &[
        "x0", "x1", "x2", "x3", "x4", "x5", "x6", "x7", "x8", "x9", "x10", "x11", "x12", "x13",
        "x14", "x15", "x16", "x17", "x18", "x19", "x20", "x21", "x22", "x23", "x24", "x25", "x26",
        "x27", "x28", "x29", "x30", "sp",
    ];
    pub const SP: u16 = 31;
    pub const FP: u16 = 29;
    pub const LINK: Option<u16> = Some(30);
    pub const PC: u16 = 32;
    pub const PC_NAME: &str = "pc";
    pub const PRESERVED: &[u16] = &[19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29];
    /// `mov x8, #139; svc #0`
    pub const SIGRETURN: &[u8] = b"\x68\x11\x80\xd2\x01\0\0\xd4";
    /// Past the `siginfo`, the start of the `ucontext`, and the fault address.
    pub const SIGNAL_CONTEXT: u64 = 128 + 176 + 8;
    pub fn signal_context() -> impl Iterator<Item = u16> {
        0..=PC
    }
}

/// The general registers of a frame. In outer frames, most are no longer known.
#[derive(Debug, Clone)]
pub struct Registers {
    pub pc: u64,
    values: [Option<u64>; cpu::NAMES.len()],
}

impl Registers {
    pub fn new(pc: u64, by_dwarf_number: impl Fn(u16) -> Option<u64>) -> Registers {
        Registers { pc, values: std::array::from_fn(|number| by_dwarf_number(number as u16)) }
    }

    pub fn sp(&self) -> u64 {
        self.get(cpu::SP).unwrap_or(0)
    }

    /// The registers whose values are known, by name.
    pub fn known(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let named = cpu::NAMES.iter().zip(&self.values);
        named.filter_map(|(&name, &value)| Some((name, value?))).chain([(cpu::PC_NAME, self.pc)])
    }

    pub(super) fn get(&self, number: u16) -> Option<u64> {
        if number == cpu::PC { Some(self.pc) } else { *self.values.get(usize::from(number))? }
    }

    pub(super) fn set(&mut self, number: u16, value: Option<u64>) {
        if let Some(slot) = self.values.get_mut(usize::from(number)) {
            *slot = value;
        } else if number == cpu::PC {
            self.pc = value.unwrap_or(0);
        }
    }

    /// What a caller with the stack pointer `sp` has, if the callee changed nothing that it must
    /// preserve.
    pub(super) fn preserved(&self, sp: u64) -> Registers {
        let kept = |number| self.get(number).filter(|_| cpu::PRESERVED.contains(&number));
        Registers::new(0, |number| if number == cpu::SP { Some(sp) } else { kept(number) })
    }
}

pub struct Caller {
    pub registers: Registers,
    /// It made no call: a signal interrupted it.
    pub was_interrupted: bool,
}

#[derive(Debug, Clone)]
pub struct Frame {
    pub registers: Registers,
    /// The frame that the kernel makes for a signal handler.
    pub is_signal: bool,
    /// The frame was found by the frame pointer, for want of an unwind table.
    pub is_guess: bool,
    pub is_innermost: bool,
    is_in_call: bool,
}

impl Frame {
    /// An address in the instruction being executed. A return address can be in the next function.
    pub fn instruction(&self) -> u64 {
        self.registers.pc.wrapping_sub(self.is_in_call.into())
    }
}

pub struct Stack {
    pub frames: Vec<Frame>,
    /// Why the walk ended before the outermost frame.
    pub problem: Option<String>,
    pub is_cut: bool,
}

pub fn read_word(memory: &Window, address: u64) -> Result<u64> {
    let word = memory.array(address).ok().map(u64::from_le_bytes);
    word.with_context(|| format!("cannot read memory at {address:#x}"))
}

impl Program {
    /// `address_mask` clears the signatures that AArch64 puts in return addresses.
    pub fn unwind(&self, innermost: Registers, address_mask: u64, limit: usize) -> Stack {
        let mut stack = Stack { frames: Vec::new(), problem: None, is_cut: false };
        let mut next = Some((Caller { registers: innermost, was_interrupted: true }, false));
        while let Some((Caller { registers, was_interrupted }, is_guess)) = next.take() {
            if stack.frames.len() == limit {
                stack.is_cut = true;
                break;
            }
            let code = self.memory.array::<{ cpu::SIGRETURN.len() }>(registers.pc);
            let is_signal = code.is_ok_and(|code| code == cpu::SIGRETURN);
            let (is_innermost, is_in_call) = (stack.frames.is_empty(), !was_interrupted);
            let frame = Frame { registers, is_signal, is_guess, is_innermost, is_in_call };
            match self.caller(&frame, address_mask) {
                Ok(caller) => next = caller,
                Err(error) => stack.problem = Some(format!("{error:#}")),
            }
            stack.frames.push(frame);
        }
        stack
    }

    /// The caller and whether it is a guess, or `None` for the outermost frame.
    fn caller(&self, frame: &Frame, address_mask: u64) -> Result<Option<(Caller, bool)>> {
        let callee = &frame.registers;
        // musl's trampoline, and the one in AArch64's vDSO, have no usable unwind table.
        if frame.is_signal {
            return Ok(Some((self.interrupted(callee)?, false)));
        }
        let (mut caller, is_guess) = match self.by_table(frame)? {
            Some(caller) => (caller, false),
            None if !frame.is_in_call && read_word(&self.memory, callee.pc).is_err() => {
                (self.after_wild_call(callee)?, false)
            }
            None if callee.get(cpu::FP) == Some(0) => return Ok(None),
            None => (self.by_frame_pointer(callee)?, true),
        };
        let registers = &mut caller.registers;
        registers.pc &= address_mask;
        if registers.pc == 0 && !caller.was_interrupted {
            return Ok(None);
        }
        // Only a function that has made no call can do without any stack.
        let is_outward =
            registers.sp() > callee.sp() || registers.sp() == callee.sp() && !frame.is_in_call;
        ensure!(
            is_outward || caller.was_interrupted,
            "the stack is corrupt: the next frame is not above this one"
        );
        Ok(Some((caller, is_guess)))
    }

    fn by_table(&self, frame: &Frame) -> Result<Option<Caller>> {
        let Some(module) = self.module_at(frame.instruction()) else { return Ok(None) };
        let read = || CallFrames::read(&module.open(&self.memory, &mut Vec::new())?);
        let Some(table) = module.contents.call_frames.get_or_init(|| read().ok()) else {
            return Ok(None);
        };
        table.caller(frame.instruction().wrapping_sub(module.bias), &frame.registers, &self.memory)
    }

    fn interrupted(&self, trampoline: &Registers) -> Result<Caller> {
        let mut registers = trampoline.clone();
        for (slot, number) in (0..).zip(cpu::signal_context()) {
            let address = trampoline.sp().wrapping_add(cpu::SIGNAL_CONTEXT + 8 * slot);
            registers.set(number, Some(read_word(&self.memory, address)?));
        }
        Ok(Caller { registers, was_interrupted: true })
    }

    /// A call through a bad pointer has run no instruction, so all is as the call left it.
    fn after_wild_call(&self, callee: &Registers) -> Result<Caller> {
        let (pc, sp) = match cpu::LINK {
            Some(link) => (callee.get(link).unwrap_or(0), callee.sp()),
            None => (read_word(&self.memory, callee.sp())?, callee.sp().wrapping_add(8)),
        };
        Ok(Caller { registers: Registers { pc, ..callee.preserved(sp) }, was_interrupted: false })
    }

    fn by_frame_pointer(&self, callee: &Registers) -> Result<Caller> {
        let record = callee.get(cpu::FP).filter(|&fp| fp >= callee.sp() && fp % 8 == 0);
        let record = record.context("no unwind table and no frame pointer")?;
        let mut registers =
            Registers::new(read_word(&self.memory, record.wrapping_add(8))?, |_| None);
        registers.set(cpu::FP, Some(read_word(&self.memory, record)?));
        registers.set(cpu::SP, Some(record.wrapping_add(16)));
        Ok(Caller { registers, was_interrupted: false })
    }
}

//! Walks a thread's stack, from one machine frame to its caller.

mod arm_index;
mod call_frames;
mod cpu;
mod registers;

use std::cell::OnceCell;

use anyhow::{Context, Result, bail, ensure};
use ferrule_arch::InstructionSet;

use super::Program;
use arm_index::ArmIndex;
use call_frames::CallFrames;
use cpu::{ARM_STATUS, Trampoline};
use registers::Caller;
pub use registers::{Registers, StackMemory};

/// A module's unwind tables, in the order in which they are tried. Each is read when first needed.
#[derive(Default)]
pub struct Tables {
    eh_frame: OnceCell<Option<CallFrames>>,
    debug_frame: OnceCell<Option<CallFrames>>,
    /// Last, since it does not describe prologues and epilogues.
    arm_index: OnceCell<Option<ArmIndex>>,
}

#[derive(Debug, Clone)]
pub struct Frame {
    pub registers: Registers,
    /// The frame that the kernel makes for a signal handler.
    pub is_signal: bool,
    /// How the frame was found, if there was no unwind table to find it by.
    pub guessed_by: Option<&'static str>,
    pub is_innermost: bool,
    is_in_call: bool,
}

impl Frame {
    /// An address in the instruction being executed. A return address can be in the next function.
    pub fn instruction(&self) -> u64 {
        self.registers.pc.wrapping_sub(self.is_in_call.into())
    }
}

/// The frames from the innermost outward. An error says why the walk ends early.
pub struct Walk<'a> {
    program: &'a Program,
    stack: &'a dyn StackMemory,
    innermost: Option<Registers>,
    last: Option<Frame>,
}

impl Iterator for Walk<'_> {
    type Item = Result<Frame>;

    fn next(&mut self) -> Option<Result<Frame>> {
        let is_innermost = self.innermost.is_some();
        let (Caller { registers, was_interrupted }, guessed_by) = match self.innermost.take() {
            Some(registers) => (Caller { registers, was_interrupted: true }, None),
            None => match self.last.take().map(|last| self.caller(&last))? {
                Ok(caller) => caller?,
                Err(error) => return Some(Err(error)),
            },
        };
        let is_signal = self.trampoline(&registers).is_some();
        let is_in_call = !was_interrupted;
        self.last = Some(Frame { registers, is_signal, guessed_by, is_innermost, is_in_call });
        self.last.clone().map(Ok)
    }
}

impl<'a> Walk<'a> {
    pub fn new(program: &'a Program, stack: &'a dyn StackMemory, innermost: Registers) -> Self {
        Walk { program, stack, innermost: Some(innermost), last: None }
    }

    fn trampoline(&self, registers: &Registers) -> Option<&'static Trampoline> {
        let code = self.program.memory.array::<12>(registers.pc).ok()?;
        registers.cpu().trampolines.iter().find(|known| {
            let rest = code.strip_prefix(known.code).filter(|_| known.set == registers.set);
            rest.is_some_and(|rest| known.set.starts_with_syscall(rest))
        })
    }

    /// The caller and how it was guessed, or `None` for the outermost frame.
    fn caller(&self, frame: &Frame) -> Result<Option<(Caller, Option<&'static str>)>> {
        let callee = &frame.registers;
        // musl's trampoline, and the one in AArch64's vDSO, have no usable unwind table.
        if let Some(trampoline) = frame.is_signal.then(|| self.trampoline(callee)).flatten() {
            return Ok(Some((self.interrupted(callee, trampoline)?, None)));
        }
        let (caller, guessed_by) = match (self.by_table(frame)?, callee.cpu().fp) {
            (Some(caller), _) => (caller, None),
            // A call through a bad pointer has run no instruction.
            _ if !frame.is_in_call && self.program.memory.array::<1>(callee.pc).is_err() => {
                (self.as_the_call_left_it(callee)?, None)
            }
            _ if !frame.is_in_call && self.is_in_clone(callee) => {
                (self.as_the_call_left_it(callee)?, None)
            }
            (_, Some(fp)) if callee.get(fp) == Some(0) => return Ok(None),
            (_, Some(fp)) => (self.by_frame_pointer(callee, fp)?, Some("frame pointer")),
            _ if !frame.is_in_call => (self.as_the_call_left_it(callee)?, Some("link register")),
            _ => bail!("no unwind table"),
        };
        let registers = &caller.registers;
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
        Ok(Some((caller, guessed_by)))
    }

    fn by_table(&self, frame: &Frame) -> Result<Option<Caller>> {
        let (program, callee) = (self.program, &frame.registers);
        let Some(module) = program.module_at(frame.instruction()) else { return Ok(None) };
        let (tables, address) =
            (&module.contents.unwind, frame.instruction().wrapping_sub(module.bias));
        // The module's index warns of any trouble with its files.
        let own = || module.open(&program.memory, &mut Vec::new()).ok();
        let debug_frame = || {
            let read = |elf| CallFrames::of_debug_frame(&elf).ok();
            read(own()?).or_else(|| read(program.described(module)?))
        };
        let by = |table: &Option<CallFrames>| {
            table.as_ref().map_or(Ok(None), |table| table.caller(address, callee, self.stack))
        };
        let mut caller = by(tables.eh_frame.get_or_init(|| CallFrames::of_eh_frame(&own()?).ok()))?;
        if caller.is_none() {
            caller = by(tables.debug_frame.get_or_init(debug_frame))?;
        }
        if caller.is_none()
            && let Some(index) = tables.arm_index.get_or_init(|| ArmIndex::read(&own()?))
        {
            caller = index.caller(address, callee, self.stack)?;
        }
        Ok(caller)
    }

    fn interrupted(&self, handler: &Registers, trampoline: &Trampoline) -> Result<Caller> {
        const THUMB: u64 = 1 << 5;
        let mut registers = handler.clone();
        let slots = (trampoline.context..).step_by(handler.word_size());
        for (offset, &number) in slots.zip(handler.cpu().signal_context) {
            let value = handler.read_word(self.stack, handler.sp().wrapping_add(offset))?;
            match (number, value & THUMB) {
                (ARM_STATUS, 0) => registers.set = InstructionSet::A32,
                (ARM_STATUS, _) => registers.set = InstructionSet::Thumb,
                _ => registers.put(number, Some(value)),
            }
        }
        Ok(Caller { registers, was_interrupted: true })
    }

    /// glibc ends `clone`'s table at its system call, since the child returns there too.
    fn is_in_clone(&self, callee: &Registers) -> bool {
        /// `syscall; test %rax, %rax`
        const CALL_AND_TEST: [u8; 5] = *b"\x0f\x05\x48\x85\xc0";
        let code = self.program.memory.array(callee.pc.wrapping_sub(2));
        let is_parent = callee.get(0) != Some(0);
        callee.set == InstructionSet::X86_64
            && is_parent
            && code.is_ok_and(|it| it == CALL_AND_TEST)
            && self.program.module_at(callee.pc).is_some_and(|it| it.name().starts_with(b"libc.so"))
    }

    fn as_the_call_left_it(&self, callee: &Registers) -> Result<Caller> {
        let sp = callee.sp();
        let (pc, sp) = match callee.cpu().link {
            Some(link) => (callee.get(link).unwrap_or(0), sp),
            None => (callee.read_word(self.stack, sp)?, sp.wrapping_add(callee.word_size() as u64)),
        };
        Ok(callee.preserved(sp).returning_to(pc).into())
    }

    fn by_frame_pointer(&self, callee: &Registers, fp: u16) -> Result<Caller> {
        let word = callee.word_size() as u64;
        let record = callee.get(fp).filter(|&at| at >= callee.sp() && at % word == 0);
        let record = record.context("no unwind table and no frame pointer")?;
        let pc = callee.read_word(self.stack, record.wrapping_add(word))?;
        let mut registers = callee.bare(record.wrapping_add(2 * word)).returning_to(pc);
        registers.put(fp, Some(callee.read_word(self.stack, record)?));
        Ok(registers.into())
    }
}

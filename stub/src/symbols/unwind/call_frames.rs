//! A module's `.eh_frame` or `.debug_frame`: for each address, how to get the caller's registers back.

use anyhow::{Context, Result, bail};
use gimli::{
    BaseAddresses, CfaRule, CieOrFde, DebugFrame, EhFrame, EhFrameHdr, EndianSlice,
    EvaluationResult, LittleEndian, RegisterRule, UnwindContext, UnwindExpression, UnwindSection,
    Value, Vendor,
};
use goblin::elf::header::EM_AARCH64;
use goblin::elf::program_header::PT_GNU_EH_FRAME;

use super::registers::{Caller, Registers, StackMemory};
use crate::symbols::elf::Elf;
use crate::symbols::window::Window;

const MAX_EXPRESSION_STEPS: u32 = 1000;

type Slice<'a> = EndianSlice<'a, LittleEndian>;

pub struct CallFrames {
    bytes: Vec<u8>,
    /// `None` for `.debug_frame`, which is not loaded.
    address: Option<u64>,
    word_size: u8,
    vendor: Vendor,
    /// Each entry's first file address and its offset, sorted. `.eh_frame_hdr` has such a table,
    /// but static programs often lack it.
    entries: Vec<(u64, usize)>,
}

/// Evaluates `$work` with the table as whichever of gimli's two types it is.
macro_rules! with_section {
    ($table:expr, |$section:ident, $bases:ident| $work:expr) => {{
        let $bases = BaseAddresses::default().set_eh_frame($table.address.unwrap_or(0));
        if $table.address.is_some() {
            let mut $section = EhFrame::new(&$table.bytes, LittleEndian);
            $section.set_address_size($table.word_size);
            $section.set_vendor($table.vendor);
            $work
        } else {
            let mut $section = DebugFrame::new(&$table.bytes, LittleEndian);
            $section.set_address_size($table.word_size);
            $section.set_vendor($table.vendor);
            $work
        }
    }};
}

fn locate(elf: &Elf) -> Result<(u64, Window)> {
    if let Some(section) = elf.section(".eh_frame") {
        return Ok((section.sh_addr, elf.contents(section)?));
    }
    let segment = elf.segment(PT_GNU_EH_FRAME).context("no unwind tables")?;
    let header = elf.at_address(segment.p_vaddr)?.at_most(0, segment.p_filesz)?.read()?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(segment.p_vaddr);
    let address = EhFrameHdr::new(&header, LittleEndian)
        .parse(&bases, elf.word_size())?
        .eh_frame_ptr()
        .direct()?;
    Ok((address, elf.at_address(address)?))
}

impl CallFrames {
    pub fn of_eh_frame(elf: &Elf) -> Result<CallFrames> {
        let (address, window) = locate(elf)?;
        CallFrames::read(elf, &window, Some(address))
    }

    pub fn of_debug_frame(elf: &Elf) -> Result<CallFrames> {
        let section = elf.section(".debug_frame").context("no .debug_frame")?;
        CallFrames::read(elf, &elf.contents(section)?, None)
    }

    fn read(elf: &Elf, window: &Window, address: Option<u64>) -> Result<CallFrames> {
        let vendor = if elf.machine == EM_AARCH64 { Vendor::AArch64 } else { Vendor::Default };
        let (bytes, word_size) = (window.read()?, elf.word_size());
        let table = CallFrames { bytes, address, word_size, vendor, entries: Vec::new() };
        let entries = with_section!(table, |section, bases| entries(&section, &bases));
        Ok(CallFrames { entries, ..table })
    }

    /// Unwinds the frame that is at the file address `address`; `None` if no entry covers it.
    pub fn caller(
        &self,
        address: u64,
        callee: &Registers,
        stack: &dyn StackMemory,
    ) -> Result<Option<Caller>> {
        let after = self.entries.partition_point(|&(start, _)| start <= address);
        let Some(&(_, offset)) = self.entries[..after].last() else { return Ok(None) };
        with_section!(self, |section, bases| unwind(
            &section, &bases, offset, address, callee, stack
        ))
    }
}

fn entries<'a, S: UnwindSection<Slice<'a>>>(
    section: &S,
    bases: &BaseAddresses,
) -> Vec<(u64, usize)> {
    let (mut entries, mut all) = (Vec::new(), section.entries(bases));
    while let Ok(Some(entry)) = all.next() {
        // The linker leaves address 0 for the functions that it has discarded.
        if let CieOrFde::Fde(partial) = entry
            && let Ok(entry) = partial.parse(S::cie_from_offset)
            && entry.initial_address() != 0
        {
            entries.push((entry.initial_address(), entry.offset()));
        }
    }
    entries.sort_unstable();
    entries
}

fn unwind<'a, S: UnwindSection<Slice<'a>>>(
    section: &S,
    bases: &BaseAddresses,
    offset: usize,
    address: u64,
    callee: &Registers,
    stack: &dyn StackMemory,
) -> Result<Option<Caller>> {
    let entry = section.fde_from_offset(bases, offset.into(), S::cie_from_offset)?;
    if !entry.contains(address) {
        return Ok(None);
    }
    let mut context = Box::new(UnwindContext::new());
    let row = entry.unwind_info_for_address(section, bases, &mut context, address)?;
    let frame = Evaluator { section, encoding: entry.cie().encoding(), callee, stack };
    let cfa = match row.cfa() {
        CfaRule::RegisterAndOffset { register, offset } => {
            frame.register(*register)?.wrapping_add_signed(*offset)
        }
        CfaRule::Expression(expression) => frame.evaluate(expression, None)?,
    };
    let mut registers = callee.preserved(cfa);
    let return_column = entry.cie().return_address_register();
    // Without a rule, the return address is still in its register.
    let mut return_address = callee.get(return_column.0);
    for (register, rule) in row.registers() {
        let value = frame.recover(*register, rule, cfa);
        if *register == return_column {
            return_address = value?;
        } else {
            registers.put(register.0, value.unwrap_or(None));
        }
    }
    let registers = registers.returning_to(return_address.unwrap_or(0));
    Ok(Some(Caller { registers, was_interrupted: entry.is_signal_trampoline() }))
}

struct Evaluator<'a, S> {
    section: &'a S,
    encoding: gimli::Encoding,
    callee: &'a Registers,
    stack: &'a dyn StackMemory,
}

impl<'b, S: UnwindSection<Slice<'b>>> Evaluator<'_, S> {
    fn register(&self, register: gimli::Register) -> Result<u64> {
        self.callee.get(register.0).context("the unwind table needs a register that was not saved")
    }

    fn recover(
        &self,
        register: gimli::Register,
        rule: &RegisterRule<usize>,
        cfa: u64,
    ) -> Result<Option<u64>> {
        Ok(Some(match rule {
            RegisterRule::SameValue => return Ok(self.callee.get(register.0)),
            RegisterRule::Register(other) => return Ok(self.callee.get(other.0)),
            RegisterRule::Offset(offset) => {
                self.callee.read_word(self.stack, cfa.wrapping_add_signed(*offset))?
            }
            RegisterRule::ValOffset(offset) => cfa.wrapping_add_signed(*offset),
            RegisterRule::Expression(at) => {
                self.callee.read_word(self.stack, self.evaluate(at, Some(cfa))?)?
            }
            RegisterRule::ValExpression(value) => self.evaluate(value, Some(cfa))?,
            _ => return Ok(None),
        }))
    }

    fn evaluate(&self, expression: &UnwindExpression<usize>, cfa: Option<u64>) -> Result<u64> {
        let mut evaluation = expression.get(self.section)?.evaluation(self.encoding);
        evaluation.set_max_iterations(MAX_EXPRESSION_STEPS);
        if let Some(cfa) = cfa {
            evaluation.set_initial_value(cfa);
        }
        let mut state = evaluation.evaluate()?;
        loop {
            state = match state {
                EvaluationResult::Complete => {
                    let value =
                        evaluation.value_result().context("no value in the unwind table")?;
                    return Ok(value.to_u64(u64::MAX)?);
                }
                EvaluationResult::RequiresRegister { register, .. } => {
                    evaluation.resume_with_register(Value::Generic(self.register(register)?))?
                }
                EvaluationResult::RequiresMemory { address, size: size @ 1..=8, .. } => {
                    let value =
                        self.callee.read_word(self.stack, address)? & u64::MAX >> (64 - 8 * size);
                    evaluation.resume_with_memory(Value::Generic(value))?
                }
                _ => bail!("unsupported expression in the unwind table"),
            };
        }
    }
}

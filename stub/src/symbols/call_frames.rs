//! A module's `.eh_frame`: for each address, how to get the caller's registers back.

use anyhow::{Context, Result, bail};
use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameHdr, EndianSlice, EvaluationResult,
    LittleEndian, RegisterRule, UnwindContext, UnwindExpression, UnwindSection, Value,
};
use goblin::elf::program_header::PT_GNU_EH_FRAME;

use super::elf::Elf;
use super::unwind::{Caller, Registers, read_word};
use super::window::Window;

const MAX_EXPRESSION_STEPS: u32 = 1000;

type Section<'a> = EhFrame<EndianSlice<'a, LittleEndian>>;

pub struct CallFrames {
    bytes: Vec<u8>,
    bases: BaseAddresses,
    /// Each entry's first file address and its offset, sorted. `.eh_frame_hdr` has such a table,
    /// but static programs often lack it.
    entries: Vec<(u64, usize)>,
}

fn section(bytes: &[u8]) -> Section<'_> {
    let mut section = EhFrame::new(bytes, LittleEndian);
    if cfg!(target_arch = "aarch64") {
        section.set_vendor(gimli::Vendor::AArch64);
    }
    section
}

fn locate(elf: &Elf) -> Result<(u64, Window)> {
    if let Some(section) = elf.section(".eh_frame") {
        return Ok((section.sh_addr, elf.contents(section)?));
    }
    let segment = elf.segment(PT_GNU_EH_FRAME).context("no unwind tables")?;
    let header = elf.at_address(segment.p_vaddr)?.at_most(0, segment.p_filesz)?.read()?;
    let bases = BaseAddresses::default().set_eh_frame_hdr(segment.p_vaddr);
    let address =
        EhFrameHdr::new(&header, LittleEndian).parse(&bases, 8)?.eh_frame_ptr().direct()?;
    Ok((address, elf.at_address(address)?))
}

impl CallFrames {
    pub fn read(elf: &Elf) -> Result<CallFrames> {
        let (address, window) = locate(elf)?;
        let (bytes, bases) = (window.read()?, BaseAddresses::default().set_eh_frame(address));
        let mut entries = Vec::new();
        let section = section(&bytes);
        let mut all = section.entries(&bases);
        while let Ok(Some(entry)) = all.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(Section::cie_from_offset)
            {
                entries.push((entry.initial_address(), entry.offset()));
            }
        }
        entries.sort_unstable();
        Ok(CallFrames { bytes, bases, entries })
    }

    /// Unwinds the frame that is at the file address `address`; `None` if no entry covers it.
    pub fn caller(
        &self,
        address: u64,
        callee: &Registers,
        memory: &Window,
    ) -> Result<Option<Caller>> {
        let section = section(&self.bytes);
        let after = self.entries.partition_point(|&(start, _)| start <= address);
        let Some(&(_, offset)) = self.entries[..after].last() else { return Ok(None) };
        let entry =
            section.fde_from_offset(&self.bases, offset.into(), Section::cie_from_offset)?;
        if !entry.contains(address) {
            return Ok(None);
        }
        let mut context = Box::new(UnwindContext::new());
        let row = entry.unwind_info_for_address(&section, &self.bases, &mut context, address)?;
        let frame =
            Evaluator { section: &section, encoding: entry.cie().encoding(), callee, memory };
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
                registers.set(register.0, value.unwrap_or(None));
            }
        }
        registers.pc = return_address.unwrap_or(0);
        Ok(Some(Caller { registers, was_interrupted: entry.is_signal_trampoline() }))
    }
}

struct Evaluator<'a> {
    section: &'a Section<'a>,
    encoding: gimli::Encoding,
    callee: &'a Registers,
    memory: &'a Window,
}

impl Evaluator<'_> {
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
                read_word(self.memory, cfa.wrapping_add_signed(*offset))?
            }
            RegisterRule::ValOffset(offset) => cfa.wrapping_add_signed(*offset),
            RegisterRule::Expression(at) => read_word(self.memory, self.evaluate(at, Some(cfa))?)?,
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
                    let value = read_word(self.memory, address)? & u64::MAX >> (64 - 8 * size);
                    evaluation.resume_with_memory(Value::Generic(value))?
                }
                _ => bail!("unsupported expression in the unwind table"),
            };
        }
    }
}

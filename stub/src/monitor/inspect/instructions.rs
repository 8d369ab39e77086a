//! Disassembly, a line at a time.

use std::rc::Rc;

use anyhow::{Result, ensure};
use ferrule_arch::InstructionSet;
use ferrule_arch::native::instructions::MAX_LENGTH;

use super::addresses::describe_code;
use crate::monitor::context::Context;
use crate::monitor::language::table::address;
use crate::symbols::Program;

pub struct Listing {
    program: Rc<Program>,
    set: InstructionSet,
    /// That of the selected frame.
    pc: Option<u64>,
    pub next: u64,
}

impl Listing {
    pub fn at(context: &mut Context, start: u64) -> Result<Listing> {
        let program = context.program()?;
        let frame = match &context.frame {
            Some(frame) => Some(frame.registers.clone()),
            None => context.stopped_thread().and_then(|t| context.target.innermost_frame(t)).ok(),
        };
        let (pc, running) = frame.map(|registers| (registers.pc, registers.set)).unzip();
        let set = match running {
            Some(set) if pc == Some(start) => set,
            _ => program.instruction_set_at(start, running, &mut context.progress()),
        };
        // The address of a Thumb function is odd wherever the program holds one.
        let next = if set == InstructionSet::Thumb { start & !1 } else { start };
        Ok(Listing { program, set, pc, next })
    }

    pub fn show_next(&mut self, context: &mut Context) -> Result<()> {
        let at = self.next;
        let code = context.target.read_memory(context.thread()?, at, MAX_LENGTH);
        ensure!(!code.is_empty(), "Cannot read memory at {at:#x}.");
        let (size, mut text, target) = match self.set.disassemble(&code, at) {
            Some(listing) => (listing.length as u64, listing.text, listing.target),
            None => (self.set.alignment(), "(bad)".into(), None),
        };
        if let Some(name) = target.and_then(|to| describe_code(context, &self.program, to, to)) {
            text += &format!(" <{name}>");
        }
        let place = self.program.place(at, &mut context.progress());
        let label =
            place.map(|place| format!(" <+{}>", at.wrapping_sub(place.start))).unwrap_or_default();
        let marker = if self.pc == Some(at) { "=>" } else { "  " };
        self.next = at.saturating_add(size);
        context.say(format!("{marker} {}{:<9} {text}", address(at), label + ":"))
    }
}

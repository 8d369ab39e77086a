//! A stack as a person reads it: each call with its name and line, the inlined ones too.

use std::collections::HashMap;
use std::io::Write;
use std::rc::Rc;

use super::lines::{Level, Lines};
use super::search::Place;
use super::suffixes::without_clones;
use super::unwind::{Frame, Registers, StackMemory, Walk};
use super::{Module, Program, Progress, ada};

/// Functions that nothing calls, though their unwind tables do not say so. Go's runtime moves to
/// another stack in the last few.
const ROOTS: [&[u8]; 9] = [
    b"_start",
    b"runtime.goexit",
    b"runtime.mstart",
    b"runtime.rt0_go",
    b"runtime.clone",
    b"runtime.mcall",
    b"runtime.morestack",
    b"runtime.systemstack",
    b"runtime.asmcgocall",
];

/// A function that an address is in.
#[derive(Debug, Default)]
pub struct Function {
    pub name: Option<Vec<u8>>,
    /// Where its symbol starts. An inlined function has none.
    pub start: Option<u64>,
    pub is_inlined: bool,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The file name of its module, and that module's bias.
    pub module: Option<(Vec<u8>, u64)>,
}

impl Function {
    /// The name as the source has it, even if this is a clone.
    pub fn source_name(&self) -> Option<&[u8]> {
        self.name.as_deref().map(without_clones)
    }
}

/// Inlined calls share the frame of the function that holds them.
#[derive(Debug, Clone)]
pub struct Call {
    pub frame: Frame,
    pub function: Rc<Function>,
}

pub struct Stack {
    /// Innermost first.
    pub calls: Vec<Call>,
    /// Why the walk ended before the outermost frame.
    pub problem: Option<String>,
    pub is_cut: bool,
}

/// Names the frames of one program. Threads have most of their frames in common.
pub struct Unwinder<'a> {
    program: &'a Program,
    stack: &'a dyn StackMemory,
    with_lines: bool,
    known: HashMap<u64, Vec<Rc<Function>>>,
}

impl<'a> Unwinder<'a> {
    /// Stacks are read from the program itself, unless there is a `copy`.
    pub fn new(program: &'a Program, copy: Option<&'a dyn StackMemory>, with_lines: bool) -> Self {
        let stack = copy.unwrap_or(&program.memory);
        Unwinder { program, stack, with_lines, known: HashMap::new() }
    }

    pub fn unwind(&mut self, innermost: Registers, limit: usize, progress: Progress) -> Stack {
        let mut stack = Stack { calls: Vec::new(), problem: None, is_cut: false };
        let (program, with_lines) = (self.program, self.with_lines);
        for frame in Walk::new(program, self.stack, innermost) {
            let frame = match frame {
                Ok(frame) => frame,
                Err(error) => return Stack { problem: Some(format!("{error:#}")), ..stack },
            };
            let address = frame.instruction();
            let functions = match frame.is_signal {
                true => &vec![Rc::default()],
                false => &*self.known.entry(address).or_insert_with(|| {
                    let functions = functions_at(program, address, with_lines, progress);
                    functions.into_iter().map(Rc::new).collect()
                }),
            };
            for function in functions {
                if stack.calls.len() == limit {
                    return Stack { is_cut: true, ..stack };
                }
                stack.calls.push(Call { frame: frame.clone(), function: function.clone() });
            }
            if functions.last().and_then(|f| f.source_name()).is_some_and(|n| ROOTS.contains(&n)) {
                break;
            }
        }
        stack
    }
}

/// Never empty. The last holds the code, and the others were inlined into it.
pub fn functions_at(
    program: &Program,
    address: u64,
    with_lines: bool,
    progress: Progress,
) -> Vec<Function> {
    let module = program.module_at(address);
    let place = program.place(address, progress);
    let levels = module.filter(|_| with_lines).and_then(|m| levels(program, m, address, progress));
    let levels = levels.unwrap_or_default();
    let is_ada = levels.iter().any(|level| level.is_ada) || module.is_some_and(Module::has_ada);
    let mut functions: Vec<_> = levels
        .into_iter()
        .map(|Level { name, file, line, .. }| Function { name, file, line, ..Function::default() })
        .collect();
    let mut holder = functions.pop().unwrap_or_default();
    // The symbol is the name that people know: `read`, where DWARF has `__GI___libc_read`.
    if let Some(Place { name, start }) = place {
        (holder.name, holder.start) = (Some(name), Some(start));
    }
    functions.iter_mut().for_each(|function| function.is_inlined = true);
    functions.push(holder);
    for function in &mut functions {
        function.module = module.map(|module| (module.name().to_vec(), module.bias));
        let encoded = function.name.as_deref().filter(|name| is_ada || ada::is_evident(name));
        function.name = encoded.and_then(ada::decode).or(function.name.take());
    }
    functions
}

/// Damaged DWARF costs the lines, and no more.
fn levels(
    program: &Program,
    module: &Module,
    address: u64,
    progress: Progress,
) -> Option<Vec<Level>> {
    let search = program.debug_search();
    let lines = module.contents.lines.get_or_init(|| {
        progress();
        let Some(elf) = program.described(module) else { return Ok(None) };
        let lines = Lines::read(&elf, &module.mapping.path, &search);
        lines.map_err(|error| format!("cannot read DWARF: {error:#}"))
    });
    let levels = lines.as_ref().ok()?.as_ref()?.levels(address.wrapping_sub(module.bias), &search);
    levels.inspect_err(|error| tracing::debug!("no line for {address:#x}: {error:#}")).ok()
}

impl Call {
    /// The line of a backtrace. Names are the program's own bytes, and not yet safe to print.
    pub fn describe(&self, number: usize) -> Vec<u8> {
        let Call { frame, function } = self;
        let (pc, width) = (frame.registers.pc, 2 + 2 * frame.registers.word_size());
        let mut text = format!("#{number:<2} {pc:#0width$x} ").into_bytes();
        let unnamed: &[u8] = if frame.is_signal { b"<signal handler called>" } else { b"??" };
        text.extend(function.name.as_deref().unwrap_or(unnamed));
        // Writing to a vector cannot fail.
        let _ = self.describe_place(&mut text);
        text
    }

    fn describe_place(&self, text: &mut Vec<u8>) -> std::io::Result<()> {
        let (pc, function) = (self.frame.registers.pc, &self.function);
        if let Some(start) = function.start.filter(|&start| start != pc) {
            write!(text, "+{}", pc.wrapping_sub(start))?;
        }
        if function.is_inlined {
            text.extend(b" (inlined)");
        }
        if let Some((module, bias)) = &function.module {
            text.extend(b" in ".iter().chain(module));
            if function.name.is_none() {
                // Enough for `addr2line`, on a host that has the symbols.
                write!(text, "+{:#x}", pc.wrapping_sub(*bias))?;
            }
        }
        if let Some(file) = &function.file {
            write!(text, " at {file}")?;
            function.line.map(|line| write!(text, ":{line}")).transpose()?;
        }
        self.frame.guessed_by.map_or(Ok(()), |means| write!(text, " (by {means})"))
    }
}

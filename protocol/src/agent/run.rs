//! The interpreter.

use super::{MAX_STACK, MAX_STEPS, MAX_STRING, Op, Step};

/// The stopped thread that a program looks at, and the place where its results go.
pub trait Host {
    /// The low 64 bits of the register with this number in the target description.
    fn register(&mut self, number: u16) -> Option<u64>;
    /// Fills all of `buffer`, or returns false.
    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool;
    /// A trace state variable.
    fn variable(&mut self, id: u16) -> Option<i64>;
    fn set_variable(&mut self, id: u16, value: i64);
    /// Adds memory to the trace frame. Returning false ends the run with an error.
    fn collect_memory(&mut self, address: u64, length: u64) -> bool;
    fn collect_variable(&mut self, id: u16);
    /// The whole output of one `printf`.
    fn print(&mut self, text: &[u8]);

    // Only filters ask for the rest.
    fn thread_id(&mut self) -> Option<u32> {
        None
    }
    fn thread_pointer(&mut self) -> Option<u64> {
        None
    }
    fn vector(&mut self, _index: u8) -> Option<u64> {
        None
    }
    /// Takes one from a counter, unless it has run out.
    fn skip(&mut self, _counter: u32) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RunError {
    #[error("divide by zero")]
    DivideByZero,
    #[error("cannot read memory at {0:#x}")]
    Memory(u64),
    #[error("cannot collect memory at {0:#x}")]
    Collect(u64),
    #[error("cannot read register {0}")]
    Register(u16),
    #[error("no trace state variable {0}")]
    Variable(u16),
    #[error("the expression runs too long")]
    TooManySteps,
    #[error("a value is not available")]
    Unavailable,
}

/// What is left of [`MAX_STEPS`].
pub(super) struct Budget(usize);

impl Budget {
    pub fn spend(&mut self, steps: usize) -> Result<(), RunError> {
        self.0 = self.0.checked_sub(steps).ok_or(RunError::TooManySteps)?;
        Ok(())
    }
}

/// Verification has shown that every index into `steps` and into the stack is in range.
pub(super) fn run(steps: &[Step], host: &mut dyn Host) -> Result<Option<u64>, RunError> {
    let mut stack = [0; MAX_STACK];
    let mut budget = Budget(MAX_STEPS);
    let mut next = 0;
    loop {
        budget.spend(1)?;
        let Step { op, depth } = &steps[next];
        next += 1;
        let depth = depth.unwrap_or_default();
        let (below, values) = stack.split_at_mut(depth - op.stack_effect().0);
        match *op {
            Op::Constant(value) => values[0] = value,
            Op::Register(number) => {
                values[0] = host.register(number).ok_or(RunError::Register(number))?;
            }
            Op::Load(size) => {
                let mut bytes = [0; 8];
                if !host.read(values[0], &mut bytes[..size.into()]) {
                    return Err(RunError::Memory(values[0]));
                }
                values[0] = u64::from_le_bytes(bytes);
            }
            Op::Unary(unary) => values[0] = unary.apply(values[0]),
            Op::Binary(binary) => {
                values[0] = binary.apply(values[0], values[1]).ok_or(RunError::DivideByZero)?;
            }
            Op::Pick(distance) => values[usize::from(distance) + 1] = values[0],
            Op::Pop => {}
            Op::Swap => values.swap(0, 1),
            Op::Rotate => values[..3].rotate_right(1),
            Op::IfGoto(_) if values[0] == 0 => {}
            Op::Goto(target) | Op::IfGoto(target) => next = target,
            Op::End => return Ok(below.last().copied()),
            Op::GetVariable(id) => {
                values[0] = host.variable(id).ok_or(RunError::Variable(id))? as u64;
            }
            Op::SetVariable(id) => host.set_variable(id, values[0] as i64),
            Op::TraceVariable(id) => host.collect_variable(id),
            Op::Trace => collect(host, values[0], values[1])?,
            Op::TraceQuick(length) => collect(host, values[0], length.into())?,
            Op::TraceString => {
                // A bad pointer is itself worth tracing, so whatever can be read is collected.
                let (text, end) = read_string(host, values[0], values[1]);
                budget.spend(text.len())?;
                collect(host, values[0], text.len() as u64 + u64::from(end == End::Zero))?;
            }
            Op::ThreadPointer => values[0] = host.thread_pointer().ok_or(RunError::Unavailable)?,
            Op::IsThread(id) => {
                values[0] = (host.thread_id().ok_or(RunError::Unavailable)? == id).into();
            }
            Op::Vector(index) => values[0] = host.vector(index).ok_or(RunError::Unavailable)?,
            Op::Skip(counter) => return Ok(Some((!host.skip(counter)).into())),
            Op::Float(float) => {
                let second = values[float.operands() - 1];
                values[0] = float.apply(values[0], second).ok_or(RunError::Unavailable)?;
            }
            Op::Printf(ref format) => {
                let arguments = values[..format.arguments()].iter().rev().copied();
                let text = format.render(arguments, host, &mut budget)?;
                host.print(&text);
            }
        }
    }
}

fn collect(host: &mut dyn Host, address: u64, length: u64) -> Result<(), RunError> {
    let collected = length == 0 || host.collect_memory(address, length);
    collected.then_some(()).ok_or(RunError::Collect(address))
}

/// Why a string ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Zero,
    Limit,
    Unreadable,
}

/// Reads at most `limit` bytes, and returns those before the first zero.
pub(super) fn read_string(host: &mut dyn Host, address: u64, limit: u64) -> (Vec<u8>, End) {
    // An aligned chunk lies within one page, so it is readable if its first byte is.
    const CHUNK: usize = 256;
    let limit = limit.min(MAX_STRING as u64) as usize;
    let mut text = Vec::new();
    while text.len() < limit {
        let at = address.wrapping_add(text.len() as u64);
        let mut buffer = [0; CHUNK];
        let chunk = &mut buffer[..(CHUNK - at as usize % CHUNK).min(limit - text.len())];
        if !host.read(at, chunk) {
            return (text, End::Unreadable);
        }
        let zero = memchr::memchr(0, chunk);
        text.extend(&chunk[..zero.unwrap_or(chunk.len())]);
        if zero.is_some() {
            return (text, End::Zero);
        }
    }
    (text, End::Limit)
}

//! Agent expressions: the bytecode in which gdb sends conditions, `dprintf` commands and
//! tracepoint actions. A [`Program`] is verified once, and then runs against a [`Host`].
//!
//! The opcodes from 0xf0 up are Ferrule's own, for the filters that its gdb script makes.

mod float;
mod op;
mod printf;
mod run;
#[cfg(test)]
mod tests;
mod verify;

use std::sync::Arc;

pub use float::Float;
pub use op::{Binary, Op, Unary};
pub use printf::Format;
pub use run::{Host, RunError};
pub use verify::VerifyError;

/// The longest program, in bytes. A jump cannot reach further.
pub const MAX_CODE: usize = 1 << 16;
/// The most values on the stack.
pub const MAX_STACK: usize = 256;
/// The most work in one run. An operation counts one, and so does each byte of text or string.
pub const MAX_STEPS: usize = 1 << 20;
/// The longest string that `printf` or `tracenz` reads. The rest is left out.
pub const MAX_STRING: usize = 1 << 16;
/// The largest width or precision in a format.
pub const MAX_WIDTH: usize = 4096;

/// One operation of a verified program.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Step {
    pub op: Op,
    /// How many values are on the stack before it, on every path. `None` if no path leads to it.
    pub depth: Option<usize>,
}

/// Bytecode whose operations, jumps and use of the stack are known to be sound. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Program {
    code: Arc<[u8]>,
    steps: Arc<[Step]>,
}

impl Program {
    pub fn verify(code: &[u8]) -> Result<Self, VerifyError> {
        Ok(Self { steps: verify::steps(code)?.into(), code: code.into() })
    }

    /// One that holds in the thread with this id.
    pub fn is_thread(id: u32) -> Self {
        let steps = [(Op::IsThread(id), 0), (Op::End, 1)]
            .map(|(op, depth)| Step { op, depth: Some(depth) });
        Self {
            steps: steps.into(),
            code: [&[0xf1][..], &id.to_be_bytes(), &[0x27]].concat().into(),
        }
    }

    pub fn code(&self) -> &[u8] {
        &self.code
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// Runs the program, and returns the top of its stack if it leaves anything there.
    pub fn run(&self, host: &mut dyn Host) -> Result<Option<u64>, RunError> {
        run::run(&self.steps, host)
    }
}

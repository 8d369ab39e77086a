//! Decodes a program and follows all its paths, so that running it needs no further checks.

use super::{MAX_CODE, MAX_STACK, Op, Step};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    #[error("the expression is longer than {MAX_CODE} bytes")]
    TooLong,
    #[error("the expression is cut short")]
    Truncated,
    #[error("unrecognized opcode {0:#04x}")]
    UnknownOpcode(u8),
    #[error("floating point is not supported")]
    FloatingPoint,
    #[error("sign extension from zero bits")]
    NoSignBit,
    #[error("a jump to offset {0}, where no operation starts")]
    BadJump(usize),
    #[error("stack underflow")]
    StackUnderflow,
    #[error("stack overflow")]
    StackOverflow,
    #[error("two paths meet with stacks of different depths")]
    UnevenStack,
    #[error("bad printf format: {0}")]
    Format(&'static str),
}

pub fn steps(code: &[u8]) -> Result<Vec<Step>, VerifyError> {
    if code.len() > MAX_CODE {
        return Err(VerifyError::TooLong);
    }
    let (mut steps, mut offsets) = (Vec::new(), Vec::new());
    let mut rest = code;
    while !rest.is_empty() {
        offsets.push(code.len() - rest.len());
        steps.push(Step { op: Op::decode(&mut rest)?, depth: None });
    }
    for step in &mut steps {
        if let Op::Goto(target) | Op::IfGoto(target) = &mut step.op {
            *target = offsets.binary_search(target).map_err(|_| VerifyError::BadJump(*target))?;
        }
    }
    find_depths(&mut steps)?;
    Ok(steps)
}

fn find_depths(steps: &mut [Step]) -> Result<(), VerifyError> {
    let mut paths = vec![(0, 0)];
    while let Some((index, depth)) = paths.pop() {
        let step = steps.get_mut(index).ok_or(VerifyError::Truncated)?;
        match step.depth.replace(depth) {
            Some(known) if known == depth => continue,
            Some(_) => return Err(VerifyError::UnevenStack),
            None => {}
        }
        let (needed, left) = step.op.stack_effect();
        let after = depth.checked_sub(needed).ok_or(VerifyError::StackUnderflow)? + left;
        if after > MAX_STACK {
            return Err(VerifyError::StackOverflow);
        }
        if let Op::Goto(target) | Op::IfGoto(target) = step.op {
            paths.push((target, after));
        }
        if !matches!(step.op, Op::Goto(_) | Op::End | Op::Skip(_)) {
            paths.push((index + 1, after));
        }
    }
    Ok(())
}

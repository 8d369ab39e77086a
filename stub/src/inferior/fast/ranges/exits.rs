//! Where a thread can leave a range of code.

use std::ops::Range;

use ferrule_arch::InstructionSet;

/// The addresses to trap on so that a thread at `pc` can run `code`, which fills `range`.
pub(super) fn exits(
    set: InstructionSet,
    code: &[u8],
    range: &Range<u64>,
    pc: u64,
) -> Option<Vec<u64>> {
    // Decoding from the start must arrive at the pc, which shows that the start is no mere data.
    let next = |&at: &u64| Some(set.decode(code.get((at - range.start) as usize..)?, at)?.end());
    let reached = std::iter::successors(Some(range.start), next).find(|&at| at >= pc);
    set.range_exits(code, range.start).filter(|_| reached == Some(pc))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An instruction of four bytes, and a conditional branch back to it.
    const LOOP: &[u8] = if cfg!(target_arch = "x86_64") {
        &[0x48, 0x83, 0xe8, 0x01, 0x75, 0xfa]
    } else {
        &[0x00, 0x04, 0x00, 0xf1, 0xe1, 0xff, 0xff, 0x54]
    };

    #[test]
    fn a_loop_is_left_only_at_its_end() {
        let range = 0x1000..0x1000 + LOOP.len() as u64;
        assert_eq!(exits(InstructionSet::NATIVE, LOOP, &range, 0x1004), Some(vec![range.end]));
    }

    #[test]
    fn a_range_that_does_not_decode_to_the_pc_is_not_run() {
        assert_eq!(
            exits(InstructionSet::NATIVE, LOOP, &(0x1000..0x1000 + LOOP.len() as u64), 0x1002),
            None
        );
    }
}

//! Running a seccomp filter, which is classic BPF over a description of one system call.

use nix::libc::{self, sock_filter};

/// The kernel's `seccomp_data`, as the words that a filter loads.
pub(super) struct Call([u32; 16]);

impl Call {
    /// `next_pc` is the address after the system-call instruction.
    pub(super) fn new(audit_arch: u32, number: u64, next_pc: u64, arguments: [u64; 6]) -> Self {
        let mut words = [0; 16];
        (words[0], words[1]) = (number as u32, audit_arch);
        for (index, value) in [next_pc].into_iter().chain(arguments).enumerate() {
            (words[2 + 2 * index], words[3 + 2 * index]) = (value as u32, (value >> 32) as u32);
        }
        Self(words)
    }
}

/// Whether the filter lets the call go ahead. One that cannot be understood does not.
pub(super) fn allows(filter: &[sock_filter], call: &Call) -> bool {
    let action = run(filter, call).map(|verdict| verdict & libc::SECCOMP_RET_ACTION_FULL);
    matches!(action, Some(libc::SECCOMP_RET_ALLOW | libc::SECCOMP_RET_LOG))
}

/// Jumps go only forwards, so this ends.
fn run(filter: &[sock_filter], call: &Call) -> Option<u32> {
    const RETURN_A: u32 = 0x10;
    const X_TO_A: u32 = 0x80;
    let (mut a, mut x, mut scratch, mut next) = (0_u32, 0_u32, [0_u32; 16], 0_usize);
    loop {
        let &sock_filter { code, jt, jf, k } = filter.get(next)?;
        let code = u32::from(code);
        let operand = if code & libc::BPF_X == 0 { k } else { x };
        let load = || match code & 0xf8 {
            libc::BPF_IMM => Some(k),
            libc::BPF_ABS if k % 4 == 0 => call.0.get(k as usize / 4).copied(),
            libc::BPF_MEM => scratch.get(k as usize).copied(),
            libc::BPF_LEN => Some(size_of::<Call>() as u32),
            _ => None,
        };
        next += 1;
        match code & 7 {
            libc::BPF_LD => a = load()?,
            libc::BPF_LDX => x = load()?,
            libc::BPF_ST => *scratch.get_mut(k as usize)? = a,
            libc::BPF_STX => *scratch.get_mut(k as usize)? = x,
            libc::BPF_ALU => a = calculate(code & 0xf0, a, operand)?,
            libc::BPF_JMP if code & 0xf0 == libc::BPF_JA => next = next.checked_add(k as usize)?,
            libc::BPF_JMP => {
                next += usize::from(if compare(code & 0xf0, a, operand)? { jt } else { jf })
            }
            libc::BPF_RET => return Some(if code & RETURN_A == 0 { k } else { a }),
            _ if code & X_TO_A == 0 => x = a,
            _ => a = x,
        }
    }
}

fn calculate(operation: u32, a: u32, operand: u32) -> Option<u32> {
    match operation {
        libc::BPF_ADD => Some(a.wrapping_add(operand)),
        libc::BPF_SUB => Some(a.wrapping_sub(operand)),
        libc::BPF_MUL => Some(a.wrapping_mul(operand)),
        libc::BPF_DIV => a.checked_div(operand),
        libc::BPF_AND => Some(a & operand),
        libc::BPF_OR => Some(a | operand),
        libc::BPF_XOR => Some(a ^ operand),
        libc::BPF_LSH => a.checked_shl(operand),
        libc::BPF_RSH => a.checked_shr(operand),
        libc::BPF_NEG => Some(a.wrapping_neg()),
        _ => None,
    }
}

fn compare(operation: u32, a: u32, operand: u32) -> Option<bool> {
    match operation {
        libc::BPF_JEQ => Some(a == operand),
        libc::BPF_JGT => Some(a > operand),
        libc::BPF_JGE => Some(a >= operand),
        libc::BPF_JSET => Some(a & operand != 0),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use libc::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    fn assemble(rows: &[(u32, u8, u8, u32)]) -> Vec<sock_filter> {
        rows.iter().map(|&(code, jt, jf, k)| sock_filter { code: code as u16, jt, jf, k }).collect()
    }

    #[test]
    fn a_filter_can_tell_executable_mappings_from_others() {
        let filter = assemble(&[
            (BPF_LD | BPF_ABS, 0, 0, 0),
            (BPF_JMP | BPF_JEQ, 0, 4, 9),
            (BPF_LD | BPF_ABS, 0, 0, 32),
            (BPF_ALU | BPF_AND, 0, 0, PROT_EXEC as u32),
            (BPF_JMP | BPF_JEQ, 1, 0, 0),
            (BPF_RET, 0, 0, SECCOMP_RET_ERRNO | 1),
            (BPF_RET, 0, 0, SECCOMP_RET_ALLOW),
        ]);
        let verdict =
            |number, prot| allows(&filter, &Call::new(0, number, 0, [0, 0, prot, 0, 0, 0]));
        assert_eq!([verdict(9, 3), verdict(9, 5), verdict(11, 5)], [true, false, true]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_filter_that_returns_only_kill_allows_nothing(
            rows in prop::collection::vec((0..256_u32, 0..4_u8, 0..4_u8, 0..70_u32), 0..12),
            arguments: [u64; 6],
        ) {
            let kill = |row: (u32, u8, u8, u32)| if row.0 & 7 == BPF_RET { (BPF_RET, 0, 0, 0) } else { row };
            let filter = assemble(&rows.into_iter().map(kill).collect::<Vec<_>>());
            prop_assert!(!allows(&filter, &Call::new(0, 1, 0, arguments)));
        }
    }
}

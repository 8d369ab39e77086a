//! Routes on x86-64, where an instruction may be shorter than a jump.

use ferrule_arch::x86_64::codegen::{Neighbourhood, routes};
use ferrule_arch::x86_64::instructions::decode;
use ferrule_arch::{Flow, Refusal};
use proptest::prelude::*;

const SITE: u64 = 0x5555_0000_0000;

#[rustfmt::skip]
const INSTRUCTIONS: &[&[u8]] = &[
    &[0x55], &[0xc3], &[0x89, 0xf8], &[0x74, 0x04], &[0xff, 0xd0], &[0x48, 0x89, 0xe5], &[0x48, 0x83, 0xec, 0x10],
    &[0xb8, 1, 0, 0, 0], &[0x48, 0x8b, 0x05, 1, 0, 0, 0], &[0x0f, 0x1f, 0x80, 0, 0, 0, 0], &[0x0f, 0x05],
];

/// Where the jumps from `address` lead, once they leave `code`.
fn follow(code: &[u8], address: u64) -> Option<u64> {
    let Some(rest) = code.get(address.wrapping_sub(SITE) as usize..) else { return Some(address) };
    let Flow::Jump { target } = decode(rest, address)?.flow else { return None };
    follow(code, target)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, ..crate::seeded() })]

    #[test]
    fn a_route_gets_there_and_leaves_each_other_instruction_whole_or_trapped(
        parts in prop::collection::vec(prop::sample::select(INSTRUCTIONS), 12),
        distance: i32,
    ) {
        let code = parts.concat();
        for route in routes(&Neighbourhood { site: SITE, before: &[], code: &code }).unwrap_or_default() {
            let lowest = SITE.wrapping_add_signed(distance.into());
            let Some(target) = route.first_target(lowest).filter(|at| at.abs_diff(SITE) > 4096) else { continue };
            prop_assert!(target >= lowest);
            let mut patched = code.clone();
            for (at, bytes) in route.patches(target) {
                patched[(at - SITE) as usize..][..bytes.len()].copy_from_slice(&bytes);
            }
            prop_assert_eq!(follow(&patched, SITE), Some(target));
            let mut start = parts[0].len();
            for part in &parts[1..] {
                let (address, now) = (SITE + start as u64, &patched[start..]);
                let is_trapped = route.traps.iter().any(|&(_, at)| at == address);
                let skips_itself = part[..].starts_with(&[0x0f, 0x1f]) && now.starts_with(&[0xeb, 5]);
                match is_trapped {
                    true => prop_assert!(matches!(now, [0xcc, ..] | [0x2e, 0xcc, ..])),
                    false => prop_assert!(now.starts_with(part) || skips_itself),
                }
                start += part.len();
            }
        }
    }
}

#[test]
fn a_locked_instruction_is_refused_only_if_its_prefix_may_be_skipped() {
    let code = &[0xf0, 0x0f, 0xb1, 0x4f, 0x08];
    let after = |before| routes(&Neighbourhood { site: SITE, before, code }).map(drop);
    assert_eq!(after(&[0x74, 0x01]), Err(Refusal::Locked));
    assert_eq!(after(&[0x31, 0xc0]), Ok(()));
}

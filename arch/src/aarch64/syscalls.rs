//! System calls by number.

use syscalls::aarch64::Sysno;

use crate::effect::{self, Abi, Effect};

pub fn name(number: u64) -> Option<&'static str> {
    Sysno::new(number.try_into().ok()?).map(|call| call.name())
}

/// What a call with these arguments can do to the caller's memory.
pub fn effect(number: u64, args: [u64; 6]) -> Effect {
    effect::of(name(number), args, Abi { stat: 128, epoll_event: 16, untag: super::untag })
}

pub fn number(name: &str) -> Option<u64> {
    name.parse::<Sysno>().ok()?.id().try_into().ok()
}

//! System calls by number.

use syscalls::arm::Sysno;

pub fn name(number: u64) -> Option<&'static str> {
    Sysno::new(number.try_into().ok()?).map(|call| call.name())
}

//! System calls by number.

use syscalls::arm::Sysno;

pub fn name(number: u64) -> Option<&'static str> {
    Sysno::new(number.try_into().ok()?).map(|call| call.name())
}

/// `mmap` is taken to mean the call that has six arguments, whose offset is in pages.
pub fn number(name: &str) -> Option<u64> {
    let name = if name == "mmap" { "mmap2" } else { name };
    name.parse::<Sysno>().ok()?.id().try_into().ok()
}

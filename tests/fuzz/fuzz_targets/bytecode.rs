//! Whatever passes the verifier can be interpreted, and compiled or refused for both CPUs.
#![no_main]

use ferrule_arch::{Request, aarch64, x86_64};
use ferrule_protocol::agent::{Host, Program};

/// A program whose memory holds a pattern below 64 KiB, and nothing above.
struct Machine;

impl Host for Machine {
    fn register(&mut self, number: u16) -> Option<u64> {
        (number < 32).then_some(u64::from(number) << 8)
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        buffer.fill(address as u8);
        address < 1 << 16
    }

    fn variable(&mut self, id: u16) -> Option<i64> {
        (id < 4).then_some(i64::MIN)
    }

    fn set_variable(&mut self, _: u16, _: i64) {}

    fn collect_memory(&mut self, address: u64, _: u64) -> bool {
        address < 1 << 16
    }

    fn collect_variable(&mut self, _: u16) {}

    fn print(&mut self, _: &[u8]) {}
}

libfuzzer_sys::fuzz_target!(|code: &[u8]| {
    let Ok(program) = Program::verify(code) else { return };
    let _ = program.run(&mut Machine);
    let conditions = &[program];
    let request = |code| Request { site: 0x40_0000, code, at: 0x30_0000, conditions };
    let (long_nop, nop) = ([0x0f, 0x1f, 0x44, 0, 0], 0xd503_201f_u32.to_le_bytes());
    if let Ok(detour) = x86_64::codegen::Detour::build(&request(&long_nop)) {
        assert!(detour.bytes().len() <= x86_64::codegen::size_bound(conditions));
    }
    if let Ok(detour) = aarch64::codegen::Detour::build(&request(&nop)) {
        assert!(detour.bytes().len() <= aarch64::codegen::size_bound(conditions));
    }
});

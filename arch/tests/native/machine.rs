//! A tracee with registers by name, and a small program's worth of memory.

use std::ops::Deref;

use ferrule_arch::native::codegen::{Detour, Extras, size_bound};
use ferrule_arch::{General, Layout, Position, Request, native};
use ferrule_protocol::agent::Program;

use crate::cpu;
use crate::tracee::{ARENA_SIZE, Tracee, hwcaps};

/// A seeded stream of well-mixed numbers.
pub fn noise(seed: u64) -> impl Iterator<Item = u64> {
    (seed << 32..).map(|n| {
        let mixed = (n + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9)
    })
}

pub fn noise_bytes(seed: u64, length: usize) -> Vec<u8> {
    noise(seed).flat_map(u64::to_be_bytes).take(length).collect()
}

pub struct Machine {
    tracee: Tracee,
    pub layout: Layout,
    pub site: u64,
    /// Starts with a pointer to code, as does the stack.
    pub data: u64,
    pub stack: u64,
    /// A place for a detour, further away than a conditional branch or a literal load reaches.
    pub far: u64,
}

impl Deref for Machine {
    type Target = Tracee;

    fn deref(&self) -> &Tracee {
        &self.tracee
    }
}

impl Machine {
    pub fn new() -> Self {
        let tracee = Tracee::spawn();
        let (hwcap, hwcap2) = hwcaps();
        let layout =
            native::registers::probe(hwcap, hwcap2, &mut |note, size| tracee.fetch(note, size));
        let at = |offset| tracee.arena + offset;
        let (site, data, stack, far) =
            (at(0x1000), at(0x1100), at(0x2_0000), at(ARENA_SIZE - 0x1_0000));
        Self { tracee, layout, site, data, stack, far }
    }

    pub fn number(&self, name: &str) -> Option<usize> {
        self.layout.registers().iter().position(|register| register.name == name)
    }

    fn locate(&self, name: &str) -> (usize, u32, Vec<u8>) {
        let number = self.number(name).unwrap();
        let note = self.layout.registers()[number].note;
        (number, note, self.fetch(note, self.layout.set_capacity(note)).unwrap())
    }

    pub fn get(&self, name: &str) -> Vec<u8> {
        let (number, _, set) = self.locate(name);
        self.layout.read(number, &set).unwrap()
    }

    pub fn set(&self, name: &str, value: &[u8]) {
        let (number, note, mut set) = self.locate(name);
        self.layout.write(number, &mut set, value).unwrap();
        self.store(note, &set);
    }

    pub fn general(&self) -> General {
        General::from_bytes(&self.fetch(General::NOTE, General::SIZE).unwrap()).unwrap()
    }

    pub fn word(&self, registers: &General, number: usize) -> u64 {
        let mut bytes = self.layout.read(number, registers.as_bytes()).unwrap();
        bytes.resize(8, 0);
        u64::from_le_bytes(bytes.try_into().unwrap())
    }

    /// The general registers, without what a debugger's stepping leaves in the flags.
    pub fn visible(&self, registers: &General) -> Vec<(&str, u64)> {
        let general = &self.layout.registers()[..self.layout.general_count()];
        let values = general.iter().enumerate().map(|(number, register)| {
            let hidden = if register.name == cpu::FLAGS { cpu::VOLATILE_FLAGS } else { 0 };
            (&*register.name, self.word(registers, number) & !hidden)
        });
        values.collect()
    }

    /// Puts the thread at the site, with registers and memory that depend only on `seed`.
    /// With seed 0, the registers that are not pointers are zero.
    pub fn reset(&self, seed: u64) -> General {
        let code = self.site + 0x800;
        let mut registers = self.general();
        registers.prepare_syscall(self.site, 0, [0; 6]);
        let flags = self.number(cpu::FLAGS).unwrap();
        let old_flags = self.word(&registers, flags);
        let mut set = registers.as_bytes().to_vec();
        for (number, random) in (0..self.layout.pc_number()).chain([flags]).zip(noise(seed)) {
            let register = &self.layout.registers()[number];
            let value = match &*register.name {
                cpu::FLAGS => old_flags & !cpu::PROGRAM_FLAGS | random & cpu::PROGRAM_FLAGS,
                cpu::SP => self.stack,
                cpu::DATA_POINTER => self.data,
                name if cpu::CODE_POINTERS.contains(&name) => code,
                _ if seed == 0 => 0,
                _ => random,
            };
            self.layout.write(number, &mut set, &value.to_le_bytes()[..register.size]).unwrap();
        }
        self.store(General::NOTE, &set);
        for middle in [self.data, self.stack] {
            self.write(middle - 128, &noise_bytes(seed, 256));
            self.write(middle, &code.to_le_bytes());
        }
        self.write(self.stack - 8, &(code + 4).to_le_bytes());
        self.general()
    }

    /// Builds a detour for `code` at the site, and puts it in place.
    pub fn install(&self, code: &[u8], conditions: &[Program]) -> Detour {
        let detour =
            Detour::build(&Request { site: self.site, code, at: self.far, conditions }).unwrap();
        assert!(detour.bytes().len() <= size_bound(conditions));
        self.write(self.far, detour.bytes());
        detour
    }

    pub fn install_with(&self, code: &[u8], extras: &Extras) -> Detour {
        let request = Request { site: self.site, code, at: self.far, conditions: &[] };
        let detour = Detour::build_with(&request, extras).unwrap();
        self.write(self.far, detour.bytes());
        detour
    }

    pub fn go_to(&self, pc: u64) {
        let mut registers = self.general();
        registers.set_pc(pc);
        self.store(General::NOTE, registers.as_bytes());
    }

    /// The thread's registers as the original program has them, and its position if in the detour.
    pub fn unwind(&self, detour: &Detour) -> (General, Option<Position>) {
        let mut registers = self.general();
        let mut read = |address| self.read(address, 8).try_into().ok().map(u64::from_le_bytes);
        let position = detour.unwind(&mut registers, &mut read);
        (registers, position)
    }
}

//! The register layout against the real kernel and CPU.

use ferrule_arch::General;
use ferrule_arch::native::{breakpoint, registers, syscalls};

use crate::cpu;
use crate::machine::{Machine, noise_bytes};

#[test]
fn the_cpu_sees_a_written_register_and_its_copy_reads_back() {
    let machine = Machine::new();
    // A CPU has only some of these registers, but always a vector register.
    let copies: Vec<_> =
        cpu::COPIES.iter().filter(|(from, ..)| machine.number(from).is_some()).collect();
    assert!(copies.iter().any(|(from, ..)| machine.get(from).len() >= 16));
    for (from, to, code) in copies {
        machine.reset(1);
        let value = noise_bytes(7, machine.get(from).len());
        machine.set(from, &value);
        machine.write(machine.site, code);
        assert!(breakpoint::is_step_code(machine.step().code));
        assert_eq!(machine.get(to), value, "{from} to {to}");
    }
}

#[test]
fn every_wide_register_keeps_its_own_value() {
    let machine = Machine::new();
    let wide = || (0..).zip(machine.layout.registers()).filter(|(_, register)| register.size > 8);
    for (seed, register) in wide() {
        machine.set(&register.name, &noise_bytes(seed, register.size));
    }
    for (seed, register) in wide() {
        assert_eq!(
            machine.get(&register.name),
            noise_bytes(seed, register.size),
            "{}",
            register.name
        );
    }
}

#[test]
fn a_prepared_system_call_runs_and_ends_a_step() {
    let machine = Machine::new();
    let getcwd = (0..500).find(|&number| syscalls::name(number) == Some("getcwd")).unwrap();
    let mut registers = machine.reset(1);
    registers.prepare_syscall(machine.site, getcwd, [machine.data, 4096, 0, 0, 0, 0]);
    machine.store(General::NOTE, registers.as_bytes());
    machine.write(machine.site, breakpoint::SYSCALL);
    assert!(breakpoint::is_step_code(machine.step().code));
    let expected = format!("{}\0", std::env::current_dir().unwrap().display());
    assert_eq!(
        machine.read(machine.data, machine.general().syscall_result() as u64),
        expected.as_bytes()
    );
}

#[test]
fn the_thread_pointer_is_next_to_thread_local_storage() {
    thread_local!(static LOCAL: u8 = const { 0 });
    let machine = Machine::new();
    let pointer = registers::thread_pointer(&mut |note, size| machine.fetch(note, size)).unwrap();
    let local = LOCAL.with(|local| std::ptr::from_ref(local) as u64);
    assert!(local.abs_diff(pointer) < 4096);
    assert_eq!(local > pointer, ferrule_arch::native::TLS_ABOVE_THREAD_POINTER);
}

#[test]
fn a_layout_is_stale_only_after_its_vector_length_changes() {
    let machine = Machine::new();
    let is_stale = || machine.layout.is_stale(&mut |note, size| machine.fetch(note, size));
    assert!(!is_stale());
    if machine.number("vg").is_some() && machine.get("z0").len() > 16 {
        let mut value = noise_bytes(1, machine.get("z0").len());
        machine.set("z0", &value);
        machine.set("vg", &2_u64.to_le_bytes());
        assert!(is_stale());
        value[16..].fill(0);
        assert_eq!(machine.get("z0"), value);
    }
}

//! Debug registers against the real kernel and CPU.

use ferrule_arch::native::breakpoint;
use ferrule_arch::native::debug_registers::{DebugRegisters, STATUS_OFFSET};
use ferrule_arch::{Watch, WatchKind};

use crate::cpu;
use crate::machine::{Machine, noise};

fn probe(machine: &Machine) -> DebugRegisters {
    DebugRegisters::probe(&mut |note, size| machine.fetch(note, size))
}

/// Stores a byte, and says which watches that hit.
fn store(machine: &Machine, state: &DebugRegisters, address: u64) -> Vec<(Watch, u64)> {
    machine.reset(1);
    machine.set(cpu::DATA_POINTER, &address.to_le_bytes());
    machine.write(machine.site, &[cpu::STORE_BYTE, breakpoint::TRAP].concat());
    let stop = machine.run();
    let status = STATUS_OFFSET.map_or(0, |offset| machine.take_user(offset));
    state.hits(status, stop.code, stop.address, machine.general().pc())
}

#[test]
fn the_kernel_takes_every_change_and_exactly_the_watched_bytes_fire() {
    let machine = Machine::new();
    let mut state = probe(&machine);
    machine.apply(state.writes(None));
    let mut hits = 0;
    for random in noise(3).take(40).map(u64::to_be_bytes) {
        let installed = state.clone();
        state.clear();
        let (address, length) =
            (machine.data + u64::from(random[0] % 16), u64::from(random[1] % 8 + 1));
        let watch = Watch { kind: WatchKind::Write, address, length };
        state.insert(watch).unwrap();
        machine.apply(state.writes((random[2] % 4 != 0).then_some(&installed)));
        for target in address - 1..=address + length {
            let watched = address..address + length;
            let found = store(&machine, &state, target);
            assert_eq!(
                found.len(),
                usize::from(watched.contains(&target)),
                "{watch:x?} {target:x}"
            );
            assert!(found.iter().all(|(hit, at)| *hit == watch && watched.contains(at)));
            hits += found.len();
        }
    }
    assert!(hits >= 40);
}

#[test]
fn a_hardware_breakpoint_fires_until_it_is_removed() {
    let machine = Machine::new();
    let empty = probe(&machine);
    let mut state = empty.clone();
    let watch = Watch { kind: WatchKind::Execute, address: machine.site, length: 4 };
    state.insert(watch).unwrap();
    machine.apply(state.writes(None));
    assert_eq!(store(&machine, &state, machine.data), [(watch, machine.site)]);
    assert_eq!(machine.general().pc(), machine.site);
    machine.apply(empty.writes(Some(&state)));
    assert_eq!(store(&machine, &state, machine.data), []);
}

//! Single-steps through what filters add to a detour.

use ferrule_arch::Position;
use ferrule_arch::native::codegen::{self, Detour, Extras, Stack};
use ferrule_protocol::agent::Program;

use crate::cpu;
use crate::machine::Machine;

const NOP: &[u8] = cpu::INSTRUCTIONS[0].1;

fn program(parts: &[&[u8]]) -> [Program; 1] {
    [Program::verify(&parts.concat()).unwrap()]
}

/// Steps until the thread is at the detour's trap or its instruction, and says whether it was held.
/// At each boundary it must unwind to the registers that it came with. `check` sees its position.
fn is_held(machine: &Machine, detour: &Detour, check: impl Fn(Position)) -> bool {
    let before = machine.general();
    machine.go_to(machine.far);
    loop {
        let (registers, position) = machine.unwind(detour);
        assert_eq!(machine.visible(&registers), machine.visible(&before));
        check(position.unwrap());
        if position == Some(Position::ConditionHeld) || machine.general().pc() == detour.displaced()
        {
            return position == Some(Position::ConditionHeld);
        }
        assert_eq!(machine.step().signal, libc::SIGTRAP);
    }
}

#[test]
fn a_read_is_made_only_if_all_of_it_is_in_the_table_or_the_stacks_page() {
    let machine = Machine::new();
    let page = machine.data & !0xfff;
    let cases = [(page, false), (page + 0xff8, false), (page + 0xff9, true), (page - 1, true)];
    for (address, held) in
        cases.into_iter().chain([(0, true), (u64::MAX, true), (machine.stack - 8, false)])
    {
        let read: &[u8] = &[&[0x25][..], &address.to_be_bytes(), &[0x1a, 0x29]].concat();
        let filters = &program(&[read, read, &[0x22, 0, 0x27]]);
        machine.reset(1);
        let detour =
            machine.install_with(NOP, &Extras { filters, readable_ranges: 2, ..Extras::default() });
        let table = [page + 0x8000, 0x1000, page, 0x1000].map(u64::to_ne_bytes);
        machine.write(detour.table().unwrap(), table.as_flattened());
        assert_eq!(is_held(&machine, &detour, drop), held, "{address:#x}");
    }
}

#[test]
fn a_goroutine_with_no_room_is_held_with_its_neighbour_untouched() {
    let machine = Machine::new();
    for (room, held) in
        [(32, true), (255, true), (256, false), (1 << 20, false), (-8, true), (1 << 32, true)]
    {
        machine.reset(1);
        machine.set(cpu::GOROUTINE, &machine.data.to_ne_bytes());
        assert_eq!(codegen::goroutine(&machine.general()), machine.data);
        machine.write(machine.data, &machine.stack.wrapping_add_signed(-room).to_ne_bytes());
        let untouched = machine.stack - if held { 32 } else { 256 };
        let neighbour = machine.read(untouched - 256, 256);
        let filters = &program(&[&[0x22, 0].repeat(12), &[0x27]]);
        let detour = machine
            .install_with(NOP, &Extras { filters, stack: Stack::Goroutine, ..Extras::default() });
        assert_eq!(is_held(&machine, &detour, drop), held, "{room}");
        assert_eq!(machine.read(untouched - 256, 256), neighbour);
    }
}

/// A step between the exclusive load and store of AArch64 would make the store fail for ever.
#[cfg(target_arch = "x86_64")]
#[test]
fn a_hit_is_judged_exactly_when_it_has_been_counted() {
    let machine = Machine::new();
    let (filters, counters) = (&program(&[&[0xf3, 0, 0, 0, 7]]), &[(7, machine.data)]);
    for count in [2_u64, 0] {
        machine.reset(1);
        machine.write(machine.data, &count.to_ne_bytes());
        let detour = machine.install_with(NOP, &Extras { filters, counters, ..Extras::default() });
        let check = |position| {
            let left = count - u64::from(position == Position::BeforeInstruction);
            assert_eq!(machine.read(machine.data, 8), left.to_ne_bytes());
        };
        assert_eq!(is_held(&machine, &detour, check), count == 0);
    }
}

#[test]
fn a_loop_that_never_ends_is_left_to_the_stub() {
    let machine = Machine::new();
    machine.reset(1);
    let detour = machine
        .install_with(NOP, &Extras { filters: &program(&[&[0x21, 0, 0]]), ..Extras::default() });
    machine.go_to(machine.far);
    assert_eq!(machine.run().signal, libc::SIGTRAP);
    machine.go_to(machine.general().pc() - ferrule_arch::native::breakpoint::PC_ADVANCE);
    assert_eq!(machine.unwind(&detour).1, Some(Position::ConditionHeld));
}

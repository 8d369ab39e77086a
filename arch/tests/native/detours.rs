//! Single-steps through detours, and compares each boundary with the original instruction.

use ferrule_arch::native::{breakpoint, codegen, instructions};
use ferrule_arch::{Flow, General, Position};
use ferrule_protocol::agent::Program;

use crate::cpu;
use crate::machine::Machine;

/// `($1 << 3) / 7 == 5` with the operands swapped twice: false, and it uses every scratch register.
const FALSE: &[u8] = &[0x26, 0, 1, 0x22, 3, 0x09, 0x22, 7, 0x2b, 0x2b, 0x05, 0x22, 5, 0x13, 0x27];
const TRUE: &[u8] = &[0x22, 1, 0x27];
const FAULTS: &[u8] = &[0x22, 8, 0x1a, 0x27];

fn programs(codes: &[&[u8]]) -> Vec<Program> {
    codes.iter().map(|code| Program::verify(code).unwrap()).collect()
}

/// Everything but the general registers that an instruction can change.
#[derive(Debug, PartialEq)]
struct Surroundings {
    memory: [Vec<u8>; 2],
    vectors: Vec<u8>,
}

fn vector_set(machine: &Machine) -> (u32, Vec<u8>) {
    let note = machine.layout.registers().last().unwrap().note;
    (note, machine.fetch(note, machine.layout.set_capacity(note)).unwrap())
}

fn surroundings(machine: &Machine, live_stack: u64) -> Surroundings {
    let (note, set) = vector_set(machine);
    let in_set = machine.layout.registers().iter().enumerate().filter(|(_, r)| r.note == note);
    Surroundings {
        memory: [
            machine.read(machine.data - 128, 256),
            machine.read(live_stack, machine.stack + 128 - live_stack),
        ],
        vectors: in_set
            .flat_map(|(number, _)| machine.layout.read(number, &set).unwrap())
            .collect(),
    }
}

fn compare_with_original(
    machine: &Machine,
    name: &str,
    code: &[u8],
    conditions: &[Program],
    seed: u64,
) {
    let (note, vectors) = vector_set(machine);
    let before = machine.reset(seed);
    machine.write(machine.site, code);
    let signal = machine.step().signal;
    let after = machine.general();
    let is_call = instructions::decode(code, machine.site).unwrap().flow == Flow::Call;
    let live_stack = match (is_call, cpu::RED_ZONE) {
        (false, 1..) => before.sp() - cpu::RED_ZONE,
        _ => after.sp().min(before.sp()),
    };
    let expected = surroundings(machine, live_stack);

    machine.store(note, &vectors);
    machine.reset(seed);
    let detour = machine.install(code, conditions);
    assert_eq!(detour.emulates_call(), is_call);
    machine.go_to(machine.far);
    let (mut last_signal, mut reached_displaced) = (libc::SIGTRAP, false);
    let end: General = loop {
        let pc = machine.general().pc();
        reached_displaced |= pc == detour.displaced();
        let (registers, position) = machine.unwind(&detour);
        let original = match position {
            None => break registers,
            Some(Position::After) => &after,
            Some(position) => {
                let expected = if reached_displaced {
                    Position::BeforeInstruction
                } else {
                    Position::InCondition
                };
                assert_eq!(position, expected, "{name}");
                &before
            }
        };
        assert_eq!(
            machine.visible(&registers),
            machine.visible(original),
            "{name} at +{}",
            pc - machine.far
        );
        if last_signal != libc::SIGTRAP {
            break registers;
        }
        last_signal = machine.step().signal;
    };
    assert_eq!(last_signal, signal, "{name}");
    assert_eq!(machine.visible(&end), machine.visible(&after), "{name}");
    assert_eq!(surroundings(machine, live_stack), expected, "{name}");
}

#[test]
fn a_relocated_instruction_acts_as_the_original_at_every_boundary() {
    let machine = Machine::new();
    for (name, code) in cpu::INSTRUCTIONS {
        for seed in 0..6 {
            compare_with_original(&machine, name, code, &[], seed);
        }
    }
}

#[test]
fn a_false_condition_leaves_no_trace_at_any_boundary() {
    let machine = Machine::new();
    for (seed, (name, code)) in (0..).zip(cpu::INSTRUCTIONS) {
        compare_with_original(&machine, name, code, &programs(&[FALSE]), seed);
    }
}

#[test]
fn the_deepest_condition_saves_all_that_it_uses() {
    let deepest = [[0x22, 0].repeat(12), vec![0x09; 10], vec![0x12, 0x06, 0x27]].concat();
    compare_with_original(
        &Machine::new(),
        "store",
        cpu::STORE_BYTE,
        &programs(&[&deepest, FALSE]),
        1,
    );
}

#[test]
fn a_true_condition_traps_with_the_original_registers() {
    let machine = Machine::new();
    let before = machine.reset(1);
    let detour = machine.install(cpu::STORE_BYTE, &programs(&[FALSE, TRUE, FAULTS]));
    machine.go_to(machine.far);
    loop {
        let (registers, position) = machine.unwind(&detour);
        assert_eq!(machine.visible(&registers), machine.visible(&before));
        if position == Some(Position::ConditionHeld) {
            break;
        }
        assert_eq!(position, Some(Position::InCondition));
        machine.step();
    }
    let trap = machine.general().pc();
    assert!(breakpoint::is_trap_code(machine.run().code));
    assert_eq!(machine.general().pc(), trap + breakpoint::PC_ADVANCE);
}

#[test]
fn a_fault_in_a_condition_is_rolled_back() {
    let machine = Machine::new();
    let before = machine.reset(2);
    let detour = machine.install(cpu::STORE_BYTE, &programs(&[FAULTS]));
    machine.go_to(machine.far);
    assert_eq!(machine.run().signal, libc::SIGSEGV);
    let (registers, position) = machine.unwind(&detour);
    assert_eq!(position, Some(Position::InCondition));
    assert_eq!(machine.visible(&registers), machine.visible(&before));
}

#[test]
fn a_jump_gets_to_either_end_of_each_window_and_covers_one_instruction() {
    let machine = Machine::new();
    let mut jumps = 0;
    for (name, instruction) in cpu::INSTRUCTIONS {
        let code = [instruction, &[0x48, 0x89, 0xd0, 0x01][..]].concat();
        for window in codegen::reach(machine.site, &code, true).unwrap_or_default() {
            for at in [*window.start(), *window.end()] {
                let jump = codegen::jump(machine.site, &code, at).unwrap();
                assert!(jump.bytes.len() <= instruction.len(), "{name}");
                machine.reset(1);
                machine.write(machine.site, &[0; 16]);
                machine.write(machine.site, &code[..jump.span]);
                machine.write(machine.site, &jump.bytes);
                machine.step();
                assert_eq!(machine.general().pc(), at, "{name}");
                jumps += 1;
            }
        }
    }
    assert!(jumps >= cpu::INSTRUCTIONS.len());
}

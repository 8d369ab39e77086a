//! Compiled bytecode against the interpreter.

use ferrule_arch::native::breakpoint;
use ferrule_arch::{General, Position};
use ferrule_protocol::agent::{Host, Program, RunError};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::cpu;
use crate::machine::Machine;

const END: u8 = 0x27;

#[derive(Clone, Debug)]
enum Expression {
    Constant(u64),
    Register(u16),
    /// Of a size by its opcode, near the data pointer.
    Load(u8, Box<Self>),
    /// Operands, then the code that makes one value of them.
    Apply(Vec<Self>, Vec<u8>),
    Choose(Box<[Self; 3]>),
}

impl Expression {
    fn emit(&self, code: &mut Vec<u8>, data: u64) {
        match self {
            Self::Constant(value) => code.extend([0x25].into_iter().chain(value.to_be_bytes())),
            Self::Register(number) => code.extend([0x26].into_iter().chain(number.to_be_bytes())),
            Self::Load(opcode, offset) => {
                offset.emit(code, data);
                Self::Constant(data).emit(code, data);
                code.extend([0x2b, 0x2a, 6, 0x02, *opcode]);
            }
            Self::Apply(operands, operation) => {
                operands.iter().for_each(|operand| operand.emit(code, data));
                code.extend(operation);
            }
            Self::Choose(parts) => {
                // The test jumps over the second part, which jumps over the third.
                let mut pending: Option<usize> = None;
                for (part, jump) in parts.iter().zip([Some(0x20), Some(0x21), None]) {
                    part.emit(code, data);
                    code.extend(jump.into_iter().flat_map(|opcode| [opcode, 0, 0]));
                    let here = code.len();
                    if let Some(at) = pending.replace(here - 2) {
                        code[at..at + 2].copy_from_slice(&(here as u16).to_be_bytes());
                    }
                }
            }
        }
    }
}

fn expressions(pc_number: u16) -> impl Strategy<Value = Expression> {
    use prop::collection::vec;
    use prop::sample::select;
    let edges =
        [0, 1, -1, 63, 64, 65, i64::MIN, i64::MAX, 1 << 31, -1 << 31, 1 << 32].map(|n| n as u64);
    let leaf = prop_oneof![
        select(edges.to_vec()).prop_map(Expression::Constant),
        (any::<u64>(), 0..64).prop_map(|(value, shift)| Expression::Constant(value >> shift)),
        (0..=pc_number).prop_map(Expression::Register),
    ];
    leaf.prop_recursive(4, 24, 3, |inner| {
        let binary = || select((0x02..=0x0b).chain(0x0f..=0x11).chain(0x13..=0x15).collect::<Vec<u8>>());
        let apply = |count, operation: BoxedStrategy<Vec<u8>>| {
            (vec(inner.clone(), count), operation).prop_map(|(operands, code)| Expression::Apply(operands, code))
        };
        let unary = prop_oneof![
            select(vec![vec![0x0e], vec![0x12], vec![0x28, 0x04]]),
            (1..70_u8).prop_map(|bits| vec![0x16, bits]),
            (0..70_u8).prop_map(|bits| vec![0x2a, bits]),
        ];
        let shuffle = select(vec![vec![0x33], vec![0x2b], vec![0x32, 2, 0x03], vec![0x29, 0x28]]);
        let shuffled = (shuffle, binary(), binary()).prop_map(|(code, a, b)| [code, vec![a, b]].concat());
        prop_oneof![
            2 => apply(1, unary.boxed()),
            5 => apply(2, binary().prop_map(|opcode| vec![opcode]).boxed()),
            1 => apply(3, shuffled.boxed()),
            1 => (0x17..=0x1a_u8, inner.clone()).prop_map(|(opcode, at)| Expression::Load(opcode, at.into())),
            1 => [inner.clone(), inner.clone(), inner.clone()].prop_map(|parts| Expression::Choose(parts.into())),
        ]
    })
}

struct Stopped<'a>(&'a Machine, &'a General);

impl Host for Stopped<'_> {
    fn register(&mut self, number: u16) -> Option<u64> {
        Some(self.0.word(self.1, number.into()))
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        buffer.copy_from_slice(&self.0.read(address, buffer.len() as u64));
        true
    }

    fn variable(&mut self, _: u16) -> Option<i64> {
        unreachable!()
    }

    fn set_variable(&mut self, _: u16, _: i64) {
        unreachable!()
    }

    fn collect_memory(&mut self, _: u64, _: u64) -> bool {
        unreachable!()
    }

    fn collect_variable(&mut self, _: u16) {
        unreachable!()
    }

    fn print(&mut self, _: &[u8]) {
        unreachable!()
    }
}

/// Runs a compiled condition at full speed, and checks that it keeps every register.
fn holds(machine: &Machine, seed: u64, code: &[u8]) -> bool {
    let mut expected = machine.reset(seed);
    let (_, nop) = cpu::INSTRUCTIONS[0];
    let detour = machine.install(nop, &[Program::verify(code).unwrap()]);
    let next = machine.site + nop.len() as u64;
    machine.write(next, breakpoint::TRAP);
    machine.go_to(machine.far);
    assert_eq!(machine.run().signal, libc::SIGTRAP);
    machine.go_to(machine.general().pc() - breakpoint::PC_ADVANCE);
    let (registers, position) = machine.unwind(&detour);
    if position.is_none() {
        expected.set_pc(next);
    }
    assert_eq!(machine.visible(&registers), machine.visible(&expected));
    position == Some(Position::ConditionHeld)
}

/// `below` more values on the stack move the expression into other machine registers.
fn assert_agreement(machine: &Machine, expression: &Expression, below: usize, seed: u64) {
    let mut code = [0x22, 0].repeat(below);
    expression.emit(&mut code, machine.data);
    let with = |tail: &[u8]| [&code, tail, &[END]].concat();
    let registers = machine.reset(seed);
    match Program::verify(&with(&[])).unwrap().run(&mut Stopped(machine, &registers)) {
        Ok(value) => {
            // A detour tells only whether a value is zero, so compare the whole of it in there.
            let value = value.unwrap();
            let differs = [&[0x25][..], &value.to_be_bytes(), &[0x11]].concat();
            assert!(!holds(machine, seed, &with(&differs)), "the value is not {value:#x}");
            assert_eq!(holds(machine, seed, &with(&[])), value != 0);
        }
        Err(error) => {
            assert_eq!(error, RunError::DivideByZero);
            assert!(holds(machine, seed, &with(&[0x2a, 0])));
        }
    }
}

#[test]
fn compiled_and_interpreted_bytecode_agree() {
    let machine = Machine::new();
    let config = Config {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let cases = (expressions(machine.layout.pc_number() as u16), 0..12_usize, 0..100_u64);
    let result = TestRunner::new(config).run(&cases, |(expression, below, seed)| {
        let mut code = Vec::new();
        expression.emit(&mut code, 0);
        code.push(END);
        let program = Program::verify(&code).unwrap();
        let deepest = program.steps().iter().filter_map(|step| step.depth).max().unwrap();
        prop_assume!(deepest < 12);
        assert_agreement(&machine, &expression, below.min(11 - deepest), seed);
        Ok(())
    });
    result.unwrap();
}

#[test]
fn division_and_shifts_agree_at_their_edges() {
    let machine = Machine::new();
    for opcode in 0x05..=0x0b {
        for (a, b) in [(i64::MIN, -1), (7, -1), (-7, 2), (1, 0), (-2, 63), (-2, 64), (5, 1 << 32)] {
            let operands = [a, b].map(|value| Expression::Constant(value as u64)).to_vec();
            assert_agreement(&machine, &Expression::Apply(operands, vec![opcode]), 0, 1);
        }
    }
}

#[test]
fn a_condition_with_no_value_traps_and_an_early_end_does_not_run_on() {
    let machine = Machine::new();
    assert!(holds(&machine, 1, &[END]));
    assert!(!holds(&machine, 1, &[0x22, 0, 0x20, 0, 8, 0x22, 0, END, 0x22, 1, END]));
}

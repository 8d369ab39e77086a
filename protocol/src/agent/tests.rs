use proptest::prelude::*;

use super::*;

const MEMORY: u64 = 0x1000;

/// One readable page, registers that hold ten times their number, and variable 1.
struct Fake {
    page: Vec<u8>,
    variable: i64,
    log: Vec<String>,
}

impl Fake {
    fn new() -> Self {
        let mut page = b"hello\0\xfe\xff\x01\x02\x03\x04\x05\x06".to_vec();
        page.resize(4096, b'z');
        Self { page, variable: 5, log: Vec::new() }
    }
}

impl Host for Fake {
    fn register(&mut self, number: u16) -> Option<u64> {
        (number < 8).then(|| u64::from(number) * 10)
    }

    fn read(&mut self, address: u64, buffer: &mut [u8]) -> bool {
        let from = self.page.get(address.wrapping_sub(MEMORY) as usize..);
        from.and_then(|from| from.get(..buffer.len())).map(|b| buffer.copy_from_slice(b)).is_some()
    }

    fn variable(&mut self, id: u16) -> Option<i64> {
        (id == 1).then_some(self.variable)
    }

    fn set_variable(&mut self, _id: u16, value: i64) {
        self.variable = value;
    }

    fn collect_memory(&mut self, address: u64, length: u64) -> bool {
        self.log.push(format!("{address:x}+{length}"));
        address >= MEMORY
    }

    fn collect_variable(&mut self, id: u16) {
        self.log.push(format!("${id}"));
    }

    fn print(&mut self, text: &[u8]) {
        self.log.push(String::from_utf8_lossy(text).into_owned());
    }
}

fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

fn constant(value: i64) -> Vec<u8> {
    [&[0x25], &value.to_be_bytes()[..]].concat()
}

fn run(code: &[u8]) -> (Result<Option<u64>, RunError>, Vec<String>) {
    let mut host = Fake::new();
    (Program::verify(code).unwrap().run(&mut host), host.log)
}

fn printf_code(format: &str, arguments: &[i64]) -> Vec<u8> {
    let mut code: Vec<u8> = arguments.iter().rev().flat_map(|&value| constant(value)).collect();
    code.extend([0x22, 0, 0x22, 0, 0x34, arguments.len() as u8]);
    code.extend((format.len() as u16 + 1).to_be_bytes());
    code.extend(format.bytes().chain([0, 0x27]));
    code
}

#[test]
fn binary_operations_compute_as_64_bit_c_does() {
    #[rustfmt::skip]
    let cases = [
        (0x02, i64::MAX, 1, i64::MIN), (0x03, 3, 5, -2), (0x04, -3, 5, -15),
        (0x05, -7, 2, -3), (0x05, i64::MIN, -1, i64::MIN), (0x06, -2, 2, i64::MAX),
        (0x07, -7, 2, -1), (0x07, i64::MIN, -1, 0), (0x08, -1, 10, 5),
        (0x09, 1, 63, i64::MIN), (0x09, 1, 64, 0), (0x09, 1, 1 << 32, 0),
        (0x0a, -8, 1, -4), (0x0a, -8, 200, -1), (0x0b, -1, 63, 1), (0x0b, -1, 64, 0),
        (0x0f, 6, 3, 2), (0x10, 6, 3, 7), (0x11, 6, 3, 5),
        (0x13, 4, 4, 1), (0x13, 4, 5, 0), (0x14, -1, 0, 1), (0x15, -1, 0, 0),
    ];
    for (opcode, a, b, expected) in cases {
        let code = [constant(a), constant(b), vec![opcode, 0x27]].concat();
        assert_eq!(run(&code).0, Ok(Some(expected as u64)), "{a} {opcode:#x} {b}");
    }
}

#[test]
fn programs_leave_the_expected_value() {
    for (code, expected) in [
        ("22ff 27", 255_i64),
        ("22ff 1608 27", -1),
        ("22ff 16ff 27", 255),
        ("23abcd 2a08 27", 0xcd),
        ("2401020304 2a00 27", 0),
        ("2200 0e 27", 1),
        ("2200 12 27", -1),
        ("260003 27", 30),
        ("231006 17 27", 0xfe),
        ("231006 18 1610 27", -2),
        ("231008 19 27", 0x0403_0201),
        ("231006 1a 27", 0x0605_0403_0201_fffe),
        ("2201 2202 2b 03 27", 1),
        ("2203 28 04 27", 9),
        ("2201 2202 2203 3202 27", 1),
        ("2201 2202 2203 33 27", 2),
        ("2201 2202 2203 33 29 29 27", 3),
        ("2201 200008 2207 27 2209 27", 9),
        ("2200 200008 2207 27 2209 27", 7),
        ("2205 2201 03 28 200002 27", 0),
        ("2c0001 2201 02 2d0001 29 2c0001 27", 6),
    ] {
        assert_eq!(run(&hex(code)).0, Ok(Some(expected as u64)), "{code}");
    }
    assert_eq!(run(&[0x27]).0, Ok(None));
}

#[test]
fn a_run_that_cannot_go_on_says_why() {
    for (code, expected) in [
        ("2201 2200 05 27", RunError::DivideByZero),
        ("2201 2200 06 27", RunError::DivideByZero),
        ("2201 2200 07 27", RunError::DivideByZero),
        ("2201 2200 08 27", RunError::DivideByZero),
        ("231ffd 19 27", RunError::Memory(0x1ffd)),
        ("260008 27", RunError::Register(8)),
        ("2c0002 27", RunError::Variable(2)),
        ("2210 0d04 27", RunError::Collect(0x10)),
        ("210000", RunError::TooManySteps),
    ] {
        assert_eq!(run(&hex(code)).0, Err(expected), "{code}");
    }
    assert_eq!(run(&printf_code("%s", &[0x1ff0])).0, Err(RunError::Memory(0x2000)));
}

#[test]
fn unsound_programs_are_refused() {
    use VerifyError::*;
    for (code, expected) in [
        ("", Truncated),
        ("2201", Truncated),
        ("2401", Truncated),
        ("31", UnknownOpcode(0x31)),
        ("2200 1c 27", FloatingPoint),
        ("2200 1600 27", NoSignBit),
        ("2200 210001", BadJump(1)),
        ("210003", BadJump(3)),
        ("2200 02 27", StackUnderflow),
        ("2200 3201 27", StackUnderflow),
        ("2200 200006 27 29 27", StackUnderflow),
        ("2200 210000", UnevenStack),
    ] {
        assert_eq!(Program::verify(&hex(code)), Err(expected), "{code}");
    }
    let pushes = |count| Program::verify(&hex(&("2200".repeat(count) + "27")));
    assert_eq!(pushes(MAX_STACK).unwrap().run(&mut Fake::new()), Ok(Some(0)));
    assert_eq!(pushes(MAX_STACK + 1), Err(StackOverflow));
    assert_eq!(Program::verify(&vec![0x27; MAX_CODE + 1]), Err(TooLong));
}

#[test]
fn tracing_collects_memory_strings_and_variables() {
    for (code, expected) in [
        ("231000 2204 0c 27", &["1000+4"][..]),
        ("231000 0d02 300100 27", &["1000+2", "1000+256"]),
        ("2e0001 27", &["$1"]),
        ("231000 2240 2f 27", &["1000+6"]),
        ("231000 2203 2f 27", &["1000+3"]),
        ("231ffe 2240 2f 27", &["1ffe+2"]),
        ("2200 2240 2f 27", &[]),
    ] {
        let (result, log) = run(&hex(code));
        assert!(result.is_ok(), "{code}");
        assert_eq!(log, expected, "{code}");
    }
}

#[test]
fn printf_formats_as_c_does() {
    let text = MEMORY as i64;
    for (format, arguments, expected) in [
        (r#"a\tb\n\\\"\101\x42%%"#, &[][..], "a\tb\n\\\"AB%"),
        ("%d %i %u", &[-1, 1 << 32 | 7, -1], "-1 7 4294967295"),
        (
            "%ld %llu %zx",
            &[i64::MIN, -1, -1],
            "-9223372036854775808 18446744073709551615 ffffffffffffffff",
        ),
        ("%hhd %hu", &[0x1ff, -1], "-1 65535"),
        ("[%5d][%-5d][%05d][%+d][% d]", &[42, 42, -42, 42, 42], "[   42][42   ][-0042][+42][ 42]"),
        ("[%.3d][%06.3d][%.0d]", &[7, 7, 0], "[007][   007][]"),
        ("%#x %#X %#x %#o %#o %#06x", &[255, 255, 0, 8, 0, 1], "0xff 0XFF 0 010 0 0x0001"),
        ("%c%3c", &[65, 66], "A  B"),
        ("[%s][%7s][%-7.2s][%s]", &[text, text, text, 0], "[hello][  hello][he     ][(null)]"),
        ("%.2s", &[0x1ffe], "zz"),
        ("%p %p", &[1 << 40, 0], "0x10000000000 (nil)"),
    ] {
        assert_eq!(run(&printf_code(format, arguments)), (Ok(None), vec![expected.to_owned()]));
    }
}

#[test]
fn unsafe_or_unknown_formats_are_refused() {
    for format in ["%n", "%f", "%ls", "%*d", "%", "%5000d", "%.99999999999d", "%d%d", "", r"%d\q"] {
        let result = Program::verify(&printf_code(format, &[1]));
        assert!(matches!(result, Err(VerifyError::Format(_))), "{format}: {result:?}");
    }
}

#[test]
fn a_printing_loop_is_bounded_by_its_output() {
    let mut code = printf_code("%4096d", &[1]);
    code.splice(code.len() - 1.., [0x21, 0, 0]);
    let (result, log) = run(&code);
    assert_eq!(result, Err(RunError::TooManySteps));
    assert!(log.concat().len() <= MAX_STEPS);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, ..crate::seeded() })]

    #[test]
    fn whatever_verifies_runs_without_a_panic(body in prop::collection::vec(0..0x36_u8, 0..8)) {
        let code = [hex("2200 22ff 231000 2240"), body, vec![0x27]].concat();
        if let Ok(program) = Program::verify(&code) {
            prop_assert_eq!(program.code(), &code[..]);
            prop_assert_eq!(program.run(&mut Fake::new()), program.run(&mut Fake::new()));
        }
    }

    #[test]
    fn any_format_is_printed_once_or_refused(format in r"[-%%%#0-9.\\lhxdscp]{0,8}", value: i64) {
        let code = printf_code(&format, &[value]);
        if Program::verify(&code).is_ok() {
            let (result, log) = run(&code);
            prop_assert_eq!(log.len(), usize::from(result.is_ok()));
        }
    }
}

#[test]
fn float_arithmetic_gives_up_where_builds_of_gdb_disagree() {
    let apply = |float: Float, a: f64, b: f64| float.apply(a.to_bits(), b.to_bits());
    assert_eq!(apply(Float::Add, 0.1, 0.2), Some((0.1_f64 + 0.2).to_bits()));
    assert_eq!(apply(Float::Narrow, 0.1, 0.0), Some(f64::from(0.1_f32).to_bits()));
    assert_eq!(apply(Float::ToSigned, -2.9, 0.0), Some(-2_i64 as u64));
    assert_eq!(apply(Float::ToSigned, f64::NAN, 0.0), None);
    assert_eq!(apply(Float::ToSigned, 1e19, 0.0), None);
    assert_eq!(apply(Float::Multiply, 1e-300, 1e-10), None);
    assert_eq!(apply(Float::Narrow, 1e-40, 0.0), None);
}

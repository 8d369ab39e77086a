"""Registers, checked against what the program itself loads and stores."""

import re

import pytest

pytestmark = pytest.mark.registers

# A register, the CPU feature that it needs, and its size. SVE sizes are for the length chosen.
X86_64 = [
    ("r13", "fpu", 8),
    ("xmm9", "sse2", 16),
    ("ymm9", "avx", 32),
    ("zmm9", "avx512f", 64),
    ("zmm29", "avx512f", 64),
    ("k3", "avx512bw", 8),
]
AARCH64 = [("x13", "fp", 8), ("v29", "asimd", 16), ("z29", "sve", 64), ("p3", "sve", 8)]
I386 = [
    ("edi", "fpu", 4),
    ("xmm5", "sse2", 16),
    ("ymm5", "avx", 32),
    ("zmm5", "avx512f", 64),
    ("k3", "avx512bw", 8),
]
ARM = [("r9", "fp", 4)]
REGISTERS = {"x86_64": X86_64, "aarch64": AARCH64, "i386": I386, "arm": ARM}
BYTES_OF = {"xmm": ".v16_int8", "ymm": ".v32_int8", "zmm": ".v64_int8", "v": ".b.u", "z": ".b.u"}


def has(target, feature):
    return feature in target.run("cat /proc/cpuinfo").split()


def run_to_trap(gdb, target):
    gdb("continue", "SIGTRAP")
    # gdb 13 steps over a program's own `brk` only where it has a breakpoint itself.
    if target.abi.machine == "aarch64":
        gdb(f"set $pc = (long) $pc + {2 if target.abi.name == 'thumb' else 4}")


def exchange(gdb, register, size):
    """Checks that gdb sees what the program loaded, and the program what gdb then writes."""
    view = "$" + register + BYTES_OF.get(register.rstrip("0123456789"), "")
    loaded = bytes(range(1, size + 1))
    shown = gdb.value(f"/x {view}")
    if shown.startswith("{"):
        assert bytes(int(byte, 16) for byte in re.findall(r"0x\w+", shown)) == loaded
        gdb(f"set var {view}[{size - 1}] = 0x7e")
    else:
        assert int(shown, 16).to_bytes(size, "little") == loaded
        gdb(f"set var {view} = 0x7e{loaded[-2::-1].hex()}")
    gdb.run_to_exit()
    assert gdb.stub.expect(r"holds (\w*)\.")[1] == loaded[:-1].hex() + "7e"


@pytest.mark.every_abi
@pytest.mark.parametrize("write_packet", ["P", "G"])
@pytest.mark.parametrize(
    ("register", "feature", "size"),
    [
        pytest.param(*row, marks=pytest.mark.only(arch))
        for arch, rows in REGISTERS.items()
        for row in rows
    ],
)
def test_a_register_is_read_and_written_if_the_cpu_has_it(
    debug, target, register, feature, size, write_packet
):
    settings = ["remote set-register-packet off"] if write_packet == "G" else []
    gdb = debug("registers", register, settings=settings)
    if has(target, feature):
        run_to_trap(gdb, target)
        exchange(gdb, register, size)
    else:
        assert gdb.value(f"${register}") == "void"


@pytest.mark.every_abi
@pytest.mark.only("x86")
def test_the_x87_stack_is_read_and_written(debug, target):
    gdb = debug("registers", "st0")
    run_to_trap(gdb, target)
    assert gdb.number("$st0") == 0x0807060504030201
    gdb("info float", r"=>R7: Valid.*R6: Empty")
    gdb("set $st0 = 258")
    gdb.run_to_exit()
    gdb.stub.expect("holds 0201000000000000")


@pytest.mark.every_abi
@pytest.mark.only("arm")
def test_a_vfp_register_is_read_and_written(debug, target):
    gdb = debug("registers", "d29")
    run_to_trap(gdb, target)
    gdb("info registers d29", "raw 0x0807060504030201")
    gdb("set $d29 = 2")
    gdb.run_to_exit()
    gdb.stub.expect("holds 0000000000000040")


@pytest.mark.only("x86_64")
def test_orig_rax_names_the_system_call_and_pkru_is_there_with_the_feature(debug, target):
    gdb = debug("hello")
    assert gdb.number("$orig_rax") == -1
    assert (gdb.value("$pkru") != "void") == has(target, "ospke")
    gdb("catch syscall exit_group")
    gdb("continue")
    assert gdb.number("$orig_rax") == 231


@pytest.mark.only("64-bit")
def test_the_thread_pointer_is_each_threads_own(debug, target):
    register = "$fs_base" if target.arch == "x86_64" else "$tpidr"
    gdb = debug("tls", to="values_set")
    distances = set()
    for thread in (1, 2):
        gdb(f"thread {thread}")
        distances.add((gdb.number(register), gdb.number("&own") - gdb.number(register)))
    [(first, distance), (second, same_distance)] = distances
    assert first != second and distance == same_distance


@pytest.mark.only("aarch64")
def test_a_backtrace_crosses_signed_return_addresses(debug, build, target):
    gdb = debug(build("hello", "-mbranch-protection=pac-ret+leaf"), to="add")
    assert (gdb.value("$pauth_cmask") != "void") == has(target, "paca")
    gdb("backtrace", r"#1 .* sum_to .*#2 .* main ")
    gdb("finish", "Value returned")

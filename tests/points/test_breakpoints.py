"""Breakpoints, stepping and calls into the program."""

import pytest

from harness.programs import line_of
from harness.target import wait_until


@pytest.mark.every_abi
def test_break_step_and_backtrace(debug):
    gdb = debug("hello")
    gdb("break add", "Breakpoint 2 at")
    gdb("continue", r"add \(a=0, b=0\)")
    gdb("continue", r"add \(a=0, b=1\)")
    gdb("backtrace", r"#0 +add .*#1 .* sum_to \(limit=5\).*#2 .* main ")
    gdb("next", "return sum")
    gdb("finish", r"Value returned is \$\d+ = 1")
    gdb("delete")
    gdb.run_to_exit()
    gdb.stub.expect("sum 10")


@pytest.mark.parametrize(
    "flags",
    [["-static"], ["-no-pie"], pytest.param(["-static-pie"], marks=pytest.mark.only("not-arm"))],
    ids=" ".join,
)
def test_a_program_of_any_linkage_is_debugged(debug, build, flags):
    gdb = debug(build("hello", *flags), "3", to="add")
    gdb("backtrace", "sum_to.*main")
    gdb.run_to_exit(3)


def test_a_hardware_breakpoint_stops_each_time(debug):
    gdb = debug("hello")
    gdb("hbreak add", "Hardware assisted breakpoint")
    for i in range(5):
        gdb("continue", rf"add \(a=\d+, b={i}\)")
    gdb.run_to_exit()


@pytest.mark.every_abi
def test_a_breakpoint_in_code_that_cannot_be_written_takes_a_debug_register(debug):
    gdb = debug("habits", "jit", to="prepared")
    gdb("break *generated")
    gdb("continue", "Breakpoint 2, ")
    gdb("monitor info breakpoints", "debug register.*cannot be written")
    gdb("continue", "Breakpoint 2, ")
    gdb.run_to_exit()


def test_breakpoints_on_neighbouring_instructions_are_each_hit(debug):
    gdb = debug("hello", to="add")
    addresses = [line.split(":")[0].split()[-2] for line in gdb("x/3i $pc").splitlines()]
    for address in addresses[1:]:
        gdb(f"break *{address}")
    for address in addresses[1:]:
        gdb("continue", "Breakpoint")
        assert gdb.number("$pc") == int(address, 16)


def test_memory_reads_do_not_show_breakpoints(debug):
    gdb = debug("hello", settings=["breakpoint always-inserted on"])
    request = f"m{gdb.number('&add'):x},20"
    original = gdb.packet(request)
    gdb("break add")
    assert gdb.packet(request) == original
    gdb("continue", "Breakpoint 2, add")


def test_a_breakpoint_at_an_unmapped_address_is_refused(debug):
    gdb = debug("hello")
    gdb("break *8")
    gdb("continue", "Cannot insert breakpoint 2")
    gdb("delete")
    gdb.run_to_exit()


def test_a_long_line_is_stepped_in_one_request(debug):
    gdb = debug("loop", to=line_of("loop.c", "one long line"))
    gdb("set debug remote 1")
    packets = gdb("next", r"done\(\);")
    assert "vCont;r" in packets
    assert packets.count("$vCont;") < 10


@pytest.mark.every_abi
def test_a_catchpoint_sees_a_system_call_enter_and_return(debug):
    gdb = debug("hello")
    gdb("catch syscall write")
    gdb("continue", r"call to syscall write")
    gdb("continue", r"returned from syscall write")
    gdb.stub.expect("sum 10")
    gdb.run_to_exit()


@pytest.mark.registers
def test_functions_are_called_with_every_kind_of_argument(debug):
    gdb = debug("calls")
    assert gdb.value("scale(1.5, 3)") == "4.5"
    assert gdb.value("nine(1, 2, 3, 4, 5, 6, 7, 8, 9)") == "936"
    assert gdb.value("triple(4)") == "{a = 4, b = 5, c = 6}"
    gdb.run_to_exit()


def test_a_call_that_crashes_is_unwound(debug):
    gdb = debug("calls")
    gdb("print crash()", "SIGSEGV")
    gdb("backtrace", "<function called from gdb>")
    gdb("frame 0")
    gdb("return 0")
    gdb("signal 0", "exited normally")


def test_a_call_leaves_an_interrupted_system_call_to_restart(debug, target):
    gdb = debug("calls", "read")
    gdb.send("continue")
    gdb.stub.expect("ready")
    wait_until(lambda: "sleeping" in target.status(gdb.stub.program_pid, "State"), "it reads")
    gdb.interrupt()
    assert gdb.value("scale(2, 2)") == "4"
    gdb.stub.process.write("x")
    gdb.run_to_exit()
    gdb.stub.expect("read gave 1")


def test_an_exception_is_caught_in_a_library(debug):
    gdb = debug("calls")
    gdb("catch throw")
    gdb("continue", "exception thrown")
    gdb("backtrace", "__cxa_throw.*main")

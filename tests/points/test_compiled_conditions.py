"""Conditions that run inside the program, which must not be able to tell."""

import re

import pytest

from harness.programs import line_of
from harness.target import wait_until

pytestmark = pytest.mark.only("64-bit")

# Otherwise gdb removes its breakpoints at each stop, and the stub has none to describe.
INSERTED = ["breakpoint always-inserted on"]


def mechanisms(gdb):
    return gdb("monitor info breakpoints")


def test_a_hot_condition_is_compiled_and_still_stops_when_true(debug):
    gdb = debug("spin", settings=INSERTED)
    code = gdb("x/12i hot")
    gdb("break hot if i == 900")
    gdb("continue", r"hot \(i=900\)")
    assert "compiled condition" in mechanisms(gdb)
    assert re.sub(r"=>|\s", "", gdb("x/12i hot")) == re.sub(r"\s", "", code)
    gdb("backtrace", r"#1 .* in run .*#2 .* in main")
    gdb("delete")
    gdb.run_to_exit()
    gdb.stub.expect("total 1499500 with 0 pages of ours")


def test_the_setting_keeps_the_trap(debug):
    gdb = debug("spin", settings=INSERTED)
    gdb("monitor set compiled-conditions off")
    gdb("break hot if i == 900")
    gdb("continue", r"hot \(i=900\)")
    assert re.search("trap.*compiled-conditions is off", mechanisms(gdb))


def test_a_fault_in_a_compiled_condition_is_a_stop_at_the_breakpoint(debug):
    gdb = debug("spin", "fault")
    gdb("break hot if *pointer < 0")
    gdb("continue", r"Cannot access memory at address 0x0.*hot \(i=-1\)")
    gdb("delete")
    gdb.run_to_exit()


def test_a_seccomp_filter_is_never_put_to_the_test(debug):
    gdb = debug("spin", "seccomp", to="run", settings=INSERTED)
    gdb("break hot if i == 900")
    gdb("continue", r"hot \(i=900\)")
    assert "compiled condition" in mechanisms(gdb)
    gdb.run_to_exit()
    gdb.stub.expect("with 0 pages of ours")


def test_a_child_that_is_let_go_keeps_nothing(debug):
    gdb = debug("spin", "fork")
    gdb("break hot if i < 0")
    gdb.run_to_exit()
    gdb.stub.expect("child has 0 pages of ours")
    gdb.stub.expect("with 1 pages of ours")


def test_an_interrupt_never_shows_the_stubs_code_and_detach_removes_it(debug):
    gdb = debug("spin", "forever")
    gdb("monitor set compile-threshold 0")
    gdb("break hot if i < 0")
    # From here on the program calls no library, so each stop must be on one of its own lines.
    gdb.run_to(line_of("spin.c", "while (!stop)"))

    def interrupts_compiled_code():
        gdb("continue &")
        gdb("interrupt")
        gdb.expect(r"received signal SIGINT[\s\S]*\d+\t")
        gdb("backtrace", "in main|#0  main")
        return "compiled condition" in mechanisms(gdb)

    # On a busy machine an interrupt can come before the jump is back in place.
    for _ in range(10):
        wait_until(interrupts_compiled_code, "the condition is compiled")
    gdb("set var stop = 1")
    gdb("detach")
    gdb.stub.expect("with 0 pages of ours")


def test_a_library_may_be_unloaded_and_loaded_again(debug, build):
    plugin = build("plugin", "-shared", "-fPIC", "-O2")
    gdb = debug("spin", "library", plugin, settings=["breakpoint pending on"])
    gdb("break plugin_hot if i == 900")
    gdb("continue", r"plugin_hot \(i=900\)")
    gdb("continue", r"plugin_hot \(i=900\)")
    gdb.run_to_exit()
    gdb.stub.expect("with 0 pages of ours")


def test_a_breakpoint_on_the_next_instruction_does_not_break_the_jump(debug):
    gdb = debug("spin", settings=INSERTED)
    gdb("break hot if i == 500 || i == 900")
    gdb("continue", r"hot \(i=500\)")
    following = re.findall(r"0x[0-9a-f]+(?= <hot)", gdb("x/2i $pc"))[1]
    gdb(f"break *{following} if i == 700")
    gdb("continue", r"hot \(i=700\)")
    gdb("continue", r"hot \(i=900\)")
    gdb.run_to_exit()
    gdb.stub.expect("total 1499500")


def test_a_tracepoint_condition_is_compiled_too(debug):
    gdb = debug("spin")
    gdb("trace hot if i % 250 == 249")
    gdb("tstart")
    gdb.run_to("done")
    gdb("tstatus", "Collected 4 trace frames")
    gdb("info tracepoints", "already hit 4 times")


@pytest.mark.client("gdb")
def test_a_false_condition_on_any_instruction_changes_nothing(debug, build, target):
    program = build("gauntlet", "-O2")
    microseconds = "20000" if target.is_vm else "300"
    undisturbed = target.run(f"{program} {microseconds}").strip()
    gdb = debug(program, microseconds, to="between_laps", settings=INSERTED)
    listing = gdb("disassemble leaf") + gdb("disassemble mix")
    addresses = re.findall(r"(0x[0-9a-f]+) <\+\d+>:", listing)
    gdb(f"set var laps_left = {len(addresses)}")
    gdb("break between_laps")
    compiled = 0
    for address in addresses:
        gdb(f"break *{address} if never == 1")
        gdb("continue", "between_laps")
        compiled += "compiled condition" in mechanisms(gdb)
        gdb("delete $bpnum")
    gdb("delete")
    gdb.run_to_exit()
    gdb.stub.expect(undisturbed)
    assert compiled > len(addresses) / 2

"""Conditions are compiled in hard surroundings, and the program is none the worse."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness.programs import SOURCES
from harness.target import wait_until

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.client("gdb")]

QUIET = "handle SIGALRM SIGURG nostop noprint pass"


@pytest.mark.parametrize("pointer", ["null", "unmapped"])
@pytest.mark.parametrize("action", ["handle", "ignore", "default"])
def test_a_bad_read_leaves_the_signals_action_and_mask(debug, action, pointer):
    gdb = debug("hostile", "read", action, pointer)
    gdb("break peek if *pointer == 7")
    gdb("continue", r"Cannot access memory.*turn=-1\)")
    gdb("monitor info breakpoints", r"peek.* 3\d hits trapped")
    gdb.run_to_exit()


def test_a_filter_that_forbids_every_call_leaves_room_for_code_and_counts(debug, script):
    gdb = debug("hostile", "confined")
    gdb(f"source {script}")
    end = re.search(r"(\w+) +\w+ +\w+ +r-xp .*hostile", gdb("info proc mappings"))[1]
    slack = f"x/512gx {end} - 4096"
    before = gdb(slack)
    gdb("break peek if *pointer == 1")
    gdb("ignore $bpnum 2500")
    gdb("continue", r"turn=2500\)")
    gdb("monitor info breakpoints", r"peek.* \d\d hits trapped")
    assert gdb(slack) != before
    gdb("delete")
    gdb.run_to("done")
    assert gdb(slack) == before
    gdb.run_to_exit()


@pytest.mark.parametrize("label", ["arming", "inside"])
def test_a_restartable_sequence_keeps_its_trap_and_still_gets_done(debug, label):
    gdb = debug("hostile", "sequence")
    gdb(f"break *{label} if good == 0")
    gdb.run_to("done")
    gdb("monitor info breakpoints", "cannot be compiled: .*restartable sequence")
    gdb.run_to_exit()


@pytest.mark.only("x86_64")
@pytest.mark.parametrize("label", ["covered", "hopping", "joined"])
def test_a_short_instruction_gets_a_jump_that_threads_and_steps_survive(debug, build, label):
    gdb = debug(build("cramped", "-no-pie"))
    gdb(QUIET)
    code = gdb(f"x/24bx {label}")
    gdb(f"break *{label} if never")
    gdb("break lap")
    for _ in range(5):
        gdb("continue", "lap")
        assert gdb(f"x/24bx {label}") == code
    if label != "joined":
        gdb("monitor info breakpoints", "compiled condition")
    gdb("set scheduler-locking step")
    gdb("stepi 80")
    gdb("set var never = 1")
    gdb("continue", rf"Breakpoint 2, .* in {label}")
    gdb("delete")
    gdb("set var stop = 1")
    gdb.run_to_exit()


@pytest.mark.only("x86_64")
@pytest.mark.parametrize("label", ["covered", "hopping"])
def test_such_a_jump_is_undone_if_the_stub_is_killed(target, build, ferrule, new_gdb, label):
    program = build("cramped", "-no-pie")
    # A heap at a random address could take the few pages that such a jump reaches.
    process = target.spawn("setarch", "-R", program)
    process.expect("ready")
    gdb = new_gdb(
        program,
        ferrule("--attach", target.comm, str(process.pid)),
        settings=["non-stop on", "breakpoint always-inserted on"],
    )
    gdb(QUIET)
    gdb(f"break *{label} if never")
    gdb("continue -a &")
    wait_until(lambda: "compiled condition" in gdb("monitor info breakpoints"), "a jump")
    address = gdb.number("&stop")
    code = bytes(gdb.number(f"((unsigned char *) {label})[{index}]") for index in range(6))
    start = gdb.number(f"&{label}")
    gdb.stub.signal(signal.SIGKILL)
    with open(f"/proc/{process.pid}/mem", "r+b", buffering=0) as memory:
        wait_until(lambda: os.pread(memory.fileno(), len(code), start) == code, "the rescue")
        os.pwrite(memory.fileno(), b"\1", address)
    process.expect("all right")


def test_a_condition_runs_on_goroutines_stacks(debug, target, scratch):
    program = scratch / "goroutines"
    env = {
        **os.environ,
        "GOARCH": "arm64" if target.arch == "aarch64" else "amd64",
        "GOCACHE": str(Path.home() / ".cache/ferrule/go"),
    }
    subprocess.run(["go", "build", "-o", program, SOURCES / "goroutines.go"], env=env, check=True)
    gdb = debug(program, to=None, settings=["language c"])
    gdb(QUIET)
    gdb("break *'main.leaf' if 'main.never' == 1")
    gdb.run_to("*'main.done'")
    gdb("monitor info breakpoints", r"compiled condition; \d{2,3} hits trapped")
    gdb.run_to_exit()
    gdb.stub.expect("total 402000")

"""The bridge's ways to a stub, and what happens when one fails."""

import os
import re
import signal
import sys
from pathlib import Path

import pytest

from harness.noise import Static
from harness.programs import line_of
from harness.target import wait_until

pytestmark = pytest.mark.client("gdb")
SEEDS = range(int(os.environ.get("FERRULE_NOISE_SEEDS", "1")))
JOURNAL = bytes(i // 7 % 251 for i in range(96 << 10))


def finish_hello(gdb):
    gdb.run_to("add")
    gdb("backtrace", r"#0 +add .*#1 .* sum_to \(limit=5\).*#2 .* main ")
    return gdb.run_to_exit()


def is_traced(target, pid):
    return target.status(pid, "TracerPid") != "0"


@pytest.mark.client("gdb", "gdb18")
@pytest.mark.only("host")
def test_a_command_is_a_link_and_its_errors_reach_the_user(connect, build, target):
    gdb = connect(build("hello"), "--", target.ferrule, "-", build("hello"))
    finish_hello(gdb)
    gdb.transcript.find("sum 10")


# bash becomes the command that gdb gives it. dash waits for it, with the same descriptors.
@pytest.mark.client("gdb", "gdb18")
@pytest.mark.only("host")
@pytest.mark.parametrize("shell", ["/bin/bash", "/bin/dash"])
def test_gdb_is_not_left_polling_the_bridges_standard_error(distant, target, monkeypatch, shell):
    monkeypatch.setenv("SHELL", shell)
    gdb = distant("hello")
    opened = set(target.run(f"readlink /proc/{gdb.pid}/fd/*").split())
    assert len([name for name in opened if name.startswith("socket:")]) == 1, opened


@pytest.mark.only("host")
def test_a_listening_bridge_serves_one_client_after_another(
    ferrule, workstation, new_gdb, build, scratch
):
    ferrule(f"unix:{scratch}/stub", build("hello")).expect("Listening")
    _, port = workstation.listen(f"unix:{scratch}/stub")
    first, second = new_gdb(build("hello")), new_gdb(build("hello"))
    first(f"target remote :{port}")
    first.run_to("sum_to")
    second(f"target remote :{port}", "busy with another client")
    first("disconnect")
    second(f"target remote :{port}", r"sum_to \(limit=5\)")
    finish_hello(second)


@pytest.mark.only("host", "root")
def test_a_listening_bridge_admits_only_its_own_user(ferrule, workstation, build, target):
    bridge, port = workstation.listen(ferrule(":0", build("hello")).address)
    target.spawn(build("as_user"), 65534, build("knock"), port)
    bridge.expect("Refused a connection")


@pytest.mark.only("host")
def test_a_stub_that_does_not_know_the_bridge_is_passed_through(new_gdb, workstation, build, key):
    gdbserver = Path(sys.prefix) / "bin/gdbserver"
    command = ["--", gdbserver, "-", build("hello")]
    gdb = new_gdb(build("hello"))
    gdb(f"target remote {workstation.pipe('--key', key, *command)}", "cannot use the key")
    gdb(f"target remote {workstation.pipe(*command)}", "does not know the bridge")
    gdb("x/s message", "a needle in a haystack")


@pytest.mark.only("host")
@pytest.mark.parametrize(
    ("args", "said"),
    [
        (["/dev/no-such-line"], "there is no such device"),
        (["--", "/no/such/command"], "Cannot run /no/such/command"),
        (["--", "true"], "closed the connection without answering"),
        (["--baud", 9600, ":1"], "only to a serial line"),
        (["-"], "add --listen"),
    ],
)
def test_a_bad_address_gets_one_line(workstation, args, said):
    bridge = workstation.run("connect", *args)
    assert bridge.finish()[0] == 1
    assert re.fullmatch(f"[^\n]*{said}[^\n]*\n", bridge.output.lstrip("+"))


def test_a_second_bridge_is_told_that_the_stub_is_taken(distant, new_gdb, workstation):
    gdb = distant("hello")
    new_gdb()(f"target remote {workstation.pipe(gdb.road.address)}", "busy with another client")
    finish_hello(gdb)


def test_the_same_gdb_carries_on_after_tcp_drops(distant):
    gdb = distant("hello", options=["--once"], settings=["remotetimeout 2"])
    gdb("break add")
    gdb("continue", "b=0")
    gdb.road.cut()
    gdb.expect("link to the stub is lost")
    gdb.stub.expect("Waiting 30s for it to return")
    gdb.send("continue")
    gdb.road.mend()
    gdb.result("the link is back.*b=1")
    gdb("delete")
    gdb.run_to_exit()
    assert gdb.stub.wait() == 0


@pytest.mark.parametrize(
    "options", [["--once", "--reconnect-time", 0.2], ["--detach-after", 0.2]], ids=["once", "after"]
)
def test_a_bridge_that_does_not_return_is_a_lost_link(
    server, ferrule, workstation, connect, build, target, options
):
    stub = ferrule(*options, "--multi", target.comm)
    road = workstation.road(stub.port)
    gdb = connect(build("server"), road.address, mode="extended-remote")
    gdb(f"attach {server.pid}")
    gdb("break tick")
    gdb("continue", "Breakpoint 1, tick")
    road.cut()
    stub.expect("Waiting 200ms for it to return")
    wait_until(lambda: not is_traced(target, server.pid), "the program has been let go")
    server.signal(signal.SIGUSR1)
    server.expect("finished")


@pytest.mark.parametrize("how", ["disconnect", "kill gdb"])
def test_a_bridge_that_leaves_is_not_waited_for(server, ferrule, connect, build, target, how):
    stub = ferrule("--once", "--reconnect-time", 3600, "--attach", target.comm, server.pid)
    gdb = connect(build("server"), stub.address)
    gdb("disconnect") if how == "disconnect" else gdb.signal(signal.SIGKILL)
    assert stub.wait() == 0
    assert not is_traced(target, server.pid)


def test_a_lost_bridge_gives_way_to_a_new_client_and_is_told_so(distant, new_gdb, build):
    gdb = distant("hello", options=["--reconnect-time", 3600])
    gdb.road.cut()
    gdb.stub.expect("link to the bridge is lost")
    other = new_gdb(build("hello"), gdb.stub)
    gdb.road.mend()
    gdb.expect("no longer has this conversation")
    finish_hello(other)


def test_bridges_and_gdbs_follow_one_another_on_a_line(cable, ferrule, connect, new_gdb, build):
    line, program = cable(), build("hello")
    ferrule(line.board_device, program).expect("Remote debugging using")
    plain = new_gdb(program)
    plain(f"target remote {line.host_device}")
    plain.run_to("main")
    plain.signal(signal.SIGKILL)
    plain.wait()
    bridged = connect(program, "--baud", 115200, line.host_device)
    bridged.run_to("sum_to")
    bridged("monitor info link", "bridge, on a serial line")
    bridged("disconnect")
    bridged(f"target remote {line.host_device}", r"sum_to \(limit=5\)")
    finish_hello(bridged)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_ends_well_over_a_line_that_is_damaged_and_cut(
    cable, ferrule, connect, build, scratch, key, seed
):
    static = Static(seed, 460_800, damage=0.002, console=0.0005)
    line, program = cable(static), build("ledger")
    keyed = ["--key", key] if seed % 2 else []
    stub = ferrule(*keyed, "--once", line.board_device, program)
    stub.expect("Remote debugging using")
    gdb = connect(program, *keyed, line.host_device, settings=["remotetimeout 2"])
    gdb(f"break {line_of('ledger.c', 'loop')}")
    for turn in range(6):
        static.is_cut = turn in (2, 4)
        # Carried out twice, either would show in the count.
        gdb.send("continue" if turn != 4 else "print advance(100)")
        if static.is_cut:
            gdb.expect("link to the stub is lost")
            static.is_cut = False
        # Console text may land wherever gdb stops in the middle of a line to ask something.
        gdb.result("Breakpoint 1, .*main" if turn != 4 else "= 103")
    gdb("print steps", r"\$\d+ = .*\b104$")
    gdb(f"dump binary memory {scratch}/journal journal journal+sizeof(journal)")
    assert (scratch / "journal").read_bytes() == JOURNAL
    assert gdb("thread apply all backtrace").count("depth=3") == 12
    gdb("delete")
    gdb.run_to_exit()
    stub.expect("made 120 steps")
    assert static.damaged > 10
    assert re.search(r"^(\(gdb-under-test\))?\[  4\d\d\.\d+\] ", gdb.output, re.MULTILINE)


def test_ctrl_c_gets_through_a_programs_chatter_on_a_slow_line(cable, ferrule, connect, build):
    line = cable(Static(0, 115_200))
    ferrule("--forward-output", line.board_device, build("chatty")).expect("Remote debugging")
    gdb = connect(build("chatty"), "--baud", 115200, line.host_device)
    gdb.send("continue")
    wait_until(lambda: len(gdb.output) > 20_000, "the program has talked for a while")
    gdb.interrupt()


@pytest.mark.only("host")
def test_a_long_transfer_shows_progress_and_outlasts_gdbs_timeout(cable, ferrule, connect, scratch):
    (scratch / "noise").write_bytes(data := os.urandom(66 << 10))
    line = cable(Static(0, 230_400))
    ferrule("--multi", line.board_device).expect("Remote debugging")
    gdb = connect(None, line.host_device, settings=["remotetimeout 1"], mode="extended-remote")
    gdb(f"remote put {scratch}/noise {scratch}/copy", "Successfully")
    assert re.search(r"(?s)writing a file \(\d+ kB in.*Successfully", gdb.output)
    assert (scratch / "copy").read_bytes() == data
    assert "Ignoring packet error" not in gdb.output

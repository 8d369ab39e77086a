"""An attached program outlives the stub and the client, however they end."""

import signal

import pytest

from harness.target import wait_until


@pytest.fixture
def victim(target, build):
    process = target.spawn(build("victim"))
    process.expect("ready")
    return process


@pytest.fixture
def attach(victim, build, ferrule, new_gdb):
    def start(*options):
        stub = ferrule(*options, "--attach", ":0", victim.pid)
        gdb = new_gdb(build("victim"), stub, settings=["breakpoint always-inserted on"])
        gdb("handle SIG35 nostop noprint")
        return gdb

    return start


def assert_intact(target, victim, odd_mappings="0"):
    wait_until(lambda: target.status(victim.pid, "TracerPid") in ("0", ""), "it is let go")
    victim.signal(signal.SIGUSR1)
    victim.expect(f"intact with {odd_mappings} odd")


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
@pytest.mark.parametrize(
    "point",
    [
        "break rare",
        "watch cell",
        pytest.param("watch table[0]@512", marks=pytest.mark.only("64-bit")),
    ],
)
def test_the_stub_is_killed_while_the_program_is_stopped(target, victim, attach, name, point):
    gdb = attach()
    gdb(point)
    gdb("continue", "Breakpoint 1|New value")
    if point == "break rare":
        gdb("set scheduler-locking on")
        gdb("stepi")
    gdb.stub.signal(signal.Signals[name])
    gdb.stub.wait()
    assert_intact(target, victim)


def test_a_second_gdb_finds_no_stale_breakpoints(target, victim, attach, new_gdb, build):
    first = attach()
    first("break rare")
    first("watch cell")
    first("continue", "rare")
    first.close()
    second = new_gdb(build("victim"), first.stub)
    second("handle SIG35 nostop noprint")
    second("break live_briefly")
    for _ in range(5):
        second("continue", r"Breakpoint 1, live_briefly")
    second("detach")
    assert_intact(target, victim)


def test_a_running_program_runs_on_without_a_client(server, ferrule, new_gdb, build):
    gdb = new_gdb(build("server"), ferrule("--attach", ":0", server.pid))
    gdb("break tick if worker < 0")
    gdb("continue &")
    gdb.close()
    gdb.stub.expect("Waiting for the next")
    server.signal(signal.SIGUSR1)
    server.expect("finished")


def test_a_program_that_was_stopped_stays_stopped(target, victim, attach):
    victim.signal(signal.SIGSTOP)
    wait_until(lambda: target.status(victim.pid, "State").startswith("T"), "it has stopped")
    stub = attach().stub
    stub.signal(signal.SIGTERM)
    stub.wait()
    wait_until(lambda: target.status(victim.pid, "State").startswith("T"), "it has stopped again")
    victim.signal(signal.SIGCONT)
    assert_intact(target, victim)


def test_a_launched_program_dies_with_the_stub(target, debug):
    gdb = debug("server")
    pid = gdb.stub.program_pid
    gdb.stub.signal(signal.SIGKILL)
    wait_until(lambda: target.status(pid, "State")[:1] in ("", "Z"), "the program has died")


@pytest.mark.only("root", "host")
def test_gdb_attaches_through_a_containers_exec(target, build, new_gdb):
    container = target.spawn("unshare", "--pid", "--mount-proc", "--fork", build("server"))
    container.expect("ready")
    inside = target.run(f"cat /proc/{container.pid}/task/*/children").strip()
    gdb = new_gdb(build("server"))
    gdb(f"target remote | nsenter --target {inside} --all {target.ferrule} --attach - 1")
    gdb.run_to("tick")
    gdb("info threads", r"Thread 1\.1 ")
    gdb("set var keep_going = 0")
    gdb("detach", "detached")
    container.expect("finished")

"""Stops, resumes and exits that cross one another."""

import re
import signal

import pytest

from harness.target import wait_until


def test_a_child_is_not_resumed_before_its_fork_has_been_taken(ferrule, build, rsp):
    remote = rsp(ferrule(":0", build("forks")))
    remote("qSupported:multiprocess+;fork-events+")
    assert [remote("QNonStop:1"), remote("?")[0], remote("vStopped")] == ["OK", "T", "OK"]
    assert remote("vCont;c") == "OK"
    child = re.search(r"fork:(p\w+\.\w+)", remote.notification())[1]
    assert [remote("vCont;c"), remote("vStopped"), remote(f"Hg{child}")] == ["OK"] * 3
    assert not remote("g").startswith("E")


def test_ctrl_c_goes_to_the_newest_program(ferrule, build, rsp):
    stub = ferrule("--multi", ":0", build("server"))
    remote = rsp(stub)
    remote("qSupported:multiprocess+")
    newest = re.search(r"thread:([^;]+)", remote(f"vRun;{bytes(build('server')).hex()}"))[1]
    remote.send("vCont;c")
    stub.expect("ready")
    remote.write(b"\x03")
    assert re.match(f"T02.*thread:{newest};", remote.receive())


def test_gdb_connects_in_non_stop_mode_to_several_stopped_threads(ferrule, build, new_gdb, server):
    stub = ferrule("--attach", ":0", server.pid)
    gdb = new_gdb(build("server"), stub, settings=["non-stop on"])
    wait_until(lambda: "running" not in gdb("info threads"), "gdb has heard of every stop")
    gdb("thread apply all backtrace", r"(#0 .*){3}")
    gdb("detach", "detached")


@pytest.mark.parametrize(("command", "answer"), [("detach", "detached"), ("kill", "killed")])
def test_a_program_killed_from_outside_can_still_be_left(debug, target, command, answer):
    gdb = debug("hello", extended=True)
    target.kill(gdb.stub.program_pid, signal.SIGKILL)
    wait_until(lambda: not target.status(gdb.stub.program_pid, "State"), "it is reaped")
    gdb(command, answer)


def test_a_function_call_returns_even_when_sigsegv_is_passed(debug):
    gdb = debug("server")
    gdb("handle SIGSEGV SIGILL nostop noprint pass")
    assert gdb.number("twice(21)") == 42


def test_sigio_stops_although_gdb_passes_sigpoll(debug, target):
    gdb = debug("server")
    gdb("handle SIGIO stop print nopass")
    gdb.send("continue")
    gdb.stub.expect("ready")
    target.kill(gdb.stub.program_pid, signal.SIGIO)
    gdb.result("received signal SIGIO")

"""Which thread a stop or a resume applies to, when there is more than one process."""

import re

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

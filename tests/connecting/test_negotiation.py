"""Packets from GDB 14 to 18, each of which an older client must never meet."""

import re

import pytest

newest = pytest.mark.client("gdb18")


@newest
def test_memory_is_read_in_binary(debug):
    gdb = debug("hello")
    gdb("set debug remote 1")
    gdb("print message", r"\$x[0-9a-f]+,.*Packet received: ba needle")


@newest
def test_a_step_over_clone_reports_the_new_thread(debug):
    gdb = debug("threads")
    gdb("catch syscall clone clone3")
    gdb("continue", "call to syscall clone")
    gdb("delete")
    gdb("set scheduler-locking on")
    gdb("set debug remote 1")
    gdb("stepi", r"QThreadOptions.*Packet received: T05[^\n]*clone:")
    gdb("set debug remote 0")
    gdb("set scheduler-locking off")
    gdb.run_to_exit()


@newest
def test_gdb_learns_the_command_line(debug, build):
    gdb = debug("report", "two words", "x", extended=True)
    gdb("show remote exec-file", str(build("report")))
    gdb("show args", r"""two\\ words x|'two words' x""")
    gdb("run", "exited normally")
    gdb.stub.expect("argument <two words>\nargument <x>")


@newest
def test_the_arguments_of_run_reach_the_shell_as_one_string(debug, scratch):
    gdb = debug("report", extended=True)
    gdb(f"run $((6*7)) '$HOME' > {scratch}/out", "exited normally")
    assert (scratch / "out").read_text().startswith("argument <42>\nargument <$HOME>\n")


def test_errors_have_text_only_for_a_client_that_asked(ferrule, build, rsp):
    stub = ferrule(":0", build("hello"))
    client = rsp(stub)
    client("qSupported:error-message+")
    assert client("m0,1").startswith("E.")
    client.close()
    stub.expect("(?s)Listening.*Listening")
    client = rsp(stub)
    client("qSupported")
    assert re.fullmatch("E[0-9a-f]{2}", client("m0,1"))


def test_a_plain_client_gets_plain_stop_replies(ferrule, build, rsp):
    client = rsp(ferrule(":0", build("forks"), "fork"))
    assert re.fullmatch(r"T05(([0-9a-f]+|thread|core):[0-9a-f]+;)+", client("s"))
    stops = [client("c")]
    while stops[-1] != "W00":
        stops.append(client("c"))
    sigchld = "T14"
    assert {stop[:3] for stop in stops} <= {sigchld, "W00"}

"""Forks, execs, several inferiors, and attaching."""

import signal

import pytest

from harness.target import wait_until

UNHARMED = "child's status 0x700"


@pytest.mark.parametrize("call", ["fork", "vfork"])
class TestFork:
    def test_a_child_that_is_let_go_carries_no_breakpoint_or_watchpoint(self, debug, call):
        gdb = debug("forks", call)
        gdb("break both_call_this")
        gdb("watch touched")
        gdb("continue", "Detaching after v?fork.*(Breakpoint 2|New value = 1)")
        gdb.stub.expect(UNHARMED)

    def test_a_client_that_knows_no_fork_events_has_its_children_spared(self, debug, call):
        off = [f"remote {event}-event-feature-packet off" for event in ("fork", "vfork")]
        gdb = debug("forks", call, settings=off)
        gdb("break both_call_this")
        gdb("continue", "Breakpoint 2")
        gdb.stub.expect(UNHARMED)

    def test_the_call_is_caught(self, debug, call):
        gdb = debug("forks", call)
        gdb(f"catch {call}")
        gdb("continue", rf"Catchpoint 2 \({call}ed process \d+\)")
        gdb.run_to_exit()

    def test_the_child_is_followed(self, debug, call):
        gdb = debug("forks", call, settings=["follow-fork-mode child"], extended=True)
        gdb.run_to("in_child")
        gdb.run_to_exit(7)
        gdb.stub.expect(UNHARMED)

    def test_both_are_kept(self, debug, call):
        settings = ["detach-on-fork off", "schedule-multiple on"]
        gdb = debug("forks", call, settings=settings, extended=True)
        gdb("break in_child")
        gdb("continue", r"Thread 2\.1 .* in_child")
        gdb.run_to_exit(7)
        gdb("inferior 1")
        gdb.run_to("in_parent")
        gdb.stub.expect(UNHARMED)


@pytest.mark.parametrize("mode", ["exec", "thread-exec"])
def test_breakpoints_follow_an_exec_from_any_thread(debug, mode):
    gdb = debug("forks", mode)
    gdb("break after_exec")
    gdb("continue", "is executing new program.*Breakpoint 2, after_exec")
    assert gdb("info threads").count("Thread ") == 1
    gdb.run_to_exit(7)


def test_two_inferiors_keep_their_own_memory_and_breakpoints(debug, build):
    gdb = debug("hello", extended=True, to="add")
    gdb(f"add-inferior -exec {build('loop')}")
    gdb("inferior 2")
    gdb(f"set remote exec-file {build('loop')}")
    gdb("break done")
    gdb("run", "done ")
    assert gdb.number("total") == 4950
    gdb("kill", "killed")
    gdb("inferior 1")
    assert gdb.value("message").startswith('"a needle')
    gdb.run_to_exit()


@pytest.mark.every_abi
def test_gdb_attaches_and_detaches_again_and_again(ferrule, new_gdb, build, server):
    gdb = new_gdb(build("server"), ferrule("--multi", ":0"), extended=True)
    for _ in range(3):
        gdb(f"attach {server.pid}")
        assert gdb("info threads").count("Thread ") == 3
        gdb.run_to("tick")
        gdb("detach", "detached")
    server.signal(signal.SIGUSR1)
    assert server.finish() == (0, "ready\nfinished\n")


def test_a_stopped_process_is_left_stopped(ferrule, new_gdb, build, target, server):
    def is_stopped():
        return target.status(server.pid, "State") == "T (stopped)"

    server.signal(signal.SIGSTOP)
    wait_until(is_stopped, "it stops")
    gdb = new_gdb(build("server"), ferrule("--attach", ":0", server.pid))
    assert gdb.number("keep_going") == 1
    gdb("detach")
    wait_until(is_stopped, "it stops again")
    server.signal(signal.SIGCONT)
    server.signal(signal.SIGUSR1)
    assert server.finish() == (0, "ready\nfinished\n")


def test_attach_gets_every_thread_while_threads_come_and_go(ferrule, new_gdb, build, target):
    program = target.spawn(build("churn"))
    program.expect("ready")
    stub = ferrule("--multi", ":0")
    gdb = new_gdb(build("churn"), stub, extended=True)
    for _ in range(5):
        gdb(f"attach {program.pid}")
        states = target.run(f"cat /proc/{program.pid}/task/*/stat 2>/dev/null || true")
        assert {line.split()[2] for line in states.splitlines()} - {"Z", "X"} == {"t"}
        gdb.run_to("live_briefly")
        gdb("detach", "detached")
    assert program.running


@pytest.mark.only("host")
def test_a_running_python_is_attached_stepped_called_and_left(ferrule, new_gdb, target):
    script = """if True:
        import ctypes, sys, threading, time
        PR_SET_PTRACER = 0x59616D61
        ctypes.CDLL(None).prctl(PR_SET_PTRACER, ctypes.c_long(-1))
        def work():
            while True:
                time.sleep(0.001)
        threading.Thread(target=work, daemon=True).start()
        print("ready", flush=True)
        print("heard", input(), flush=True)
    """
    python = target.spawn("/usr/bin/python3", "-c", script)
    python.expect("ready")
    gdb = new_gdb(stub=ferrule("--attach", ":0", python.pid))
    gdb.run_to("PyEval_RestoreThread")
    gdb("stepi")
    assert gdb.number("(int) getpid()") == python.pid
    gdb("detach", "detached")
    python.write("hello\n")
    assert python.finish() == (0, "ready\nheard hello\n")

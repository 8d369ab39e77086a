"""`--run` and `--never-kill`."""

import signal

import pytest

from harness.programs import line_of
from harness.target import wait_until


@pytest.fixture
def run(build, ferrule, target):
    def start(mode, *options):
        stub = ferrule("--run", *options, target.comm, build("crasher"), mode)
        stub.process.transcript.find("ready")
        return stub

    return start


def test_with_no_client_the_stub_exits_as_the_program_does(run, target):
    stub = run("exit", "--detach-after", "0")
    assert target.run(f"cat /proc/{stub.program_pid}/personality") == "00000000\n"
    target.kill(stub.program_pid, signal.SIGUSR1)
    assert stub.wait() == 42 and "about to die" not in stub.output


@pytest.mark.every_abi
def test_a_crash_is_shown_and_held_for_a_client(build, new_gdb, run, target):
    stub = run("fault")
    target.kill(stub.program_pid, signal.SIGUSR1)
    line = line_of("crasher.c", "the fault")
    # ARM's stripped C library has no unwind tables that lead back to main.
    other = "in futex" if target.arch == "arm" else r" main\+"
    stub.expect(rf"about to die of SIGSEGV[\s\S]*#0 .* fault.*{line}[\s\S]*{other}[\s\S]*Holding")
    gdb = new_gdb(build("crasher"), stub)
    gdb("backtrace", f"#0 .*fault .*{line}")
    assert gdb.number("$_siginfo.si_signo") == signal.SIGSEGV
    gdb("detach")
    assert stub.wait() == 128 + signal.SIGSEGV


@pytest.mark.parametrize(
    ("mode", "name"),
    [("abort", "SIGABRT"), ("reraise", "SIGSEGV"), ("trap", "SIGTRAP"), ("exit", "SIGUSR2")],
)
def test_the_program_dies_of_its_signal_when_no_client_comes_in_time(run, target, mode, name):
    stub = run(mode, "--detach-after", "0.1")
    target.kill(stub.program_pid, signal.SIGUSR2 if mode == "exit" else signal.SIGUSR1)
    assert stub.wait() == 128 + signal.Signals[name]
    assert stub.output.count(f"about to die of {name}") == 1


def test_clients_come_and_go_and_a_later_crash_is_still_held(build, new_gdb, run, target):
    stub = run("abort")
    for leaving in ["detach", "quit"]:
        gdb = new_gdb(build("crasher"), stub)
        gdb("backtrace", "in main|#0  main")
        gdb.send(leaving)
        stub.expect("The client has gone")
    target.kill(stub.program_pid, signal.SIGUSR1)
    stub.expect("about to die of SIGABRT[\\s\\S]*Holding")
    new_gdb(build("crasher"), stub)("continue", "terminated with signal SIGABRT")
    assert stub.wait() == 128 + signal.SIGABRT


@pytest.mark.parametrize(("mode", "status"), [("graceful", 7), ("exit", 128 + signal.SIGTERM)])
def test_sigterm_to_the_stub_goes_to_the_program(run, mode, status):
    stub = run(mode)
    stub.signal(signal.SIGTERM)
    assert stub.wait() == status and "about to die" not in stub.output


def test_sigterm_ends_a_hold(run, target):
    stub = run("fault")
    target.kill(stub.program_pid, signal.SIGUSR1)
    stub.expect("Holding")
    stub.signal(signal.SIGTERM)
    assert stub.wait() in (128 + signal.SIGSEGV, 128 + signal.SIGTERM)


def test_after_its_one_client_the_program_runs_to_its_end(build, new_gdb, run, target):
    stub = run("abort", "--once")
    new_gdb(build("crasher"), stub)("disconnect")
    target.kill(stub.program_pid, signal.SIGUSR1)
    assert stub.wait() == 128 + signal.SIGABRT


def test_an_attached_program_is_watched_too(build, ferrule, target):
    program = target.spawn(build("crasher"), "abort")
    program.expect("ready")
    stub = ferrule("--run", "--attach", ":0", program.pid)
    stub.expect("Listening")
    program.signal(signal.SIGUSR1)
    stub.expect("about to die of SIGABRT[\\s\\S]*Holding")
    stub.signal(signal.SIGTERM)
    wait_until(lambda: target.status(program.pid, "VmSize") == "", "it has died")


def test_never_kill_detaches_from_an_attached_program(build, ferrule, new_gdb, server, target):
    stub = ferrule("--never-kill", "--attach", target.comm, server.pid)
    gdb = new_gdb(build("server"), stub, settings=["breakpoint always-inserted on"])
    gdb("break printf")
    gdb("kill")
    assert stub.wait() == 0
    server.signal(signal.SIGUSR1)
    assert server.wait() == 0


def test_never_kill_holds_for_lldb(build, ferrule, new_lldb, server, target):
    stub = ferrule("--never-kill", "--attach", target.comm, server.pid)
    new_lldb(build("server"), stub)("process kill")
    stub.expect("Detaching")
    server.signal(signal.SIGUSR1)
    assert server.wait() == 0


def test_never_kill_still_kills_what_the_stub_launched(debug, target):
    gdb = debug("hello", options=["--never-kill"])
    gdb("kill")
    assert target.status(gdb.stub.program_pid, "State") == ""

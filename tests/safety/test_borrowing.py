"""Stops, steps and the stub's own system calls give a thread everything back."""

import signal

import pytest

from harness.target import wait_until

pytestmark = pytest.mark.only("64-bit")


@pytest.fixture
def borrow(rsp):
    """Has the stub make a system call in the program, for another client that takes gdb's place."""

    def meanwhile(gdb):
        gdb("disconnect")
        remote = rsp(gdb.stub)
        remote.allocate(4096)
        remote.close()
        gdb(f"target remote {gdb.stub.address}", "Remote debugging using")

    return meanwhile


def finish(process):
    assert process.expect("finished|check failed.*\n")[0] == "finished"


@pytest.fixture
def asleep(target, build):
    def start(*mode):
        process = target.spawn(build("borrowed"), *mode)
        process.expect("ready")
        wait_until(lambda: target.status(process.pid, "State").startswith("S"), "it sleeps")
        return process

    return start


def test_stepping_through_pushed_and_popped_flags_leaves_no_trap_flag(debug):
    gdb = debug("borrowed", "flags", to="*with_flags")
    gdb("stepi 8")
    gdb("detach")
    finish(gdb.stub)


def test_a_thread_in_a_restartable_sequence_is_still_aborted_after_a_loan(debug, borrow):
    gdb = debug("borrowed", "sequence", to="*in_sequence")
    borrow(gdb)
    # It has read the counter, so only a restart can see this.
    gdb("set var *counter = 40")
    gdb.run_to_exit(99)
    gdb.stub.expect("check failed.*counter == 1")


def test_a_false_condition_inside_a_restartable_sequence_does_not_hold_it_for_ever(debug):
    gdb = debug("borrowed", "sequence")
    gdb("break *in_sequence if never")
    gdb.run_to_exit()


@pytest.mark.parametrize("mode", ["epoll", "read", "ignore"])
@pytest.mark.parametrize("signalled", ["meanwhile", "afterwards"])
def test_a_wait_ends_for_its_signal_and_for_nothing_else(
    target, asleep, ferrule, rsp, mode, signalled
):
    process = asleep(mode)
    remote = rsp(ferrule("--attach", target.comm, process.pid))
    remote.allocate(4096)
    if signalled == "meanwhile":
        process.signal(signal.SIGUSR1)
    assert remote("D") == "OK"
    if signalled == "afterwards":
        wait_until(lambda: target.status(process.pid, "State")[:1] in "SZ", "it sleeps again")
        process.signal(signal.SIGUSR1)
    finish(process)


@pytest.mark.only("root")
@pytest.mark.parametrize("mode", ["epoll", "read"])
def test_a_confined_thread_is_borrowed_as_it_sleeps(target, asleep, ferrule, rsp, mode):
    process = asleep(mode, "confined")
    remote = rsp(ferrule("--attach", target.comm, process.pid))
    remote.allocate(4096)
    assert remote("D") == "OK"
    wait_until(lambda: target.status(process.pid, "State")[:1] in "SZ", "it sleeps again")
    process.signal(signal.SIGUSR1)
    finish(process)


@pytest.mark.only("root")
@pytest.mark.parametrize("filtered", ["free", "confined"])
@pytest.mark.parametrize("is_borrowed", [False, True], ids=["untouched", "borrowed"])
def test_a_wait_that_has_just_been_entered_outlasts_a_detach(
    debug, borrow, target, filtered, is_borrowed
):
    gdb = debug("borrowed", "epoll", filtered)
    gdb(f"catch syscall {'epoll_wait' if target.arch == 'x86_64' else 'epoll_pwait'}")
    gdb("continue", "call to syscall")
    if is_borrowed:
        borrow(gdb)
    gdb("detach")
    pid = gdb.stub.program_pid
    wait_until(lambda: target.status(pid, "State")[:1] in "SZ", "it sleeps")
    target.kill(pid, signal.SIGUSR1)
    finish(gdb.stub)


def test_steps_keep_a_blocked_sigtrap_and_its_handler(debug):
    gdb = debug("borrowed", "blocked", to="start")
    gdb("catch syscall rt_sigprocmask")
    gdb("continue", "call to syscall")
    gdb("continue", "returned from syscall")
    gdb("delete")
    # gdb's own breakpoints would reset the handler, so it only steps.
    while "with every signal blocked" not in gdb("frame"):
        gdb("stepi")
    gdb("step", "sigprocmask")
    gdb.run_to_exit()

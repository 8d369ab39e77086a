"""Signals in both directions, and Ctrl-C."""

import signal
from signal import SIGALRM, SIGBUS, SIGTRAP, SIGUSR1, SIGUSR2

import pytest

from harness.programs import line_of
from harness.target import wait_until


def caught(gdb):
    gdb.stub.expect("finished")
    lines = gdb.stub.output.splitlines()
    return [int(line.split()[1]) for line in lines if line.startswith("caught")]


def test_signals_are_reported_by_name_and_delivered(debug):
    # gdb numbers each of these differently from Linux.
    numbers = [int(SIGUSR1), int(SIGBUS), 40]
    gdb = debug("signals", *numbers)
    for name in ["SIGUSR1", "SIGBUS", "SIG40"]:
        gdb("continue", f"received signal {name},")
    gdb.run_to_exit()
    assert caught(gdb) == numbers


def test_a_signal_is_discarded_or_replaced(debug):
    gdb = debug("signals", int(SIGUSR1), int(SIGUSR1))
    gdb("continue", "SIGUSR1")
    gdb("signal 0", "received signal SIGUSR1")
    gdb("signal SIGUSR2", "exited normally")
    assert caught(gdb) == [SIGUSR2]


def test_a_passed_signal_never_crosses_the_link(debug):
    gdb = debug("signals", int(SIGALRM), int(SIGALRM))
    gdb("set debug remote 1")
    assert "Packet received: T0e" not in gdb.run_to_exit()
    assert caught(gdb) == [SIGALRM, SIGALRM]


@pytest.mark.parametrize("musl", [False, pytest.param(True, marks=pytest.mark.only("64-bit"))])
def test_the_c_librarys_own_signals_do_not_stop_the_program(debug, build, musl):
    debug(build("habits", "-static", musl=musl), "cancel").run_to_exit()


def test_the_first_real_time_signal_of_glibc_still_stops_it(debug):
    debug("signals", 34)("continue", "received signal SIG34")


def test_next_finishes_under_a_fast_timer(debug, target):
    # Each period is far shorter than a round trip to gdb, and long enough for the program to run.
    period = 3000 if target.is_vm else 300
    gdb = debug("habits", "timer", period, to=line_of("habits.c", "under the timer"))
    laps = 20 if target.arch == "arm" else 3_000_000
    gdb(f"set var laps = {laps}")
    gdb("next", "past the loop")
    assert gdb.number("sum") == laps and gdb.number("ticks") > 10


def test_the_programs_own_sigtrap_is_not_taken_for_a_breakpoint(debug):
    gdb = debug("signals", int(SIGTRAP))
    gdb("continue", "received signal SIGTRAP")
    gdb("signal SIGTRAP", "exited normally")
    assert caught(gdb) == [SIGTRAP]


def test_a_step_with_a_signal_enters_its_handler(debug):
    gdb = debug("signals", to=line_of("signals.c", "handlers set"))
    gdb("queue-signal SIGUSR1")
    gdb("stepi", "caught ")
    gdb("backtrace", "<signal handler called>.*main")


def test_a_crash_shows_its_address_and_ends_the_program(debug):
    gdb = debug("signals", "crash")
    gdb("continue", "SIGSEGV")
    assert gdb.number("$_siginfo._sifields._sigfault.si_addr") == 0x1230
    gdb("set $_siginfo.si_errno = 7")
    assert gdb.number("$_siginfo.si_errno") == 7
    gdb("continue", "terminated with signal SIGSEGV")


@pytest.mark.parametrize("mode", ["plain", "session", "sigwait"])
def test_ctrl_c_stops_any_program_without_signalling_it(debug, target, mode):
    gdb = debug("server", mode)
    gdb.send("continue")
    gdb.stub.expect("ready")
    gdb.interrupt()
    gdb.send("continue")
    pid = gdb.stub.program_pid
    wait_until(lambda: "tracing stop" not in target.status(pid, "State"), "it runs again")
    target.kill(pid, SIGUSR1)
    if mode == "sigwait":
        gdb.result("exited normally")
        gdb.stub.expect(f"sigwait gave {int(SIGUSR1)}$")
    else:
        gdb.result("SIGUSR1")
        gdb.run_to_exit()


def test_a_program_killed_from_outside_while_stopped_is_reported(debug, target):
    gdb = debug("server", to="tick")
    target.kill(gdb.stub.program_pid, signal.SIGKILL)
    gdb("continue", "terminated with signal SIGKILL")

"""Threads, in all-stop and non-stop mode."""

import re
from collections import Counter

import pytest

from harness.target import wait_until


def test_threads_are_listed_with_their_names(debug):
    gdb = debug("threads", to="all_started")
    names = re.findall(r'Thread [\d.]+ "(.*)" ', gdb("info threads"))
    assert sorted(names) == [*(f'<w&"{worker}">' for worker in range(4)), "threads"]
    assert gdb("thread apply all backtrace").count(" in work ") == 4


def test_no_hit_is_lost_or_repeated_when_threads_share_a_breakpoint(debug):
    gdb = debug("threads", to="all_started")
    gdb("break visit")
    hits = [re.findall(r"visit \(worker=(\d), round=(\d)", gdb("continue"))[0] for _ in range(40)]
    assert Counter(hits) == {(str(w), str(r)): 1 for w in range(4) for r in range(10)}
    gdb.run_to("all_joined")
    assert gdb("info threads").count("Thread ") == 1


def test_busy_threads_take_turns(debug):
    gdb = debug("server")
    gdb("break tick")
    workers = {gdb("continue", "tick .worker=").split("worker=")[1][0] for _ in range(30)}
    assert workers == {"0", "1"}


def test_a_locked_scheduler_holds_the_other_threads(debug):
    gdb = debug("server", to="tick")
    own = gdb.number("worker")
    other = gdb.number(f"ticks[{1 - own}]")
    gdb("set scheduler-locking on")
    gdb("break tick")
    for _ in range(5):
        gdb("continue", rf"tick \(worker={own}\)")
    assert gdb.number(f"ticks[{1 - own}]") == other


def test_the_exit_of_the_only_running_thread_is_reported(debug):
    gdb = debug("threads", to="visit")
    gdb("set scheduler-locking on")
    gdb("continue", "No unwaited-for children left|exited")
    gdb("thread 1")
    gdb("set scheduler-locking off")
    gdb.run_to_exit()


def test_a_program_is_debugged_after_its_leader_has_exited(debug):
    gdb = debug("threads", "leader-exits", to="leader_gone")
    assert gdb.number("outlive_leader") == 1
    gdb("backtrace", "work")
    gdb.run_to_exit()


def test_thread_creation_and_exit_are_reported_on_request(ferrule, rsp, build):
    client = rsp(ferrule(":0", build("threads"), "stay"))
    client("qSupported:multiprocess+;QThreadEvents+;no-resumed+")
    assert client("QThreadEvents:1") == "OK"
    stops = [client("vCont;c") for _ in range(8)]
    events = Counter("create" if "create:" in stop else stop[0] for stop in stops)
    assert events == {"create": 4, "w": 4}


class TestNonStop:
    @pytest.fixture
    def gdb(self, debug):
        """The server with worker 0 stopped in `tick` and selected, and the rest running."""
        gdb = debug("server", settings=["non-stop on"])
        gdb("tbreak tick if worker == 0")
        gdb("continue &")
        gdb("thread " + gdb.expect(r"Thread (\d+) .* hit Temporary breakpoint")[1])
        return gdb

    def test_others_run_while_one_thread_is_stopped(self, gdb):
        gdb("info threads", r"\(running\)")
        before = gdb.number("ticks[1]")
        wait_until(lambda: gdb.number("ticks[1]") > before, "the other worker ticks")
        assert gdb.number("ticks[0]") == 0
        gdb("next")
        assert gdb.number("ticks[0]") == 1

    def test_a_breakpoint_is_set_while_threads_run(self, gdb):
        gdb("break tick")
        gdb.expect(r"hit Breakpoint \d+, tick \(worker=1\)")

    def test_a_watchpoint_reaches_threads_that_are_running(self, gdb):
        gdb("watch ticks[1]")
        gdb.expect(r"hit Hardware watchpoint \d+: ticks\[1\]")

    def test_all_threads_are_stopped_and_resumed(self, gdb):
        gdb.stub.expect("ready")
        gdb("interrupt -a")
        for _ in range(2):
            gdb.expect(r"Thread \d+ .* stopped\.")
        assert "(running)" not in gdb("info threads")
        gdb("set var keep_going = 0")
        gdb("continue -a &")
        gdb.expect("exited normally")

    def test_ctrl_c_stops_a_thread(self, gdb):
        assert gdb.packet("vCtrlC") == "OK"
        gdb.expect("received signal SIGINT")

    def test_a_new_client_finds_running_and_stopped_threads(self, gdb, new_gdb, build):
        gdb.stub.expect("ready")
        gdb("disconnect")
        second = new_gdb(build("server"), gdb.stub, settings=["non-stop on"])
        threads = second("info threads", r"tick \(worker=0\)")
        assert threads.count("(running)") == 2

"""Watchpoints that are too large, or too many, for the debug registers."""

import pytest

from harness.programs import line_of

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.pages]


@pytest.fixture
def watching(debug, barrier):
    def start(*mode):
        gdb = debug("pages", *mode, to="start", settings=["breakpoint always-inserted on"])
        barrier.choose(gdb)
        gdb("watch data.watched", "Hardware watchpoint")
        return gdb

    return start


def finish(gdb):
    gdb("continue", r"New value = .*, 5\}\}.*after the last write")
    gdb.run_to_exit()


def test_a_large_object_is_watched_and_its_neighbours_are_not(watching):
    gdb = watching()
    gdb("monitor info breakpoints", "page protection")
    finish(gdb)


def test_twenty_watchpoints_fire_in_turn(debug):
    gdb = debug("pages", "many", to="start")
    for index in range(20):
        gdb(f"watch data.singles[{index}][0]")
    for index in range(20):
        gdb("continue", rf"singles\[{index}\].*New value = {index + 1}\b")
    gdb.run_to_exit()


def test_write_watchpoints_make_room_for_one_that_needs_a_debug_register(debug):
    gdb = debug("pages", "many", to="start", settings=["breakpoint always-inserted on"])
    for index in range(16):
        gdb(f"watch data.singles[{index}][1]")
    gdb("awatch data.singles[19][0]")
    gdb("continue", r"singles\[19\].*New value = 20")
    gdb.run_to_exit()


def test_system_calls_write_to_the_page_and_are_seen(watching):
    gdb = watching("syscall")
    gdb("continue", r"New value = \{cell = \{0, 0, 0, 0, 0, 42,.*recvmsg")
    finish(gdb)


@pytest.mark.client("gdb")
def test_each_of_many_system_calls_is_stopped_at(watching, target):
    count = 20 if target.is_vm else 1000
    gdb = watching("syscalls", count)
    gdb(f"ignore $bpnum {count - 1}")
    gdb("continue", rf"New value = \{{cell = \{{0, 0, 0, 0, 0, {42 + count},.*read")
    finish(gdb)


@pytest.mark.only("userfault")
def test_another_processs_write_is_shown_while_the_program_sleeps(debug):
    gdb = debug("pages", "asleep", to="start")
    gdb("watch data.watched", "Hardware watchpoint")
    gdb("continue", r"New value = \{cell = \{0, 0, 0, 0, 0, 42,")


def test_writes_are_seen_while_another_thread_blocks_on_the_page(watching):
    gdb = watching("blocked")
    gdb("continue", r"Thread 1 .*New value = \{cell = \{(0, ){8}1, 0")
    gdb("continue", r"New value = \{cell = \{(0, ){8}1, 42")
    finish(gdb)


def test_the_programs_own_faults_reach_its_handler(watching):
    gdb = watching("handler")
    gdb("handle SIGSEGV nostop noprint")
    finish(gdb)


def test_a_signal_ends_a_wait_that_has_a_mask_of_its_own(watching):
    finish(watching("sigsuspend"))


def test_the_programs_own_mprotect_is_obeyed(watching):
    gdb = watching("mprotect")
    gdb("continue", r"New value = \{cell = \{0, 1, 0")
    gdb("continue", "SIGSEGV")
    gdb.run_to_exit(11)


def test_each_threads_write_is_seen_and_its_signal_mask_is_kept(watching):
    gdb = watching("threads")
    while gdb.value("data.watched.cell[0]@4") != "{1, 1, 1, 1}":
        gdb("continue", "New value.*crowd")
    finish(gdb)


@pytest.mark.parametrize("mode", ["stack", "thread-stack"])
def test_a_stack_may_be_watched(debug, mode):
    gdb = debug("pages", mode, to=line_of("pages.c", "local is ready"))
    gdb("watch -location local")
    gdb("continue", r"New value = .* 7, .*on_stack")
    gdb("delete")
    gdb.run_to_exit()


def test_detach_opens_the_pages(watching):
    gdb = watching("syscall")
    gdb("continue", "New value")
    gdb("detach")
    gdb.stub.expect("finished")


def test_what_cannot_be_exact_or_is_turned_off_is_refused(debug):
    gdb = debug("pages", to="start")
    address = gdb.number("(long) &data")
    assert "too few debug registers" in gdb.packet(f"Z4,{address:x},640")
    gdb("monitor set page-watchpoints off")
    assert "too few debug registers" in gdb.packet(f"Z2,{address:x},640")
    gdb.run_to_exit()


def test_a_system_call_succeeds_when_its_watchpoint_is_deleted_at_the_entry(watching):
    gdb = watching("syscall")
    gdb("catch syscall read")
    gdb("continue", "call to syscall read")
    gdb("delete")
    gdb.run_to_exit()

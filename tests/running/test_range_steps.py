"""`next` over a line that loops. Three million laps would outlast the test if each were stepped."""

import pytest

from harness.programs import line_of

LOOP = line_of("spin.c", "/* the loop */")
# ARM and Thumb code is stepped.
runs_ranges = pytest.mark.only("not-arm")


@runs_ranges
def test_next_runs_a_loop_to_its_end(debug):
    gdb = debug("spin", "range", to=LOOP)
    gdb("next", "after the loop")
    assert gdb.number("sum") == 4499998500000


@runs_ranges
def test_another_thread_in_the_same_loop_does_not_notice(debug):
    gdb = debug("spin", "shared")
    gdb(f"tbreak {LOOP} if count > 10")
    gdb("continue", "count=3000000")
    gdb("next", r"\A[^\[]*after the loop")
    assert gdb.number("sum") == 4499998500000
    gdb.run_to_exit()


@runs_ranges
def test_the_program_is_unchanged_after_the_step(debug):
    gdb = debug("spin", "range", to=LOOP)
    gdb("set var count = 60000")
    gdb("watch -location total")
    gdb("next", "after the loop")
    gdb("continue", "New value = 1799970000")


def test_the_setting_turns_it_off(debug):
    gdb = debug("spin", "range", to=LOOP)
    gdb("monitor set fast-range-step off")
    gdb("set var count = 50")
    gdb("monitor set debug 1")
    gdb("next", "after the loop")
    gdb("monitor set debug 0")
    gdb.run_to_exit()
    gdb.stub.expect("total 1225")
    assert gdb.stub.output.count("Step with signal") > 200

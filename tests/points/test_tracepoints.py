"""Tracepoints."""

import re

import pytest

from harness.programs import line_of

pytestmark = pytest.mark.only("not-arm")

STEPPED = line_of("loop.c", "stepped")


@pytest.fixture
def gdb(debug):
    return debug("loop")


def trace(gdb, *actions, where=STEPPED):
    gdb(f"trace {where}", "Tracepoint")
    gdb("\n".join(["actions", *actions, "end"]))


def experiment(gdb):
    """Traces until the loop is done, and returns the status."""
    assert gdb("tstart") == ""
    gdb.run_to("done")
    status = gdb("tstatus")
    gdb("tstop")
    return status


def test_frames_hold_what_was_collected_and_nothing_else(gdb):
    trace(gdb, "collect $regs, i, point, label[2]")
    assert "Collected 100 trace frames" in experiment(gdb)
    gdb("tfind 42", "Found trace frame 42")
    assert (gdb.number("i"), gdb.number("point.y"), gdb.value("label[2]")) == (42, -42, "111 'o'")
    assert gdb.value("total") == "<unavailable>"
    gdb("tfind none")
    assert gdb.number("total") == 4950
    gdb.run_to_exit()


def test_a_condition_selects_frames_and_a_pass_count_ends_the_run(gdb):
    trace(gdb, "collect i", where=f"{STEPPED} if i % 10 == 3")
    gdb("passcount 4")
    assert re.search("stopped by tracepoint 2.*Collected 4 ", experiment(gdb), re.DOTALL)
    gdb("tfind 3")
    assert gdb.number("i") == 33
    gdb("tfind", "failed to find|No trace frame")


def test_frames_are_found_by_tracepoint_and_place(gdb):
    trace(gdb, "collect $regs", where="lap if i < 2")
    trace(gdb, "collect $regs", where=f"{STEPPED} if i < 2")
    experiment(gdb)
    gdb("tfind tracepoint 3", "frame 1, tracepoint 3")
    gdb("tfind pc", "frame 3, tracepoint 3")
    gdb("tfind start", "frame 0, tracepoint 2")
    gdb(f"tfind line {STEPPED}", "frame 1, tracepoint 3")


def test_while_stepping_collects_each_instruction(gdb):
    trace(gdb, "collect $regs", "while-stepping 3", "collect $regs", "end", where="lap if i == 5")
    assert "Collected 4 trace frames" in experiment(gdb)
    places = []
    for frame in range(4):
        gdb(f"tfind {frame}")
        places.append(gdb.number("$pc"))
    assert places == sorted(set(places))


def test_state_variables_count_and_tell_the_time(gdb):
    gdb("tvariable $sum = 1000")
    trace(gdb, "teval $sum = $sum + i", "collect $sum, $trace_timestamp")
    experiment(gdb)
    assert gdb.number("$sum") == 5950
    gdb("tfind 4")
    earlier = gdb.number("$trace_timestamp")
    assert gdb.number("$sum") == 1010
    gdb("tfind 99")
    assert gdb.number("$trace_timestamp") > earlier > 0


@pytest.mark.parametrize(("circular", "kept"), [("off", 0), ("on", 99)])
def test_a_full_buffer_stops_the_run_or_wraps(gdb, circular, kept):
    gdb("set trace-buffer-size 400")
    gdb(f"set circular-trace-buffer {circular}")
    trace(gdb, "collect point")
    status = experiment(gdb)
    assert ("buffer was full" in status) == (circular == "off")
    frames = int(re.findall(r"(\d+) trace frames", status)[0])
    assert 1 < frames < 100
    gdb(f"tfind {frames - 1 if kept else 0}")
    assert gdb.number("point.x") == kept


def test_a_saved_trace_is_read_with_no_target(gdb, new_gdb, build, scratch):
    trace(gdb, "collect $regs, point")
    experiment(gdb)
    gdb(f"tsave {scratch}/trace")
    reader = new_gdb(build("loop"))
    reader(f"target tfile {scratch}/trace")
    reader("tfind 60", "Found trace frame 60")
    assert reader.number(f"*(int *) {gdb.number('&point')}") == 60


def test_tracing_goes_on_without_gdb_and_the_next_one_uploads_it(debug, new_gdb, build, target):
    gdb = debug("server")
    gdb("set disconnected-tracing on")
    trace(gdb, "collect worker", where="tick if worker == 1")
    gdb("tstart")
    gdb("detach")
    gdb.stub.expect("ready")
    second = new_gdb(build("server"), gdb.stub)
    second("info tracepoints", "trace only if worker == 1.*collect worker")
    second.run_to("tick if ticks[1] > 0")
    second("tstatus", r"Trace is running.*Collected [1-9]")
    second("tstop")
    second("tfind 0")
    assert second.number("worker") == 1

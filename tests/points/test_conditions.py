"""Breakpoint conditions and dprintf, evaluated in the stub."""

import pytest

from harness.programs import line_of

STEPPED = line_of("loop.c", "stepped")


@pytest.fixture
def gdb(debug):
    gdb = debug("loop")
    gdb("set breakpoint condition-evaluation target")
    return gdb


@pytest.mark.parametrize(
    ("condition", "first"),
    [
        ("i == 77", 77),
        ("point.y < -40 && point.tag == -2", 41),
        ("total / 10 > 20 || i < 0", 21),
        ("(i << 3 ^ 5) % 97 == 0", 60),
    ],
)
def test_only_the_true_hit_crosses_the_link(gdb, condition, first):
    gdb(f"break {STEPPED} if {condition}")
    gdb("set debug remote 1")
    assert gdb("continue").count("Packet received: T05") == 1
    assert gdb.number("i") == first


@pytest.mark.every_abi
def test_a_changed_condition_takes_effect(gdb):
    gdb("break lap if i == 10")
    gdb("continue", r"i=10\)")
    gdb("condition 2 i == 20")
    gdb("continue", r"i=20\)")
    gdb("condition 2")
    gdb("continue", r"i=21\)")


def test_either_of_two_conditions_at_one_place_stops(gdb):
    gdb("break lap if i == 30")
    gdb("break lap if i == 15")
    gdb("continue", r"Breakpoint 3, lap \(i=15\)")
    gdb("continue", r"Breakpoint 2, lap \(i=30\)")
    gdb.run_to_exit()
    gdb.stub.expect("total 4950")


@pytest.mark.parametrize("condition", ["*nowhere == 1", "1 / i == 5"])
def test_a_condition_that_cannot_be_evaluated_stops(gdb, condition):
    gdb(f"break lap if {condition}")
    gdb("continue", r"Error in testing.*lap \(i=0\)")


def test_no_thread_slips_past_a_condition(debug):
    gdb = debug("threads")
    gdb("set breakpoint condition-evaluation target")
    gdb("break visit if round == 7")
    workers = [gdb("continue", "round=7").split("worker=")[1][0] for _ in range(4)]
    assert sorted(workers) == list("0123")
    gdb.run_to_exit()


def test_dprintf_prints_on_the_target(gdb):
    gdb("set dprintf-style agent")
    gdb(rf'dprintf {STEPPED},"%s %03d %#x %c\n", label, i, point.x, label[3]')
    gdb("condition 2 i >= 98")
    gdb.run_to_exit()
    gdb.stub.expect("^loop 098 0x62 p\nloop 099 0x63 p\ntotal 4950")
    assert "loop 097" not in gdb.stub.output


def test_dprintf_goes_on_after_gdb_has_left(debug):
    gdb = debug("loop", extended=True, settings=["dprintf-style agent", "disconnected-dprintf on"])
    gdb("set breakpoint always-inserted on")
    gdb(r'dprintf lap,"at %d\n", i')
    gdb("detach")
    gdb.close()
    gdb.stub.expect("^at 99\ntotal 4950")

"""The gdb script's filters: gdb does what it always did, and hears of few hits."""

import re

import pytest

from harness.programs import line_of

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.client("gdb", "gdb18")]


@pytest.fixture
def sales(debug, script):
    def start(*args, **options):
        gdb = debug("sales", *args, **options)
        gdb(f"source {script}", r"\A\Z")
        return gdb

    return start


def sent(gdb, name="book"):
    """How many hits gdb has heard of."""
    return int(re.search(rf"{name}.* (\d+) of them sent", gdb("monitor info breakpoints"))[1])


def test_what_gdb_keeps_for_itself_is_compiled(sales):
    gdb = sales()
    gdb("break book")
    gdb("set $wanted = 900")
    for turn, condition in [
        (301, "amount > 75.1"),
        (900, "turn == $wanted"),
        (1500, "*name == 's' && turn == 1500"),
        (2500, '$_streq(name, "audit")'),
    ]:
        gdb(f"condition 2 {condition}")
        gdb("continue", rf"turn={turn}\)")
        gdb("monitor info breakpoints", "compiled condition from the gdb script")
    assert sent(gdb) == 4
    gdb("info breakpoints", "already hit 4 times")


def test_a_variable_may_change_at_a_stop_or_in_commands(sales):
    gdb = sales()
    gdb("set $wanted = 100")
    gdb("break book if turn == $wanted")
    gdb("continue", r"turn=100\)")
    gdb("set $wanted = 200")
    gdb("python gdb.breakpoints()[-1].commands = 'set $wanted += 1000\\ncontinue'")
    gdb("continue", r"turn=200\).*turn=1200\).*turn=2200\).*exited normally")


def test_a_variable_that_another_condition_changes_is_left_to_gdb(sales):
    gdb = sales()
    gdb("set $wanted = -1")
    gdb("break done if ($wanted = 1500) == 0")
    gdb("break book if turn % 500 == 0 && turn == $wanted")
    gdb("continue", r"turn=1500\)")
    assert sent(gdb) < 10


def test_errors_are_shown_as_they_would(sales):
    gdb = sales()
    gdb("break book if amount > 50 && name.missing")
    gdb("continue", r"Error in testing.*turn=0\)")
    gdb("continue", r"Error in testing.*turn=1\)")
    gdb("condition 2 amount > 50 && *(int *) 8")
    gdb("continue", r"Cannot access memory at address 0x8.*turn=201\)")


def test_an_ignore_count_reads_the_same_at_any_stop_and_after_the_end(sales):
    gdb = sales()
    gdb("break book")
    gdb("ignore 2 2000")
    gdb.run_to("done")
    gdb("info breakpoints", "already hit 1001 times.*ignore next 999 hits")
    gdb("continue", r"turn=2000\)")
    gdb("info breakpoints", r"already hit 2001 times\s*\Z")
    assert sent(gdb) < 10
    gdb("condition 2 amount >= 600")
    gdb("ignore 2 5000")
    gdb.run_to_exit()
    gdb("info breakpoints", "already hit 2601 times.*ignore next 4400 hits")


def test_threads_share_an_ignore_count(sales):
    gdb = sales("threads")
    gdb("break book")
    gdb("ignore 2 100000")
    gdb.run_to("done")
    gdb("info breakpoints", "already hit 9000 times.*ignore next 91000 hits")
    assert sent(gdb) < 10


@pytest.mark.parametrize("clause", ["thread 3 if", "if $_thread == 3 &&", "if desk == 2 &&"])
def test_one_thread_is_told_from_the_rest(sales, clause):
    gdb = sales("threads", to=line_of("sales.c", "hired") if clause[0] == "t" else "main")
    gdb(f"break book {clause} turn == 2900")
    stopped = gdb("continue", r"turn=2900\)")
    assert "desk" in clause or "Thread 3" in stopped
    assert "desk" not in clause or gdb.number("desk") == 2
    assert sent(gdb) < 10
    gdb.run_to("done")


def test_a_filter_follows_its_breakpoint_into_a_library(sales, build):
    gdb = sales("library", build("plugin", "-shared", "-fPIC"))
    gdb("break plugin_hot if i > 2899.5")
    gdb("continue", r"plugin_hot \(i=2900\)")
    assert sent(gdb, "plugin_hot") < 5


def test_breakpoints_at_one_address_each_get_their_hits(sales):
    gdb = sales()
    gdb("break book if amount == 100")
    gdb("break book if turn == 600")
    gdb("continue", r"Breakpoint 2, .*turn=400\)")
    gdb("continue", r"Breakpoint 3, .*turn=600\)")
    assert sent(gdb) == 2
    gdb("tbreak book")
    gdb("continue", r"turn=601\)")
    gdb("finish")
    gdb("advance book", r"turn=602\)")
    gdb.run_to_exit()


def test_stepping_stops_where_a_filter_would_drop_the_hit(sales):
    gdb = sales()
    gdb(f"break {line_of('sales.c', 'returned')} if depth < -0.5")
    gdb("break book if amount < 0")
    gdb("tbreak descend if depth == 50")
    gdb("continue", "depth=50")
    gdb("next", "descends")
    gdb("next", "returned")
    assert gdb.number("depth") == 50
    gdb("finish", r"descend \(depth=51\)")
    gdb(f"tbreak {line_of('sales.c', 'calls')} if turn == 500")
    gdb("continue", "calls")
    gdb("step", r"book \(.*turn=500\)")


def test_a_watchpoint_shows_the_old_value_that_it_would(sales):
    gdb = sales()
    gdb("watch balance if balance == 1000")
    gdb("continue", r"Old value = 998\s+New value = 1000")
    gdb("monitor info breakpoints", "500 hits trapped, 1 of them sent")
    gdb("condition 2 other == 700")
    gdb("continue", r"Old value = 1400\s+New value = 1402")
    gdb("backtrace", r"#0 .*post_all .*#1 .* in main")
    gdb.run_to("done")
    assert gdb.number("balance") == 2002
    gdb("condition 2")
    gdb("continue", r"Old value = 2002\s+New value = 2004")
    gdb("info breakpoints", "already hit 3 times")


def test_a_watchpoint_on_a_local_variable_is_filtered_and_still_ends(sales):
    gdb = sales(to=line_of("sales.c", "calls"))
    gdb("watch local if local == 900")
    gdb("continue", r"Old value = 897\s+New value = 900")
    gdb("monitor info breakpoints", "300 hits trapped, 1 of them sent")
    gdb("continue", "left the block")


@pytest.mark.parametrize("non_stop", ["off", "on"])
def test_a_condition_may_change_while_the_program_runs(sales, non_stop):
    gdb = sales("forever", settings=[f"non-stop {non_stop}"])
    gdb("break book if amount < 0")
    gdb("continue &")
    gdb.stub.expect("under way")
    gdb("condition 2 amount > 0 && turn % 10 == 7")
    gdb.expect(r"turn=\d*7\)")


def test_the_setting_turns_filters_off_and_a_slow_breakpoint_is_explained_once(sales):
    gdb = sales("forever")
    gdb("set ferrule-filters off")
    gdb("break book if amount < 0")
    gdb.send("continue")
    gdb.expect("has cost over a second.*ferrule gdb-script")
    assert gdb.interrupt().count("has cost") == 1


def test_a_bad_filter_is_refused_and_leaves_none(debug):
    gdb = debug("sales")
    pid = int(gdb.packet("qC")[3:].split(".")[0], 16)
    address = int(re.search("0x[0-9a-f]+", gdb("break book"))[0], 16)
    assert gdb.packet(f"Qferrule.Filters:{pid:x},1;B{address:x},,220027") == "OK"
    assert "stack underflow" in gdb.packet(f"Qferrule.Filters:{pid:x},1;B{address:x},,0227")
    assert "expected B, O or W" in gdb.packet(f"Qferrule.Filters:{pid:x},1;X")
    gdb("continue", r"turn=0\)")

"""Runs inside gdb, on programs/rows.c: compares gdb's stops with its own verdicts."""

import re
from collections.abc import Iterator

import gdb


def run(command: str) -> str:
    return str(gdb.execute(command, to_string=True))


def stops(condition: str) -> bool:
    """gdb stops if a condition holds, and if it cannot be evaluated."""
    try:
        return bool(gdb.parse_and_eval(f"!!({condition})"))
    except gdb.error:
        return True


def hits_of_a_lap(lap: gdb.Breakpoint) -> Iterator[int]:
    """Yields the turn of each stop."""
    laps = lap.hit_count
    run("continue")
    while lap.hit_count == laps:
        yield int(gdb.parse_and_eval("turn"))
        run("continue")


def hits_sent() -> int:
    row = re.search(r"judge.* (\d+) of them sent", run("monitor info breakpoints"))
    assert row
    return int(row[1])


def compare(location: str, conditions: list[str]) -> None:
    """Prints each disagreement, and then how many hits were false and how many of those gdb saw."""
    point, lap = gdb.Breakpoint(location), gdb.Breakpoint("lap")
    expected: dict[str, list[int]] = {condition: [] for condition in conditions}
    rows = 0
    for turn in hits_of_a_lap(lap):
        rows += 1
        for condition in filter(stops, expected):
            expected[condition].append(turn)
    false = seen = 0
    for index, (condition, wanted) in enumerate(expected.items()):
        run(f"monitor set compiled-conditions {'on' if index % 3 else 'off'}")
        point.condition, before = condition, hits_sent()
        if (found := list(hits_of_a_lap(lap))) != wanted:
            print(f"WRONG: {condition} stopped at {found}, not {wanted}")
        false += rows - len(wanted)
        seen += hits_sent() - before - len(wanted)
    print(f"{false} false hits, of which gdb saw {seen}")

"""Decides which addresses get a filter, and what each one is."""

from __future__ import annotations

import collections
import contextlib
import re
from collections.abc import Iterator

import gdb

from . import scopes, threads
from .bytecode import DROP, PASS, Code, Label, Unprovable, assemble, if_goto, op
from .translate import FAILURES, Translator
from .watches import Watch

BREAKPOINTS = (gdb.BP_BREAKPOINT, getattr(gdb, "BP_HARDWARE_BREAKPOINT", None))
WATCHPOINTS = (
    gdb.BP_WATCHPOINT,
    gdb.BP_HARDWARE_WATCHPOINT,
    gdb.BP_READ_WATCHPOINT,
    gdb.BP_ACCESS_WATCHPOINT,
)
# An assignment, or a convenience function that is not gdb's own.
MAY_ASSIGN = re.compile(
    r"(?<![=!<>])=(?!=)|[<>]{2}=|\+\+|--|\$(?!_str|_regex|_memeq|_(any_)?caller)\w+\s*\("
)
STRING = re.compile(r'"(?:\\.|[^\\"])*"' + r"|'\\?.'")


def is_selective(point: gdb.Breakpoint) -> bool:
    return bool(point.condition or point.thread or point.ignore_count)


def location_counts() -> collections.Counter[int]:
    """How many enabled locations each address has, with those that Python cannot list."""
    listing = gdb.execute("maint info breakpoints", to_string=True)
    rows = re.findall(r"(?m)^(-?\d+)(\.\d+)? .*? y +(0x[0-9a-f]+)", listing)
    # A lone location may be listed twice: on its breakpoint's line, and on one of its own.
    own_lines = {(number, address) for number, part, address in rows if part}
    return collections.Counter(
        int(address, 16)
        for number, part, address in rows
        if part or (number, address) not in own_lines
    )


class Plan:
    """The filters for the selected inferior, as `Qferrule.Filters` lists them."""

    def __init__(self, sites: dict[int, scopes.Site], points: list[gdb.Breakpoint]) -> None:
        self.sites = sites
        self.points = points
        self.breakpoints: dict[int, tuple[str, int]] = {}
        self.watchpoints: list[str] = []
        # The breakpoints whose filters count ignored hits.
        self.skipping: list[gdb.Breakpoint] = []
        self.awaits_thread = False
        # An editor can set a variable while threads run, and nothing tells the script.
        self.variables_hold = not gdb.parameter("non-stop") and not any(
            hasattr(point, "stop") or MAY_ASSIGN.search(STRING.sub("", point.condition or ""))
            for point in points
        )

    def entries(self, counts: collections.Counter[int]) -> Iterator[str]:
        """Leaves out the addresses at which gdb has a purpose of its own."""
        for address, (entry, count) in self.breakpoints.items():
            if counts[address] <= count:
                yield entry
        yield from self.watchpoints

    def add_breakpoints(self) -> None:
        inferior = gdb.selected_inferior()
        by_address = collections.defaultdict(list)
        for point in self.points:
            for location in point.locations if point.type in BREAKPOINTS else []:
                if location.enabled and inferior.num in location.thread_groups:
                    by_address[location.address].append(point)
        for address, points in by_address.items():
            if all(is_selective(point) and not hasattr(point, "stop") for point in points):
                with contextlib.suppress(*FAILURES):
                    self.add_address(address, points)

    def add_address(self, address: int, points: list[gdb.Breakpoint]) -> None:
        if address not in self.sites:
            self.sites[address] = scopes.Site(address)
        site = self.sites[address]
        is_counted = len(points) == 1 and points[0].ignore_count > 0
        overrides = any(site.is_mistranslated(point.condition or "") for point in points)
        is_sent = all(not point.thread and is_sent_by_gdb(site, point) for point in points)
        if overrides:
            # Until there is a better filter, gdb is to see every hit.
            self.breakpoints[address] = f"O{address:x},,{assemble(PASS).hex()}", len(points)
        elif is_sent and not is_counted:
            return
        translator = Translator(site, self.variables_hold)
        code: Code = []
        for point in points:
            tests = [
                thread_test(point),
                translator.condition(point.condition) if point.condition else [],
            ]
            if tests[1] == PASS and not tests[0]:
                return
            missed = Label()
            for test in filter(None, tests):
                code += test + op("log_not") + if_goto(missed)
            code += [*(op("skip", point.number) if is_counted else PASS), missed]
        trial = ""
        if translator.is_on_trial:
            # gdb looks at a condition only in its breakpoint's thread, so all need the same.
            wanted = {thread_id(point) for point in points}
            if len(wanted) > 1:
                return
            trial = f"{wanted.pop():x}"
        entry = f"{'O' if overrides else 'B'}{address:x},{trial},{assemble(code + DROP).hex()}"
        self.breakpoints[address] = entry, len(points)
        self.skipping += points if is_counted else []
        self.awaits_thread |= translator.awaits_thread

    def add_watchpoints(self, watches: dict[gdb.Breakpoint, Watch]) -> None:
        points = [point for point in self.points if point.type in WATCHPOINTS]
        if gdb.parameter("non-stop") or not all(point in watches for point in points):
            return
        for point in points:
            watch, others = watches[point], [watches[other] for other in points if other != point]
            if point.type != gdb.BP_HARDWARE_WATCHPOINT or not (watch.span and watch.condition):
                continue
            if hasattr(point, "stop") or not all(is_apart(other, watch.span) for other in others):
                continue
            translator = Translator(watch.condition, self.variables_hold)
            with contextlib.suppress(*FAILURES):
                if (test := translator.condition(watch.condition.text)) != PASS:
                    code = assemble(watch.guard() + test + op("end")).hex()
                    place = f"{watch.span.start:x},{len(watch.span):x}"
                    self.watchpoints.append(f"W{place},{'0' * translator.is_on_trial},{code}")


def is_apart(other: Watch, span: range) -> bool:
    if not other.is_plain() or other.span is None:
        return False
    return other.span.stop <= span.start or span.stop <= other.span.start


def is_sent_by_gdb(site: scopes.Site, point: gdb.Breakpoint) -> bool:
    try:
        return bool(point.condition and site.translation(point.condition))
    except Unprovable:
        return False


def thread_id(point: gdb.Breakpoint) -> int:
    """That of the thread which the breakpoint is for, or 0."""
    known = threads.of_selected_inferior() if point.thread else []
    return next((each.ptid[1] for each in known if each.global_num == point.thread), 0)


def thread_test(point: gdb.Breakpoint) -> Code:
    return op("is_thread", wanted) if (wanted := thread_id(point)) else []

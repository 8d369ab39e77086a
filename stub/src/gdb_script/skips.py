"""Ignore counts. The stub is allowed to skip hits, and gdb's counts are put right afterwards.

The last hit to be ignored is always left to gdb, which tells the script of it. So the counts are
right before the hit that stops."""

from __future__ import annotations

from collections.abc import Callable

import gdb

from .hit_counts import HitCounts

Ask = Callable[[str], bytes]


class Skips:
    def __init__(self) -> None:
        self.counts = HitCounts()
        # For each breakpoint with an allowance, its hit count and ignore count at the time.
        self.given: dict[gdb.Breakpoint, tuple[int, int]] = {}

    def allow(self, ask: Ask, point: gdb.Breakpoint) -> None:
        if point not in self.given and point.ignore_count > 1 and self.counts.can_set(point):
            ask(f"Qferrule.Skip:{point.number:x},{point.ignore_count - 1:x}")
            self.given[point] = point.hit_count, point.ignore_count

    def are_current(self, points: list[gdb.Breakpoint]) -> bool:
        """Whether just these have allowances, and gdb has not changed their counts since."""
        return self.given == {
            point: (point.hit_count, point.ignore_count)
            for point in points
            if point.ignore_count > 1
        }

    def settle(self, ask: Ask) -> None:
        """Takes back every allowance, and counts the hits that were skipped."""
        for point, counts in list(self.given.items()):
            reply = ask(f"Qferrule.Skip:{point.number:x},0") if point.is_valid() else b""
            del self.given[point]
            if reply.startswith(b"S") and (skipped := int(reply[1:], 16)):
                # Only the user changes their sum.
                is_untouched = point.hit_count + point.ignore_count == sum(counts)
                self.counts.add(point, skipped)
                # Setting it, even to what it is, tells an editor of both counts.
                point.ignore_count = max(point.ignore_count - skipped * is_untouched, 0)

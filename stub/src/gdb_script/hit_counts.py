"""Adds to a breakpoint's hit count, which gdb lets Python read and reset but not set.

The count is written where gdb keeps it, through /proc/self/mem. Nothing is assumed of gdb's layout:
the place is the one word that gdb itself is seen to change. Where that fails, no hit is skipped."""

from __future__ import annotations

import struct
from collections.abc import Callable

import gdb

# A Python object's header, then the breakpoint's number and the address of gdb's own record.
HANDLE = struct.Struct(f"{object.__basicsize__}xiP")
WORD = struct.Struct("i")
RECORD_SIZE = 256


class HitCounts:
    def __init__(self) -> None:
        self.offset: int | None = None
        self.has_failed = False

    def can_set(self, point: gdb.Breakpoint) -> bool:
        """The count can be found only once it is not zero."""
        if self.offset is None and not self.has_failed and point.hit_count:
            try:
                self.offset = find(point)
            except (OSError, ValueError, struct.error):
                self.has_failed = True
        return self.offset is not None

    def add(self, point: gdb.Breakpoint, hits: int) -> None:
        assert self.offset is not None
        write(record_of(point) + self.offset, min(point.hit_count + hits, 2**31 - 1))


def read(address: int, size: int) -> bytes:
    with open("/proc/self/mem", "r+b", buffering=0) as memory:
        memory.seek(address)
        return memory.read(size)


def write(address: int, number: int) -> None:
    with open("/proc/self/mem", "r+b", buffering=0) as memory:
        memory.seek(address)
        memory.write(WORD.pack(number))


def record_of(point: gdb.Breakpoint) -> int:
    number, record = HANDLE.unpack(read(id(point), HANDLE.size))
    if number != point.number:
        raise ValueError("not a breakpoint's handle")
    return int(record)


def changed_word(record: int, old: int, new: int, change: Callable[[], None]) -> int:
    before = read(record, RECORD_SIZE)
    change()
    pairs = zip(WORD.iter_unpack(before), WORD.iter_unpack(read(record, RECORD_SIZE)))  # noqa: B905 (Python 3.9)
    [index] = [index for index, pair in enumerate(pairs) if pair == ((old,), (new,))]
    return index * WORD.size


def find(point: gdb.Breakpoint) -> int:
    record, hits, ignored = record_of(point), point.hit_count, point.ignore_count
    # Resetting the count cannot be undone, so first the record is shown to be the right one.
    try:
        changed_word(
            record, ignored, ignored ^ 1, lambda: setattr(point, "ignore_count", ignored ^ 1)
        )
    finally:
        point.ignore_count = ignored
    if (hits,) not in WORD.iter_unpack(read(record, RECORD_SIZE)):
        raise ValueError("the count is not in the record")
    offset = changed_word(record, hits, 0, lambda: setattr(point, "hit_count", 0))
    write(record + offset, hits)
    return offset

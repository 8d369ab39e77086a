"""The threads that gdb knows of.

`Inferior.threads` asks the stub for its list, which is slow, and fails while the program runs."""

from __future__ import annotations

import contextlib

import gdb

seen: set[gdb.InferiorThread] = set()


def note_existing() -> None:
    with contextlib.suppress(gdb.error):
        seen.update(thread for inferior in gdb.inferiors() for thread in inferior.threads())


def note_new(event: gdb.NewThreadEvent) -> None:
    # Those that have gone are forgotten whenever the set has doubled.
    if len(seen) & (len(seen) - 1) == 0:
        seen.difference_update([thread for thread in seen if not thread.is_valid()])
    seen.add(event.inferior_thread)


def of_selected_inferior() -> list[gdb.InferiorThread]:
    inferior = gdb.selected_inferior()
    live = [thread for thread in seen if thread.is_valid() and thread.inferior == inferior]
    return sorted(live, key=lambda thread: int(thread.num))


def are_running() -> bool:
    return any(thread.is_valid() and thread.is_running() for thread in seen)

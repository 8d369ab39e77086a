"""Running gdb's commands from inside its events."""

from __future__ import annotations

import gdb


def output_of(command: str) -> str:
    """What a command prints, or nothing if it fails.

    After an error in `gdb.execute`, gdb 13 gives the user a prompt, which would turn a `continue`
    that is under way into `continue &`. `thread apply` keeps the error to itself."""
    thread = gdb.selected_thread()
    if thread is None:
        return ""
    name = f"{thread.inferior.num}.{thread.num}"
    return str(gdb.execute(f"thread apply {name} -q -s {command}", to_string=True))

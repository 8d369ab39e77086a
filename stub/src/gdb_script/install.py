"""Connects the script's parts to gdb's events."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gdb

from . import filters, monitor, symbols

handlers: list[tuple[Any, Callable[..., None]]] = []


def install() -> None:
    if not hasattr(gdb, "RemoteTargetConnection"):
        gdb.write("Ferrule's script needs gdb 12 or later.\n", gdb.STDERR)
        return
    symbols.FerruleSym("ferrule_sym")
    handlers.extend([(gdb.events.before_prompt, monitor.look), (gdb.events.stop, monitor.look)])
    # Before gdb 13, Python cannot see where a breakpoint is.
    if hasattr(gdb.Breakpoint, "locations"):
        handlers.extend(filters.Filters().handlers())
    for event, handler in handlers:
        event.connect(handler)
    # gdb has no event for a new connection, and a script has no prompts.
    for kind in ("remote", "extended-remote"):
        try:
            gdb.execute(f"show user target hookpost-{kind}", to_string=True)
        except gdb.error:
            gdb.execute(f"define target hookpost-{kind}\npython ferrule_look()\nend")
    monitor.look()


def uninstall() -> None:
    """Makes way for another copy of the script."""
    for event, handler in handlers:
        event.disconnect(handler)
        if isinstance(owner := getattr(handler, "__self__", None), filters.Filters):
            owner.withdraw()

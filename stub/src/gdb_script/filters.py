"""Keeps the stub's filters in step with gdb's breakpoints.

They are sent as gdb resumes the program, and again if anything changes while it runs."""

from __future__ import annotations

import collections
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gdb

from . import link, plan, remote, scopes, threads
from .skips import Skips
from .watches import Watch

# How long a stub has to answer, once gdb is about to hang up on it.
LAST_ANSWER_SECONDS = 5


class Switch(gdb.Parameter):  # type: ignore[misc]
    """When on, Ferrule drops the hits at which gdb would certainly not have stopped."""

    set_doc = "Set whether Ferrule filters the hits of breakpoints and watchpoints."
    show_doc = "Show whether Ferrule filters the hits of breakpoints and watchpoints."

    def __init__(self) -> None:
        super().__init__("ferrule-filters", gdb.COMMAND_BREAKPOINTS, gdb.PARAM_BOOLEAN)
        self.value = True


class Connection:
    """What one stub has been told."""

    def __init__(self, connection: gdb.RemoteTargetConnection) -> None:
        self.connection = connection
        self.details = connection.details
        self.is_supported = remote.is_ferrule() and self.ask("Qferrule.Filters:0,0") == b"OK"
        self.sent = ""

    def ask(self, packet: str) -> bytes:
        return bytes(self.connection.send_packet(packet) or b"")

    def ask_directly(self, packet: str) -> bytes:
        descriptor = link.find(self.details)
        link.send(descriptor, packet)
        return next(link.replies(descriptor, LAST_ANSWER_SECONDS))


class Filters:
    def __init__(self) -> None:
        self.switch = Switch()
        self.connections: dict[int, Connection] = {}
        # The one that has filters. Inferiors on the others go without.
        self.active: Connection | None = None
        self.skips = Skips()
        self.skipping: list[gdb.Breakpoint] = []
        self.sites: dict[int, scopes.Site] = {}
        self.watches: dict[gdb.Breakpoint, Watch] = {}
        self.location_counts: collections.Counter[int] = collections.Counter()
        self.states: dict[gdb.Breakpoint, object] = {}
        self.awaits_thread = False
        self.is_busy = False
        self.has_stopped = True
        threads.note_existing()

    def handlers(self) -> list[tuple[Any, Callable[..., None]]]:
        events = gdb.events
        return [
            (events.cont, self.resuming),
            (events.inferior_call, self.calling),
            (events.stop, self.stopped),
            (events.exited, self.stopped),
            (events.connection_removed, self.disconnecting),
            (events.before_prompt, self.changed),
            (events.breakpoint_created, self.created),
            (events.breakpoint_modified, self.modified),
            (events.breakpoint_deleted, self.deleted),
            (events.new_objfile, self.symbols_changed),
            (events.free_objfile, self.symbols_changed),
            (events.new_thread, self.thread_appeared),
        ]

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        """Setting a count raises an event, which must not start the same work again."""
        self.is_busy = True
        try:
            yield
        finally:
            self.is_busy = False

    def resuming(self, _: object) -> None:
        # gdb also resumes after a function call in a condition, of which the user knows nothing.
        is_new_command, self.has_stopped = self.has_stopped, False
        self.update(is_new_command)

    def calling(self, event: object) -> None:
        if isinstance(event, gdb.InferiorCallPreEvent):
            self.update()
        else:
            self.settle()

    def stopped(self, _: object) -> None:
        self.has_stopped = True
        self.settle()

    def settle(self) -> None:
        """No command may run here: gdb would run the breakpoint's own commands with it."""
        if self.active and not self.is_busy:
            with self.busy(), contextlib.suppress(gdb.error, RuntimeError):
                self.skips.settle(self.active.ask)
                for point in self.skipping if threads.are_running() else []:
                    self.skips.allow(self.active.ask, point)

    def disconnecting(self, event: gdb.ConnectionEvent) -> None:
        """When the program exits, gdb lets go of the stub before it tells Python."""
        connection = self.connections.pop(event.connection.num, None)
        if connection and connection is self.active:
            with self.busy(), contextlib.suppress(gdb.GdbError, OSError):
                self.skips.settle(connection.ask_directly)
            self.skips.given.clear()
            self.active = None

    def created(self, point: gdb.Breakpoint) -> None:
        # A watchpoint that appears while the program runs has no frame to be read in.
        if point.type in plan.WATCHPOINTS and not threads.are_running():
            self.watches[point] = Watch(point)
        self.changed()

    def modified(self, point: gdb.Breakpoint) -> None:
        if point in self.watches:
            self.watches[point].note_condition(point)
        # Each hit that gdb counts raises this event too.
        places = [(each.address, each.enabled) for each in point.locations]
        state = point.enabled, point.condition, point.thread, point.ignore_count, places
        if self.states.get(point) != state:
            self.states[point] = state
            self.changed()

    def deleted(self, point: gdb.Breakpoint) -> None:
        """Its filter can stay: gdb wants no hit of it, and a new breakpoint brings a new plan."""
        self.watches.pop(point, None)
        self.states.pop(point, None)

    def symbols_changed(self, event: object) -> None:
        self.sites.clear()

    def thread_appeared(self, event: gdb.NewThreadEvent) -> None:
        threads.note_new(event)
        if self.awaits_thread:
            self.update(may_ask_gdb=False)

    def changed(self) -> None:
        # During a function call, gdb does not say that threads are running.
        if threads.are_running() or self.skips.given:
            self.update()

    def withdraw(self) -> None:
        self.switch.value = False
        self.update()

    def connection(self) -> Connection | None:
        """The selected inferior's, if filters are wanted and can be had."""
        inferior = gdb.selected_inferior()
        current = inferior.connection
        is_wanted = self.switch.value and not gdb.parameter(
            "breakpoint condition-evaluation"
        ).startswith("host")
        if not is_wanted or not isinstance(current, gdb.RemoteTargetConnection) or not inferior.pid:
            return None
        if inferior.architecture().name() not in scopes.GENERAL:
            return None
        if current.num not in self.connections:
            self.connections[current.num] = Connection(current)
        return self.connections[current.num] if self.connections[current.num].is_supported else None

    def update(self, is_new_command: bool = False, may_ask_gdb: bool = True) -> None:
        points = [point for point in gdb.breakpoints() if point.is_valid() and point.enabled]
        if self.is_busy or not (self.active or any(map(plan.is_selective, points))):
            return
        with self.busy():
            try:
                self.send(points, is_new_command, may_ask_gdb)
            except BaseException as error:
                # Whatever went wrong, the stub must not go on with filters that are out of date.
                self.cancel()
                if not isinstance(error, gdb.error):
                    raise

    def send(self, points: list[gdb.Breakpoint], is_new_command: bool, may_ask_gdb: bool) -> None:
        connection = self.connection()
        new, entries = plan.Plan(self.sites, points), ""
        if connection:
            new.add_breakpoints()
            for watch in self.watches.values() if is_new_command else []:
                watch.follow_relocation()
            new.add_watchpoints(self.watches)
            if new.breakpoints and may_ask_gdb:
                self.location_counts = plan.location_counts()
            entries = "".join(f";{entry}" for entry in new.entries(self.location_counts))
        pid = gdb.selected_inferior().pid
        if self.active:
            is_same = connection is self.active and f"{pid}{entries}" == self.active.sent
            if is_same and not is_new_command and self.skips.are_current(new.skipping):
                return
            self.skips.settle(self.active.ask)
            if connection is not self.active or not entries:
                self.active.ask("Qferrule.Filters:0,0")
                self.active = None
        self.skipping, self.awaits_thread = new.skipping, new.awaits_thread
        if connection and entries:
            self.active, connection.sent = connection, f"{pid}{entries}"
            if connection.ask(f"Qferrule.Filters:{pid:x},{is_new_command:d}{entries}") == b"OK":
                for point in new.skipping:
                    self.skips.allow(connection.ask, point)

    def cancel(self) -> None:
        """In all-stop mode gdb sends nothing while the program runs, so this goes past it."""
        if self.active and self.active.sent:
            self.active.sent = ""
            try:
                link.send(link.find(self.active.details), "Qferrule.Unfilter")
            except (gdb.GdbError, OSError):
                gdb.write("warning: Ferrule filters hits as before until the program stops.\n")

"""Filters for `watch X if ...`."""

from __future__ import annotations

import contextlib

import gdb

from . import scopes, syntax
from .bytecode import Code, Unprovable, constant, op, ops, pass_unless
from .commands import output_of
from .translate import FAILURES
from .values import Object

LOCATION = "-location "


class FrameScope(scopes.Scope):
    """The selected frame, in which gdb has just read a watchpoint's expression or condition.

    gdb tests local variables in the innermost frame of their block. That is certain to be this one
    only when a write comes from this frame itself, so other writes are left to gdb."""

    def __init__(self, text: str) -> None:
        super().__init__(None, scopes.language_of(None))
        self.text = text
        self.addresses: dict[str, int] = {}
        self.guard: Code = []
        with contextlib.suppress(gdb.error, RuntimeError):
            self.language = scopes.language_of(gdb.selected_frame().find_sal().symtab)
            self.block = gdb.selected_frame().block()
        self.tree = syntax.parse(text, self.is_type)
        for node in self.tree.walk():
            if node.kind == "name" and not node.text.startswith("$"):
                symbol, is_member = self.symbol(node.text)
                if is_member or (symbol and symbol.needs_frame):
                    self.pin("this" if is_member else node.text)

    def pin(self, name: str) -> None:
        frame, symbol, block = gdb.selected_frame(), self.symbol(name)[0], self.block
        address = symbol.value(frame).address if symbol else None
        if address is None or "multi-location" in output_of(f"info address {name}"):
            raise Unprovable
        self.addresses[name] = int(address)
        while block and not any(each.name == name for each in block):
            block = block.superblock
        sp, pc = scopes.register("sp"), scopes.register("pc")
        if not (block and sp and pc):
            raise Unprovable
        code = op("is_thread", gdb.selected_thread().ptid[1])
        code += sp + constant(int(frame.read_register("sp"))) + ops("equal bit_and")
        code += pc + constant(block.start) + op("sub") + constant(block.end - block.start)
        self.guard += code + ops("less_unsigned bit_and") + pass_unless()

    def locate(self, name: str, symbol: gdb.Symbol) -> Object:
        if name not in self.addresses:
            raise Unprovable
        return Object(symbol.type, constant(self.addresses[name]))


class Watch:
    """What had to be noted of a watchpoint while the frame that it was set in was selected."""

    def __init__(self, point: gdb.Breakpoint) -> None:
        self.is_fixed = point.expression.startswith(LOCATION)
        self.expression: FrameScope | None = None
        self.condition: FrameScope | None = None
        self.condition_text: str | None = None
        self.span: range | None = None
        with contextlib.suppress(*FAILURES):
            scope = FrameScope(point.expression.removeprefix(LOCATION))
            if all(node.kind != "call" for node in scope.tree.walk()):
                self.expression = scope
                self.measure()
        self.note_condition(point)

    def measure(self) -> None:
        assert self.expression
        value = gdb.parse_and_eval(self.expression.text)
        if value.address is not None:
            self.span = range(int(value.address), int(value.address) + value.type.sizeof)

    def note_condition(self, point: gdb.Breakpoint) -> None:
        if point.condition != self.condition_text:
            self.condition_text, self.condition = point.condition, None
            with contextlib.suppress(*FAILURES):
                self.condition = FrameScope(point.condition or "")

    def follow_relocation(self) -> None:
        """A global variable's address changes when its program is loaded."""
        scope = self.expression
        if scope and self.is_plain() and not self.is_fixed and not scope.addresses:
            self.span = None
            with contextlib.suppress(*FAILURES):
                if not FrameScope(scope.text).addresses:
                    self.measure()

    def is_plain(self) -> bool:
        """Whether gdb watches the span alone, and no pointer or index that leads to it."""
        nodes = self.expression.tree.walk() if self.expression else None
        return self.is_fixed or (
            nodes is not None and all(node.kind in ("name", "member") for node in nodes)
        )

    def guard(self) -> Code:
        """Leaves to gdb the writes at which a variable may be out of scope."""
        assert self.expression and self.condition
        return ([] if self.is_fixed else self.expression.guard) + self.condition.guard

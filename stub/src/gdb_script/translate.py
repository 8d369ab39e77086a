"""From a condition's syntax to bytecode that comes to gdb's verdict, or leaves the hit to gdb."""

from __future__ import annotations

import re

import gdb

from . import arithmetic, scopes, strings, syntax, threads, values
from .bytecode import PASS, Code, Unprovable, choose, constant, op, ops, pass_unless
from .strings import Stored
from .syntax import Node
from .values import INT, LONG, Bits, Kind, Number, Object

# gdb's errors, and Python's for a missing block or a deep expression, leave the same choice.
FAILURES = (Unprovable, gdb.error, RuntimeError)
CXX_CONSTANTS = {"true": 1, "false": 0, "nullptr": 0}
THREAD_NUMBERS = {"$_thread": "num", "$_gthread": "global_num"}
# The variables that gdb sets by itself.
VOLATILE = re.compile(r"\$(_.*|\d*|bpnum|tpnum|trace_\w+)")
MOST_THREADS = 32


class Translator:
    def __init__(self, scope: scopes.Scope, variables_hold: bool) -> None:
        self.scope = scope
        # Whether convenience variables stay as they are until the script next looks.
        self.variables_hold = variables_hold
        # gdb may object to the condition whatever the values are, which one hit will show.
        self.is_on_trial = False
        self.awaits_thread = False

    def condition(self, text: str) -> Code:
        """Pushes zero if the condition is false."""
        try:
            is_ascii = re.match(r"UTF-?8|.*ASCII|ANSI_X3|ISO-?8859", gdb.target_charset().upper())
            if self.scope.language and is_ascii:
                return self.truth(syntax.parse(text, self.scope.is_type))
        except FAILURES:
            pass
        return PASS

    def truth(self, node: Node) -> Code:
        try:
            return self.comparison_sign(node) or arithmetic.truth(self.number(node))
        except FAILURES:
            self.is_on_trial = True
            return list(PASS)

    def number(self, node: Node) -> Number:
        return arithmetic.fetch(self.value(node))

    def value(self, node: Node) -> Number | Object | Bits:
        kind, text, parts = node
        if kind == "literal" and gdb.current_language() in ("c", "c++", "asm"):
            return arithmetic.of_value(gdb.parse_and_eval(text))
        if kind == "name":
            return self.name(text)
        if kind == "unary":
            return self.unary(text, parts[0])
        if kind == "binary":
            return self.binary(text, *parts)
        if kind == "index":
            base, index = map(self.number, parts)
            if not index.kind.is_integer:
                raise Unprovable
            return pointee(arithmetic.binary("+", base, index))
        if kind == "member" and isinstance(whole := self.value(parts[0]), Object):
            return values.member(whole, text)
        if kind == "choice":
            first, second = self.number(parts[1]), self.number(parts[2])
            if first.kind == second.kind and first.kind.target is None:
                return Number(first.kind, self.truth(parts[0]) + choose(first.code, second.code))
        if kind == "cast":
            return self.cast(self.scope.type(text), parts[0])
        if kind == "call" and text == "$_streq" and len(parts) == 3:
            return Number(INT, strings.are_equal(self.string(parts[1]), self.string(parts[2])))
        if kind == "call" and text == "$_strlen" and len(parts) == 2:
            return Number(LONG, strings.length(self.string(parts[1]), decoded=True))
        raise Unprovable

    def name(self, name: str) -> Number | Object | Bits:
        if self.scope.language == "c++" and name in CXX_CONSTANTS:
            return values.integer(CXX_CONSTANTS[name])
        if not name.startswith("$"):
            return self.scope.variable(name)
        if scopes.register(name[1:]):
            return self.scope.register(name[1:])
        return arithmetic.of_value(self.convenience(name))

    def convenience(self, name: str) -> gdb.Value:
        registers = {each.name for each in gdb.selected_inferior().architecture().registers()}
        is_gdbs = VOLATILE.fullmatch(name) or name[1:] in {*registers, "fp", "ps"}
        value = gdb.convenience_variable(name[1:]) if self.variables_hold and not is_gdbs else None
        if value is None:
            raise Unprovable
        return value

    def unary(self, mark: str, operand: Node) -> Number | Object:
        if mark == "!":
            return Number(INT, self.truth(operand) + op("log_not"))
        if mark == "*":
            return pointee(self.number(operand))
        if mark != "&":
            return arithmetic.unary(mark, self.number(operand))
        if isinstance(place := self.value(operand), Object):
            return Number(Kind(64, target=place.type), place.code)
        raise Unprovable

    def binary(self, mark: str, left: Node, right: Node) -> Number:
        if mark in ("&&", "||"):
            second = self.truth(right) + ops("log_not log_not")
            rest = choose(second, constant(0)) if mark == "&&" else choose(constant(1), second)
            return Number(INT, self.truth(left) + rest)
        if mark in ("==", "!=") and left.text in THREAD_NUMBERS and left.kind == "name":
            code = self.is_thread(THREAD_NUMBERS[left.text], self.number(right))
            return Number(INT, code + (op("log_not") if mark == "!=" else []))
        if mark in arithmetic.COMPARISONS and right == Node("literal", "0"):
            # With no cast, it is gdb's guess how wide the result is, and so what its sign is.
            is_certain = left.kind == "cast" or mark in ("==", "!=")
            if is_certain and (sign := self.comparison_sign(left)):
                return arithmetic.compare(mark, Number(INT, sign), values.integer(0))
        return arithmetic.binary(mark, self.number(left), self.number(right))

    def is_thread(self, attribute: str, wanted: Number) -> Code:
        known = threads.of_selected_inferior()
        for thread in known:
            if getattr(thread, attribute) == wanted.known:
                return op("is_thread", thread.ptid[1])
        if wanted.known is None or len(known) > MOST_THREADS:
            raise Unprovable
        # The number may go to any thread that gdb has yet to meet.
        self.awaits_thread = True
        code = constant(0)
        for thread in known:
            code += op("is_thread", thread.ptid[1]) + op("bit_or")
        return code + pass_unless() + constant(0)

    def cast(self, to: gdb.Type, operand: Node) -> Number:
        kind = values.kind_of(to)
        if to.strip_typedefs().code == gdb.TYPE_CODE_BOOL:
            raise Unprovable
        if kind.is_integer and self.calls(operand, "strlen", 1):
            code = strings.length(self.string(operand.parts[1]), decoded=False)
            return arithmetic.convert(Number(LONG, code), kind)
        source = self.value(operand)
        value = arithmetic.fetch(source)
        is_array = (
            isinstance(source, Object) and source.type.strip_typedefs().code == gdb.TYPE_CODE_ARRAY
        )
        # A cast between classes may move the pointer.
        targets = [
            each.strip_typedefs() for each in (kind.target, value.kind.target) if each is not None
        ]
        records = [each for each in targets if each.code in values.RECORDS]
        may_move = len(records) == 2 and any(
            field.is_base_class for each in records for field in each.fields()
        )
        if may_move or (is_array and kind.target is None):
            raise Unprovable
        return arithmetic.convert(value, kind)

    def calls(self, node: Node, function: str, arguments: int) -> bool:
        """Whether it calls this function of the C library's, not one of the program's own."""
        if (node.kind, node.text, len(node.parts)) != ("call", function, arguments + 1):
            return False
        symbol, is_member = self.scope.symbol(function)
        # gdb allocates room in the program for a string that it passes.
        for needed in (function, "malloc"):
            gdb.parse_and_eval(f"&{needed}")
        if not gdb.parameter("may-call-functions"):
            raise Unprovable
        return not is_member and (
            symbol is None or symbol.symtab.objfile.filename != gdb.current_progspace().filename
        )

    def comparison_sign(self, node: Node) -> Code | None:
        """For a call of `strcmp` or `strncmp`, of whose result only the sign is certain."""
        is_cast = node.kind == "cast" and node.text == "int"
        node = node.parts[0] if is_cast else node
        limit = None
        if self.calls(node, "strncmp", 3):
            count = self.number(node.parts[3]).known
            if not isinstance(count, int) or count < 0:
                raise Unprovable
            limit = count
        elif not self.calls(node, "strcmp", 2):
            return None
        # gdb refuses to call a function whose result it does not know the type of.
        self.is_on_trial |= not is_cast
        return strings.compare(self.string(node.parts[1]), self.string(node.parts[2]), limit)

    def string(self, node: Node) -> Stored | bytes:
        # `$_streq` and its kin are missing from a gdb that cannot find its data directory.
        self.is_on_trial |= gdb.convenience_variable("_streq") is None
        if node.kind == "string":
            return strings.literal(node.text)
        if node.kind == "name" and node.text.startswith("$") and not scopes.register(node.text[1:]):
            value = self.convenience(node.text)
            if value.type.strip_typedefs().code == gdb.TYPE_CODE_ARRAY:
                codes = [int(value[index]) for index in range(value.type.sizeof)]
                if (
                    value.type.target().sizeof != 1
                    or codes[-1:] != [0]
                    or not all(0 < code < 128 for code in codes[:-1])
                ):
                    raise Unprovable
                return bytes(codes[:-1])
        return strings.stored(self.value(node))


def pointee(pointer: Number) -> Object:
    if pointer.kind.target is None:
        raise Unprovable
    return Object(pointer.kind.target, pointer.code)

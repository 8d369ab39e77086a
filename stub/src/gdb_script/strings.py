"""String functions: gdb's `$_streq` and `$_strlen`, and the C library's."""

from __future__ import annotations

import re
from typing import NamedTuple

import gdb

from . import arithmetic
from .bytecode import (
    PASS,
    Code,
    Label,
    Unprovable,
    choose,
    constant,
    goto,
    if_goto,
    op,
    ops,
    pass_if,
    pass_unless,
)
from .values import INTEGERS, Bits, Number, Object, offset_by

ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", '"': '"', "'": "'"}
# How much of a literal is compared. A string that matches so far is left to gdb.
LONGEST = 40


class Stored(NamedTuple):
    """A string in the program."""

    address: Code
    # The size of its array, if it is in one.
    room: int | None


def literal(token: str) -> bytes:
    try:
        return re.sub(r"\\(.)", lambda escape: ESCAPES[escape[1]], token[1:-1]).encode("ascii")
    except (KeyError, UnicodeError):
        raise Unprovable from None


def stored(value: Number | Object | Bits) -> Stored:
    pointer = arithmetic.fetch(value)
    target = pointer.kind.target
    if target is None or target.sizeof != 1 or target.strip_typedefs().code not in INTEGERS:
        raise Unprovable
    if isinstance(value, Object) and value.type.strip_typedefs().code == gdb.TYPE_CODE_ARRAY:
        return Stored(pointer.code, value.type.sizeof)
    return Stored(pointer.code, None)


def measure(check: Code) -> Code:
    """`address` becomes `address length`. `check` sees each byte, and leaves it."""
    again = Label()
    scan = [again, *constant(1), *ops("add dup ref8"), *check, *if_goto(again)]
    return op("dup") + constant(1) + op("sub") + scan + op("pick", 1) + op("sub")


def decode(text: Stored) -> Code:
    """Pushes the address and the length, having read all that gdb's own functions read. They fail
    on what they cannot decode, so only ASCII is certain."""
    code = text.address + measure(op("dup") + constant(0x80) + op("bit_and") + pass_if())
    if text.room is None:
        return code
    is_ended = op("dup") + constant(text.room) + op("less_unsigned") + pass_unless()
    return code + is_ended + offset_by(op("pick", 1), text.room - 1) + ops("ref8 pop")


def length(text: Stored | bytes, decoded: bool) -> Code:
    if isinstance(text, bytes):
        return constant(len(text))
    return (decode(text) if decoded else text.address + measure([])) + ops("swap pop")


def against_literal(text: bytes, limit: int | None) -> Code:
    """`address` becomes the difference of the first bytes that differ, or zero."""
    done = Label()
    wanted = (text + b"\0")[:limit]
    code = constant(0)
    for index, byte in enumerate(wanted[:LONGEST]):
        code += op("pop") + offset_by(op("dup"), index) + op("ref8") + constant(byte)
        code += ops("sub dup") + if_goto(done)
    return [*code, *(PASS if len(wanted) > LONGEST else []), done, *ops("swap pop")]


def against_stored(limit: int | None) -> Code:
    """The same for two addresses."""
    again, same, done = Label(), Label(), Label()
    first, second = (
        op("pick", 2) + op("pick", 1) + ops("add ref8"),
        op("pick", 2) + op("pick", 2) + ops("add ref8"),
    )
    code: Code = [*constant(0), again]
    if limit is not None:
        code += op("dup") + constant(limit) + op("equal") + if_goto(same)
    code += first + second + ops("sub dup") + if_goto(done) + op("pop")
    code += first + op("log_not") + if_goto(same) + constant(1) + op("add") + goto(again)
    return [*code, same, *constant(0), done, *ops("swap pop") * 3]


def compare(left: Stored | bytes, right: Stored | bytes, limit: int | None = None) -> Code:
    """Pushes a number with the sign that `strcmp` or `strncmp` would give."""
    if isinstance(left, bytes):
        if isinstance(right, bytes):
            raise Unprovable
        return constant(0) + compare(right, left, limit) + op("sub")
    if isinstance(right, bytes):
        return left.address + against_literal(right, limit)
    return left.address + right.address + against_stored(limit)


def are_equal(left: Stored | bytes, right: Stored | bytes) -> Code:
    if isinstance(left, bytes):
        left, right = right, left
    if isinstance(left, bytes):
        return constant(left == right)
    if isinstance(right, bytes):
        same = choose(against_literal(right, None) + op("log_not"), op("pop") + constant(0))
        return decode(left) + constant(len(right)) + op("equal") + same
    both = decode(left) + op("pop") + decode(right) + op("pop")
    return both + against_stored(None) + op("log_not")

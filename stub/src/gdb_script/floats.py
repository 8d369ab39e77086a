"""Floating point. Comparisons use integer operations, which the stub can compile."""

from __future__ import annotations

import math
import struct

from .bytecode import Code, Unprovable, choose, constant, op, ops, pass_if, pass_unless
from .values import DOUBLE, Kind, Number

INFINITY = 0x7FF << 52
ARITHMETIC = {"+": 0, "-": 1, "*": 2, "/": 3}
FROM_SIGNED, FROM_UNSIGNED, NARROW, TO_SIGNED = 4, 5, 6, 7


def bits_of(number: float) -> int:
    return int.from_bytes(struct.pack("<d", number), "little")


def literal(number: float, kind: Kind = DOUBLE) -> Number:
    if kind.bits == 32:
        try:
            [number] = struct.unpack("f", struct.pack("f", number))
        except OverflowError:
            raise Unprovable from None
    return Number(kind, constant(bits_of(number)), number)


def widen() -> Code:
    """From a `float`'s bits to a `double`'s. All but zero and normal numbers are left to gdb."""
    is_normal = op("dup") + constant(1 << 23) + op("sub") + constant(254 << 23)
    rebias = constant(29) + op("lsh") + constant((1023 - 127) << 52) + op("add")
    size = op("dup") + op("zero_ext", 31) + op("dup")
    size += choose(is_normal + op("less_unsigned") + pass_unless() + rebias, [])
    return size + op("swap") + constant(1 << 31) + op("bit_and") + constant(32) + ops("lsh bit_or")


def rank(value: Number) -> Code:
    """Pushes a signed integer that sorts as the float does. A NaN is left to gdb."""
    if value.known is not None and not math.isnan(value.known):
        return constant(bits_of(abs(value.known)) * (-1 if value.known < 0 else 1))
    size = op("dup") + op("zero_ext", 63)
    is_nan = constant(INFINITY) + op("pick", 1) + op("less_unsigned")
    signed = op("swap") + constant(63) + ops("rsh_signed dup rot bit_xor swap sub")
    return value.code + size + is_nan + pass_if() + signed


def rounding(kind: Kind) -> Code:
    return op("float", NARROW) if kind.bits == 32 else []


def convert(value: Number, kind: Kind) -> Number:
    if value.kind.target is not None:
        raise Unprovable
    if value.kind.is_float and value.kind.bits <= kind.bits:
        return value._replace(kind=kind)
    if value.known is not None and abs(value.known) < 1 << 53:
        return literal(float(value.known), kind)
    if value.kind.is_float:
        return Number(kind, value.code + rounding(kind))
    if value.kind.bits > kind.bits:
        # Going through a double would round twice.
        raise Unprovable
    how = FROM_SIGNED if value.kind.signed else FROM_UNSIGNED
    return Number(kind, value.code + op("float", how) + rounding(kind))


def common(left: Number, right: Number) -> tuple[Number, Number]:
    kind = max(value.kind for value in (left, right) if value.kind.is_float)
    return convert(left, kind), convert(right, kind)


def calculate(mark: str, left: Number, right: Number) -> Number:
    if mark not in ARITHMETIC:
        raise Unprovable
    left, right = common(left, right)
    code = left.code + right.code + op("float", ARITHMETIC[mark]) + rounding(left.kind)
    return Number(left.kind, code)


def negate(value: Number) -> Number:
    """gdb subtracts from zero, so there is no negative zero."""
    if value.known is not None:
        return literal(0.0 - value.known, value.kind)
    flip = choose(constant(1 << 63) + op("bit_xor"), op("zero_ext", 63))
    return Number(value.kind, value.code + op("dup") + op("zero_ext", 63) + flip)


def truncate(value: Number) -> Code:
    return value.code + op("float", TO_SIGNED)

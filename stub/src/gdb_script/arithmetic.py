"""C's operators on numbers, with the conversions that gdb makes."""

from __future__ import annotations

import math

import gdb

from . import floats
from .bytecode import Code, Unprovable, constant, op, ops, pass_unless
from .values import DOUBLE, INT, LONG, Bits, Kind, Number, Object, extend, integer, kind_of

OPERATORS = {"+": "add", "-": "sub", "*": "mul", "&": "bit_and", "|": "bit_or", "^": "bit_xor"}
BY_SIGN = {"/": "div", "%": "rem"}
COMPARISONS = {
    "==": "equal",
    "!=": "equal log_not",
    "<": "{less}",
    ">": "swap {less}",
    "<=": "swap {less} log_not",
    ">=": "{less} log_not",
}


def fetch(value: Number | Object | Bits) -> Number:
    if isinstance(value, Number):
        return value
    plain = value.type.strip_typedefs()
    if isinstance(value, Object) and plain.code == gdb.TYPE_CODE_ARRAY:
        # gdb's operators work on each element of a vector.
        if "vector_size" in str(plain) or plain.dynamic:
            raise Unprovable
        return Number(Kind(64, target=plain.target()), value.code)
    kind = kind_of(plain)
    code = value.code + (op(f"ref{kind.bits}") if isinstance(value, Object) else [])
    if kind.is_float:
        return Number(kind, code + (floats.widen() if kind.bits == 32 else []))
    return Number(kind, code + (extend(kind) if kind.signed or isinstance(value, Bits) else []))


def of_value(value: gdb.Value) -> Number:
    """A constant that gdb holds."""
    kind = kind_of(value.type)
    return floats.literal(float(value), kind) if kind.is_float else integer(int(value), kind)


def convert(value: Number, kind: Kind) -> Number:
    if kind.is_float:
        return floats.convert(value, kind)
    if value.kind.is_float:
        if not kind.is_integer:
            raise Unprovable
        return Number(kind, floats.truncate(value) + extend(kind))
    if value.known is not None:
        return integer(int(value.known), kind)
    return Number(kind, value.code + ([] if value.kind[:2] == kind[:2] else extend(kind)))


def promote(value: Number) -> Number:
    if not value.kind.is_integer:
        raise Unprovable
    return value._replace(kind=INT) if value.kind.bits < INT.bits else value


def common(left: Number, right: Number) -> tuple[Number, Number]:
    left, right = promote(left), promote(right)
    kind = max(left.kind, right.kind, key=lambda kind: (kind.bits, not kind.signed))
    return convert(left, kind), convert(right, kind)


def sign(kind: Kind) -> str:
    return "signed" if kind.signed else "unsigned"


def truth(value: Number) -> Code:
    """Pushes zero if the value is."""
    return floats.rank(value) if value.kind.is_float else value.code


def unary(mark: str, value: Number) -> Number:
    if value.kind.is_float and mark != "~":
        return floats.negate(value) if mark == "-" else value
    value = promote(value)
    if mark == "+":
        return value
    if value.known is not None:
        return integer(-int(value.known) - (mark == "~"), value.kind)
    code = value.code + op("bit_not") if mark == "~" else constant(0) + value.code + op("sub")
    return Number(value.kind, code + extend(value.kind))


def doubled(whole: Number, limit: Number) -> tuple[Code, Code] | None:
    """An integer and a constant `double` as integers that compare as they do: twice each, with any
    fraction as a half."""
    number = limit.known
    if not whole.kind.is_integer or limit.kind != DOUBLE or number is None:
        return None
    if not abs(number) < 1 << 53:
        return None
    # What doubling would overflow is left to gdb.
    fits = op("dup") + op("dup") + extend(whole.kind._replace(bits=62)) + op("equal")
    code = whole.code + fits + pass_unless() + ops("dup add")
    return code, constant(math.floor(number) + math.ceil(number))


def compare(mark: str, left: Number, right: Number) -> Number:
    less = "less_signed"
    if pair := doubled(left, right):
        code = pair[0] + pair[1]
    elif pair := doubled(right, left):
        code = pair[1] + pair[0]
    elif left.kind.is_float or right.kind.is_float:
        left, right = floats.common(left, right)
        code = floats.rank(left) + floats.rank(right)
    elif left.kind.is_integer and right.kind.is_integer:
        left, right = common(left, right)
        code, less = left.code + right.code, f"less_{sign(left.kind)}"
    else:
        code, less = left.code + right.code, "less_unsigned"
    return Number(INT, code + ops(COMPARISONS[mark].format(less=less)))


def stride(pointer: Number) -> int:
    assert pointer.kind.target is not None
    target = pointer.kind.target.strip_typedefs()
    if not target.sizeof or target.dynamic:
        raise Unprovable
    return int(target.sizeof)


def pointer_arithmetic(mark: str, left: Number, right: Number) -> Number:
    if mark == "+" and left.kind.is_integer:
        left, right = right, left
    if left.kind.target is None or mark not in ("+", "-") or right.kind.is_float:
        raise Unprovable
    if right.kind.is_integer:
        scaled = binary("*", convert(right, LONG), integer(stride(left), LONG))
        return Number(left.kind, left.code + scaled.code + op(OPERATORS[mark]))
    if mark == "-" and stride(left) == stride(right) == 1:
        return Number(LONG, left.code + right.code + op("sub"))
    raise Unprovable


def shift(mark: str, left: Number, right: Number) -> Number:
    left, right = promote(left), promote(right)
    # gdb warns of a count that is out of range.
    in_range = op("dup") + constant(left.kind.bits) + op("less_unsigned") + pass_unless()
    how = "lsh" if mark == "<<" else f"rsh_{sign(left.kind)}"
    return Number(left.kind, left.code + right.code + in_range + op(how) + extend(left.kind))


def binary(mark: str, left: Number, right: Number) -> Number:
    if mark in COMPARISONS:
        return compare(mark, left, right)
    if left.kind.target is not None or right.kind.target is not None:
        return pointer_arithmetic(mark, left, right)
    if left.kind.is_float or right.kind.is_float:
        return floats.calculate(mark, left, right)
    if mark in ("<<", ">>"):
        return shift(mark, left, right)
    left, right = common(left, right)
    if mark == "*" and left.known is not None and right.known is not None:
        return integer(int(left.known * right.known), left.kind)
    how = OPERATORS.get(mark) or f"{BY_SIGN[mark]}_{sign(left.kind)}"
    return Number(left.kind, left.code + right.code + op(how) + extend(left.kind))

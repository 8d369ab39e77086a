"""What a part of an expression stands for: an object in memory, or a number that code pushes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import gdb

from .bytecode import Code, Unprovable, constant, op

INTEGERS = (gdb.TYPE_CODE_INT, gdb.TYPE_CODE_CHAR, gdb.TYPE_CODE_BOOL, gdb.TYPE_CODE_ENUM)
REFERENCES = (gdb.TYPE_CODE_REF, gdb.TYPE_CODE_RVALUE_REF)
RECORDS = (gdb.TYPE_CODE_STRUCT, gdb.TYPE_CODE_UNION)


class Kind(NamedTuple):
    """A scalar type."""

    bits: int
    signed: bool = False
    is_float: bool = False
    # What it points to.
    target: gdb.Type | None = None

    @property
    def is_integer(self) -> bool:
        return not self.is_float and self.target is None


INT, LONG, DOUBLE = Kind(32, True), Kind(64, True), Kind(64, True, True)


class Number(NamedTuple):
    """An integer is pushed extended to 64 bits, and any float as the bits of a `double`."""

    kind: Kind
    code: Code
    known: int | float | None = None


class Object(NamedTuple):
    type: gdb.Type
    # Pushes its address.
    code: Code


class Bits(NamedTuple):
    """A scalar as memory or a register has it, in the low bits of what the code pushes."""

    type: gdb.Type
    code: Code


def kind_of(declared: gdb.Type) -> Kind:
    plain = declared.strip_typedefs()
    bits = 8 * plain.sizeof
    if plain.code == gdb.TYPE_CODE_PTR and bits == 64:
        return Kind(64, target=plain.target())
    if plain.code in INTEGERS and bits in (8, 16, 32, 64):
        return Kind(bits, plain.is_signed)
    if plain.code == gdb.TYPE_CODE_FLT and bits in (32, 64):
        return Kind(bits, True, True)
    raise Unprovable


def extend(kind: Kind) -> Code:
    return [] if kind.bits == 64 else op("ext" if kind.signed else "zero_ext", kind.bits)


def integer(number: int, kind: Kind = INT) -> Number:
    number %= 1 << kind.bits
    if kind.signed and number >> (kind.bits - 1):
        number -= 1 << kind.bits
    return Number(kind, constant(number), number)


def offset_by(code: Code, offset: int) -> Code:
    return code + constant(offset) + op("add") if offset else code


def through_reference(value: Object | Bits) -> Object | Bits:
    plain = value.type.strip_typedefs()
    if plain.code not in REFERENCES:
        return value
    return Object(plain.target(), value.code + (op("ref64") if isinstance(value, Object) else []))


def fields(record: gdb.Type, name: str, start: int = 0) -> Iterator[tuple[gdb.Field, int]]:
    """Each member of this name, with its offset in bits. A class's own hides those of its bases."""
    own = [field for field in record.fields() if field.name == name and not field.is_base_class]
    inner = [field for field in record.fields() if field.is_base_class or not field.name]
    for field in own or inner:
        # A static member or a virtual base has no fixed place.
        position = getattr(field, "bitpos", None)
        if position is None or position < 0 or (field.is_base_class and record.dynamic):
            raise Unprovable
        if own:
            yield field, start + position
        elif field.type.strip_typedefs().code in RECORDS:
            yield from fields(field.type.strip_typedefs(), name, start + position)


def is_polymorphic(record: gdb.Type) -> bool:
    return any(
        field.artificial or (field.is_base_class and is_polymorphic(field.type.strip_typedefs()))
        for field in record.fields()
    )


def member(whole: Object, name: str) -> Object | Bits:
    record = whole.type.strip_typedefs()
    if record.code not in RECORDS:
        raise Unprovable
    found = list(fields(record, name))
    # With `print object`, gdb looks in the object's real class.
    if len(found) != 1 or (gdb.parameter("print object") and is_polymorphic(record)):
        raise Unprovable
    [(field, position)] = found
    if not field.bitsize:
        return through_reference(Object(field.type, offset_by(whole.code, position // 8)))
    kind = kind_of(field.type)
    unit, shift = divmod(position, kind.bits)
    if shift + field.bitsize > kind.bits:
        raise Unprovable
    code = offset_by(whole.code, unit * kind.bits // 8) + op(f"ref{kind.bits}")
    code += constant(shift) + op("rsh_unsigned") + extend(kind._replace(bits=field.bitsize))
    return Bits(field.type, code)

"""Agent bytecode, with Ferrule's own operations. Code is a list, and lists are joined with +."""

from __future__ import annotations

import re
from typing import Union

MASK = (1 << 64) - 1
MAX_SIZE = 0xFFFF


class Unprovable(Exception):
    """Only gdb can say what this comes to."""


class Label:
    """A place in code."""


# An operation's bytes, a place, or a jump's opcode with its target.
Code = list[Union[bytes, Label, tuple[int, Label]]]  # noqa: UP007 (gdb may have Python 3.9)

# By gdb's name for each: the opcode, and the size of its operand.
OPERATIONS = {
    **{
        name: (opcode, 0)
        for first, names in [
            (0x02, "add sub mul div_signed div_unsigned rem_signed rem_unsigned"),
            (0x09, "lsh rsh_signed rsh_unsigned"),
            (0x0E, "log_not bit_and bit_or bit_xor bit_not equal less_signed less_unsigned"),
            (0x17, "ref8 ref16 ref32 ref64"),
            (0x27, "end dup pop"),
        ]
        for opcode, name in enumerate(names.split(), first)
    },
    "ext": (0x16, 1),
    "const8": (0x22, 1),
    "const16": (0x23, 2),
    "const32": (0x24, 4),
    "const64": (0x25, 8),
    "reg": (0x26, 2),
    "zero_ext": (0x2A, 1),
    "swap": (0x2B, 0),
    "pick": (0x32, 1),
    "rot": (0x33, 0),
    "is_thread": (0xF1, 4),
    "vector": (0xF2, 1),
    "skip": (0xF3, 4),
    "float": (0xF4, 1),
}
IF_GOTO, GOTO = 0x20, 0x21


def op(name: str, operand: int = 0) -> Code:
    opcode, size = OPERATIONS[name]
    return [bytes([opcode]) + (operand % (1 << 8 * size)).to_bytes(size, "big")]


def ops(names: str) -> Code:
    return [item for name in names.split() for item in op(name)]


def constant(number: int) -> Code:
    number &= MASK
    return op(f"const{next(bits for bits in (8, 16, 32, 64) if number >> bits == 0)}", number)


def goto(label: Label) -> Code:
    return [(GOTO, label)]


def if_goto(label: Label) -> Code:
    return [(IF_GOTO, label)]


def choose(if_true: Code, if_false: Code) -> Code:
    """Pops a value, and runs one or the other."""
    true, done = Label(), Label()
    return [*if_goto(true), *if_false, *goto(done), true, *if_true, done]


# The two ends of a filter: gdb hears of the hit, or does not.
PASS = constant(1) + op("end")
DROP = constant(0) + op("end")


def pass_unless() -> Code:
    """Pops a value, and leaves the hit to gdb if it is zero."""
    sure = Label()
    return [*if_goto(sure), *PASS, sure]


def pass_if() -> Code:
    return op("log_not") + pass_unless()


def assemble(code: Code) -> bytes:
    output = bytearray()
    places: dict[Label, int] = {}
    jumps = []
    for item in code:
        if isinstance(item, Label):
            places[item] = len(output)
        elif isinstance(item, bytes):
            output += item
        else:
            jumps.append((len(output), item[1]))
            output += bytes([item[0], 0, 0])
    if len(output) > MAX_SIZE:
        raise Unprovable
    for offset, label in jumps:
        output[offset + 1 : offset + 3] = places[label].to_bytes(2, "big")
    return bytes(output)


def from_listing(listing: str) -> Code:
    """The code that `maint agent-eval` printed, without its `end`."""
    rows = re.findall(r"(?m)^ *(\d+)  (\w+) *(-?\d*)$", listing)
    if not rows or rows[-1][1] != "end":
        raise Unprovable
    labels = {offset: Label() for offset, _, _ in rows}
    targets = {operand for _, name, operand in rows if name.endswith("goto")}
    code: Code = []
    for offset, name, operand in rows:
        code += [labels[offset]] if offset in targets else []
        if name.endswith("goto"):
            code += (goto if name == "goto" else if_goto)(labels[operand])
        elif name in OPERATIONS:
            code += op(name, int(operand or 0))
        else:
            raise Unprovable
    return code[:-1]

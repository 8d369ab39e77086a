"""Where the variables and registers are, at the place where a condition is tested."""

from __future__ import annotations

import contextlib
import re

import gdb

from . import arithmetic, remote
from .bytecode import Code, Unprovable, constant, from_listing, op
from .commands import output_of
from .values import Bits, Kind, Number, Object, extend, member, through_reference

# The general registers, in the order of the stub's numbers.
GENERAL = {
    "i386:x86-64": [
        *("rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "rsp"),
        *(f"r{number}" for number in range(8, 16)),
        "rip",
    ],
    "aarch64": [*(f"x{number}" for number in range(31)), "sp", "pc"],
}
TYPE_WORDS = {"char", "short", "int", "long", "signed", "unsigned", "float", "double", "void"}
TAGS = {"struct", "union", "enum", "class"}
QUALIFIERS = {"const", "volatile"}


def register(name: str) -> Code | None:
    """Pushes the low 64 bits of the register that has this name, or that a part with it is in."""
    names = GENERAL.get(gdb.selected_inferior().architecture().name(), [])
    if vector := re.fullmatch(r"[xyz]mm(\d+)" if "rip" in names else r"[vzqds](\d+)", name):
        return op("vector", int(vector[1]))
    wide = re.sub(r"^e(?=..$)", "r", re.sub(r"(?<=\d)d$", "", re.sub(r"^w", "x", name)))
    for candidate in (wide, {"sp": "rsp", "pc": "rip"}.get(name)):
        if candidate in names:
            return op("reg", names.index(candidate))
    return None


class Scope:
    """The names that are visible in a block."""

    def __init__(self, block: gdb.Block | None, language: str) -> None:
        self.block = block
        self.language = language

    def symbol(self, name: str) -> tuple[gdb.Symbol | None, bool]:
        """The symbol, and whether the name is that of a member of `this` instead."""
        symbol, is_member = gdb.lookup_symbol(name, *filter(None, [self.block]))
        return symbol, is_member

    def is_type(self, word: str) -> bool:
        if word in TYPE_WORDS | TAGS | QUALIFIERS:
            return True
        symbol = None if word.startswith("$") else self.symbol(word)[0]
        return symbol is not None and symbol.addr_class == gdb.SYMBOL_LOC_TYPEDEF

    def type(self, text: str) -> gdb.Type:
        words = [word for word in text.split() if word not in QUALIFIERS]
        name = " ".join(word for word in words if word != "*")
        name = {"unsigned": "unsigned int", "long int": "long"}.get(name, name)
        found = gdb.lookup_type(name, *filter(None, [self.block]))
        for _ in range(words.count("*")):
            found = found.pointer()
        return found

    def variable(self, name: str) -> Number | Object | Bits:
        symbol, is_member = self.symbol(name)
        if is_member:
            this = arithmetic.fetch(self.variable("this"))
            return member(Object(this.kind.target, this.code), name)
        if symbol is None or symbol.type is None or symbol.type.dynamic:
            raise Unprovable
        if symbol.addr_class == gdb.SYMBOL_LOC_CONST:
            return arithmetic.of_value(symbol.value())
        if symbol.addr_class == gdb.SYMBOL_LOC_STATIC:
            return through_reference(Object(symbol.type, constant(int(symbol.value().address))))
        if symbol.addr_class == gdb.SYMBOL_LOC_TYPEDEF or symbol.is_function:
            raise Unprovable
        return through_reference(self.locate(name, symbol))

    def locate(self, name: str, symbol: gdb.Symbol) -> Object | Bits:
        raise Unprovable

    def register(self, name: str) -> Number:
        raise Unprovable


class Site(Scope):
    """The scope at a breakpoint. It remembers what it has asked gdb."""

    def __init__(self, address: int) -> None:
        block = None
        with contextlib.suppress(RuntimeError):
            block = gdb.block_for_pc(address)
        self.address = address
        self.line = gdb.find_pc_line(address)
        super().__init__(block, language_of(self.line.symtab))
        self.answers: dict[str, str] = {}

    def ask(self, command: str) -> str:
        if command not in self.answers:
            self.answers[command] = output_of(command)
        return self.answers[command]

    def translation(self, expression: str) -> Code:
        """gdb's own bytecode. It takes no address, so the names that may lead here are tried."""
        block, places = self.block, []
        if self.line.symtab:
            places.append(f"-at '{self.line.symtab.filename}':{self.line.line},")
        while block and not block.function:
            block = block.superblock
        if block:
            places.append(f"-at '{block.function.name}',")
        with contextlib.suppress(gdb.error):
            if gdb.newest_frame().pc() == self.address:
                places.append("")
        for place in places:
            for listing in self.ask(f"maint agent-eval {place} {expression}").split("Scope: ")[1:]:
                if int(listing.split()[0], 16) == self.address:
                    return from_listing(listing)
        raise Unprovable

    def description(self, name: str, symbol: gdb.Symbol) -> str:
        """gdb's words for where a variable is."""
        if symbol.addr_class == gdb.SYMBOL_LOC_UNRESOLVED:
            return self.ask(f"info address {name}").partition('" is ')[2]
        listing = self.ask(f"info scope *{self.address}")
        pattern = rf"(?ms)^Symbol {re.escape(name)} is (.*?), length \d+\.$"
        if found := re.search(pattern, listing):
            for start, end, text in re.findall(r"Range (0x\w+)-(0x\w+): (.*)", found[1]):
                if int(start, 16) <= self.address < int(end, 16):
                    return str(text)
            return found[1]
        # `info address` looks from the selected frame, where the name may mean something else.
        there = gdb.lookup_symbol(name)[0]
        is_same = there and (there.symtab.filename, there.line) == (
            symbol.symtab.filename,
            symbol.line,
        )
        return self.ask(f"info address {name}").partition('" is ')[2] if is_same else ""

    def is_mistranslated(self, expression: str) -> bool:
        """Where DWARF does not place a thread-local variable, as GCC's for AArch64 does not, gdb's
        bytecode takes its offset for its address."""
        for name in re.findall(r"[A-Za-z_]\w*(?:::\w+)*", expression):
            symbol = self.symbol(name)[0]
            is_unplaced = symbol is not None and symbol.addr_class == gdb.SYMBOL_LOC_UNRESOLVED
            if is_unplaced and "thread-local" in self.description(name, symbol):
                return True
        return False

    def locate(self, name: str, symbol: gdb.Symbol) -> Object | Bits:
        description = self.description(name, symbol)
        held = re.fullmatch(r"a variable in \$(\w+)", description)
        if held and (code := register(held[1])):
            return Bits(symbol.type, code)
        pattern = r"(?s)a thread-local variable at offset (0x\w+).*?`(.*)'"
        if local := re.match(pattern, description):
            # A declaration in one module may stand for another's variable.
            if local[2] != symbol.symtab.objfile.filename:
                raise Unprovable
            return Object(symbol.type, self.thread_local(symbol, int(local[1], 16)))
        if self.is_mistranslated(name):
            raise Unprovable
        with contextlib.suppress(Unprovable):
            return Object(symbol.type, self.translation(f"&{name}"))
        return Bits(symbol.type, self.translation(name))

    def thread_local(self, symbol: gdb.Symbol, offset: int) -> Code:
        objfile = symbol.symtab.objfile
        # The stub knows a library by any address in it.
        module = 0
        if (objfile.owner or objfile).filename != gdb.current_progspace().filename:
            is_here = self.line.symtab and self.line.symtab.objfile == objfile
            module = self.address if is_here else symbol.symtab.static_block().start
            if not gdb.solib_name(module):
                raise Unprovable
        reply = remote.ask(
            f"qferrule.ThreadLocal:{gdb.selected_inferior().pid:x},{module:x},{offset:x}"
        )
        if not reply.startswith(b"X"):
            raise Unprovable
        return [bytes.fromhex(reply[1:].decode())]

    def register(self, name: str) -> Number:
        code = register(name)
        declared = self.ask(f"whatis ${name}").partition(" = ")[2].strip()
        if code and "*" in declared:
            return Number(Kind(64, target=gdb.lookup_type("void")), code)
        sized = re.fullmatch(r"(u?)int(32|64)_t|(unsigned )?(long)", declared)
        if not code or not sized:
            raise Unprovable
        kind = Kind(int(sized[2] or 64), not (sized[1] or sized[3]))
        return Number(kind, code + extend(kind))


def language_of(symtab: gdb.Symtab | None) -> str:
    """The language that gdb reads a condition in, or "" if it is neither C nor C++."""
    chosen = gdb.parameter("language")
    if chosen not in ("auto", "local"):
        return str(chosen) if chosen in ("c", "c++") else ""
    if symtab is None:
        return "c"
    producer = symtab.producer or ""
    if "C++" in producer or re.search(r"\.(cc|cpp|cxx|C|hh|hpp|tcc)$", symtab.filename):
        return "c++"
    return "c" if re.search(r"\.[chS]$", symtab.filename) or re.match(r"GNU C\d", producer) else ""

"""$ferrule_sym: the address of a symbol that only the stub can find."""

from __future__ import annotations

from xml.etree import ElementTree

import gdb

from . import remote


class FerruleSym(gdb.Function):  # type: ignore[misc]
    """The address of a symbol in the program that Ferrule is debugging.
    Usage: $ferrule_sym("[OPTION]... NAME"), with what "monitor sym" takes."""

    def invoke(self, name: gdb.Value) -> gdb.Value:
        text = name.string()
        if not remote.is_ferrule():
            raise gdb.GdbError("$ferrule_sym needs a connection to Ferrule.")
        symbols = remote.read_object("symbols", text).findall("symbol")
        symbols = [symbol for symbol in symbols if symbol.get("kind") != "thread-local"]
        if not symbols:
            raise gdb.GdbError(f'No symbol with an address matches "{text}".')

        def remoteness(symbol: ElementTree.Element) -> tuple[bool, ...]:
            found = symbol.get("name", "")
            is_hidden, is_local = symbol.get("hidden") == "yes", symbol.get("local") == "yes"
            return (" [clone " in found, not found.startswith(text), is_hidden, is_local)

        nearest = min(map(remoteness, symbols))
        best = {s.get("address", ""): s for s in symbols if remoteness(s) == nearest}
        if len(best) > 1:
            choices = [f"\n  {s.get('name')} in {s.get('module')}" for s in best.values()]
            raise gdb.GdbError(f'"{text}" is ambiguous:' + "".join(choices[:10]))
        [(address, symbol)] = best.items()
        if symbol.get("kind") == "indirect":
            gdb.write(f'warning: "{text}" is an indirect function; this is its resolver.\n')
        is_thumb = symbol.get("thumb") == "yes"
        if is_thumb and gdb.execute(f"info symbol {address}", to_string=True).startswith("No "):
            gdb.write(f'warning: to break at "{text}", first `set arm fallback-mode thumb`.\n')
        return gdb.Value(int(address, 16)).cast(gdb.lookup_type("unsigned long"))

"""Ferrule's additions to gdb. Source this file from ~/.gdbinit.

- TAB completes `monitor` commands, by asking the stub.
- $ferrule_sym("NAME") is the address of a symbol in the running program, even one whose binary
  gdb does not have: `break *$ferrule_sym("main")`.
- Conditions that gdb would test by itself, at a few hundred hits a second, are tested by the stub
  first. So are `thread N`, ignore counts and `watch X if ...`.
  `set ferrule-filters off` leaves them to gdb.
"""

import sys
import types


def ferrule_load(*sources: "tuple[str, str]") -> None:
    """Makes a package of the modules, each of which imports only those before it."""
    previous = sys.modules.get("ferrule_gdb.install")
    if previous:
        previous.uninstall()
    package = sys.modules["ferrule_gdb"] = types.ModuleType("ferrule_gdb")
    package.__path__ = []
    for name, source in sources:
        module = sys.modules[f"ferrule_gdb.{name}"] = types.ModuleType(f"ferrule_gdb.{name}")
        module.__package__ = "ferrule_gdb"
        setattr(package, name, module)
        exec(compile(source, f"<ferrule {name}>", "exec"), module.__dict__)
    package.install.install()


def ferrule_look() -> None:
    """Called by the hooks on `target remote`."""
    sys.modules["ferrule_gdb.monitor"].look()

"""Builds the programs under tests/programs for the target's CPU."""

import hashlib
import subprocess
from pathlib import Path

from .abis import ABIS, Abi
from .target import Target
from .vm import SCRIPTS

SOURCES = Path(__file__).parent.parent / "programs"


class Programs:
    def __init__(self, target: Target) -> None:
        self._target = target

    def __call__(self, name: str, *flags: str, musl: bool = False, abi: str = "") -> Path:
        """Builds NAME.c, NAME.cpp or NAME.cc once for each set of flags, and returns its path."""
        kind = ABIS[abi] if abi else self._target.abi
        flags = (*kind.flags, *flags)
        variant = hashlib.sha256(repr((flags, musl)).encode()).hexdigest()[:8]
        output = self._target.shared / "programs" / variant / name
        if not output.exists():
            output.parent.mkdir(parents=True, exist_ok=True)
            [source] = [*SOURCES.glob(f"{name}.c*")]
            compiler = self._compiler(source, musl, kind)
            command = [compiler, "-g", "-Wall", "-pthread", str(source), *flags, "-o", str(output)]
            done = subprocess.run(command, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
        return output

    def _compiler(self, source: Path, musl: bool, abi: Abi) -> str:
        if musl:
            assert abi.word_size == 8, "there is no 32-bit musl here"
            return str(SCRIPTS / "musl-gcc") if self._target.is_vm else "musl-gcc"
        prefix = abi.cross if self._target.is_vm or abi.arch == "arm" else ""
        return prefix + ("gcc" if source.suffix == ".c" else "g++")


def line_of(source: str, marker: str) -> str:
    """FILE:LINE of the one line in a program that contains `marker`, for gdb's `break`."""
    lines = (SOURCES / source).read_text().splitlines()
    [number] = [number for number, line in enumerate(lines, 1) if marker in line]
    return f"{source}:{number}"

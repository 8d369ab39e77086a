"""The workstation's half of the bridge."""

import shlex
from pathlib import Path

from .process import Process
from .road import Road
from .target import Target, Word


class Workstation:
    """The machine on which the debugger runs, with a cache of its own."""

    # Enough that the bridge does all that it does for a distant stub.
    DELAY = 0.001

    def __init__(self, target: Target, ferrule: Path, cache: Path) -> None:
        self.ferrule = ferrule
        self.cache = cache
        self._target = target
        self._roads: list[Road] = []

    def road(self, port: int, delay: float = DELAY) -> Road:
        self._roads.append(Road(port, delay))
        return self._roads[-1]

    def _words(self, *args: Word) -> list[str]:
        return ["env", f"XDG_CACHE_HOME={self.cache}", str(self.ferrule), *map(str, args)]

    def pipe(self, *args: Word) -> str:
        """What follows `target remote` for a bridge with these arguments."""
        return f"| {shlex.join(self._words('connect', *args))}"

    def run(self, *args: Word) -> Process:
        """Starts `ferrule` here."""
        self._target.started.append(process := Process(self._words(*args)))
        return process

    def listen(self, *args: Word) -> tuple[Process, int]:
        """Starts a bridge that takes clients at the port that it returns."""
        process = self.run("connect", "--listen", "127.0.0.1:0", *args)
        return process, int(process.expect(r"Listening on port (\d+)\n")[1])

    def close(self) -> None:
        for road in self._roads:
            road.close()

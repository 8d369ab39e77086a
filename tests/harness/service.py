"""programs/service.c, and what tests ask of it."""

import signal

from .gdb import Gdb
from .process import Process
from .programs import Programs
from .target import Target, wait_until


class Service:
    def __init__(self, target: Target, build: Programs, *args: str) -> None:
        self.path = build("service", "-O1")
        self.process: Process = target.spawn(self.path, *args)
        self.pid = self.process.pid
        self._target = target
        self.process.expect("ready")
        awake = f"grep -l 'State:.R' /proc/{self.pid}/task/*/status | wc -l"
        wait_until(lambda: int(target.run(awake)) == 0, "its threads wait")

    def noticed(self) -> str:
        """Checks that it runs and is not traced, and returns what it has noticed."""
        assert self._target.status(self.pid, "TracerPid") == "0"
        self.process.signal(signal.SIGUSR1)
        return self.process.expect(r"noticed (.*)\n")[1]

    def copies(self) -> list[int]:
        """The live processes that were forked from it."""
        script = "grep -l frl-snapshot /proc/[0-9]*/comm 2>/dev/null || true"
        pids = [int(path.split("/")[2]) for path in self._target.run(script).split()]
        link = "readlink /proc/{}/exe || true"
        return [pid for pid in pids if self._target.run(link.format(pid)).strip() == str(self.path)]


def assert_one_instant(gdb: Gdb) -> int:
    """Checks that every kind of memory is from the same lap or the next, and returns the lap."""
    laps = [gdb.number(f"*{name}") for name in ("plain", "shared", "unforked", "wiped")]
    assert laps == sorted(laps, reverse=True) and laps[-1] >= max(laps[0] - 1, 1), laps
    return laps[0]

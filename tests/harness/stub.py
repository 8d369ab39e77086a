"""The stub under test."""

from collections.abc import Callable
from functools import cached_property

from .process import Process
from .target import Target


class Stub:
    """A running `ferrule`. A program that it launches prints to the same transcript."""

    def __init__(
        self,
        target: Target,
        process: Process,
        loopback: bool = True,
        detour: Callable[[int], int] = int,
    ) -> None:
        self.process = process
        self.pid = process.pid
        self.expect = process.expect
        self.signal = process.signal
        self.wait = process.wait
        self._target = target
        self._loopback = loopback
        self._detour = detour

    @property
    def output(self) -> str:
        return self.process.output

    @cached_property
    def target_port(self) -> int:
        """Waits until it listens, and returns the port on the target."""
        return int(self.process.transcript.find(r"Listening on port (\d+)\r?\n")[1])

    @cached_property
    def port(self) -> int:
        """Waits until it listens, and returns the port to connect to from here."""
        return self._detour(self._target.reach(self.target_port, self._loopback))

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @property
    def program_pid(self) -> int:
        """The process named on the command line."""
        return int(self.process.transcript.find(r"(?:created|Attached); pid = (\d+)\r?\n")[1])

"""A running process whose output a test can wait for."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence

from .transcript import TIMEOUT, Transcript


class Process:
    """A process on this machine. Its standard output and error make one transcript."""

    def __init__(self, argv: Sequence[str], env: Mapping[str, str] | None = None) -> None:
        self.transcript = Transcript(shlex.join(argv)[-200:])
        self._child = subprocess.Popen(
            argv,
            env=None if env is None else {**os.environ, **env},
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        self.pid = self._child.pid
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        assert self._child.stdout
        with self._child.stdout as output:
            while data := output.read(65536):
                self.transcript.add(data)
        self.transcript.end()

    @property
    def output(self) -> str:
        """All that it has printed so far."""
        return self.transcript.text

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    def expect(self, pattern: str, timeout: float = TIMEOUT) -> re.Match[str]:
        """Waits for `pattern` to appear after the previous match."""
        __tracebackhide__ = True
        return self.transcript.expect(pattern, timeout)

    def write(self, text: str) -> None:
        assert self._child.stdin
        self._child.stdin.write(text.encode(errors="surrogateescape"))

    def close_input(self) -> None:
        assert self._child.stdin
        self._child.stdin.close()

    def signal(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def wait(self) -> int:
        """Waits for the exit, and returns its status."""
        return self._child.wait(TIMEOUT)

    def finish(self) -> tuple[int, str]:
        """Waits for the exit and for the end of the output, which children may hold open."""
        status = self.wait()
        self._reader.join(TIMEOUT)
        assert not self._reader.is_alive(), f"something that {self.transcript.name} started lives"
        return status, self.output

    def close(self) -> None:
        """Ends the process, and those left in its group."""
        if self.running or self._reader.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._child.pid, signal.SIGKILL)
        self.wait()
        self.close_input()

"""The machine on which the stub and the programs run."""

import os
import platform
import shlex
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from .abis import ABIS
from .cable import Cable
from .noise import Noise
from .process import Process
from .transcript import TIMEOUT

Word = str | int | Path


class Target:
    """This machine. Files under `shared` have the same path for the tests and for the target."""

    is_vm = False
    # The COMM that is quickest to reach from here.
    comm = ":0"

    def __init__(self, shared: Path, ferrule: Path) -> None:
        self.shared = shared
        self.abi = ABIS[platform.machine()]
        self.sysroot = Path("/")
        # A copy is safe from a rebuild during the run, and other users can reach it.
        self.ferrule = Path(shutil.copy(ferrule, shared / "ferrule"))
        self.started: list[Process] = []

    @property
    def arch(self) -> str:
        """The CPU as the test's programs see it."""
        return self.abi.arch

    def shell(self, script: str) -> list[str]:
        """A command for this machine that runs `script` on the target."""
        return ["sh", "-c", script]

    def command(self, *argv: Word) -> str:
        """A shell command for this machine that runs `argv` on the target."""
        return shlex.join(self.shell(f"exec {quote(argv)}"))

    def run(self, script: str) -> str:
        """Runs a shell script, which must succeed, and returns its output."""
        done = self._capture(script)
        assert done.returncode == 0, f"{script}: {done.stderr.decode(errors='replace')}"
        return done.stdout.decode(errors="backslashreplace")

    def _capture(self, script: str) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(
            self.shell(script), stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT
        )

    def spawn(
        self, *argv: Word, env: Mapping[str, str] | None = None, cwd: Path | None = None
    ) -> Process:
        """Starts a program, which is ended with the test."""
        settings = [f"{name}={value}" for name, value in (env or {}).items()]
        words = ["env", *settings, *argv] if settings else argv
        process = self._start(f"cd {quote([cwd or self.shared])} && exec {quote(words)}")
        self.started.append(process)
        return process

    def _start(self, script: str) -> Process:
        return Process(self.shell(script))

    def kill(self, pid: int, number: signal.Signals) -> None:
        os.kill(pid, number)

    def status(self, pid: int, key: str) -> str:
        """One line of /proc/PID/status, or nothing if the process has gone."""
        lines = self.run(f"cat /proc/{pid}/status 2>/dev/null || true").splitlines()
        return dict(line.partition(":")[::2] for line in lines).get(key, "").strip()

    def reach(self, port: int, loopback: bool = True) -> int:
        """The port on this machine's loopback that leads to `port` on the target."""
        return port

    def cable(self, noise: Noise | None = None) -> Cable:
        return Cable.between_ptys(noise)

    def close(self) -> None:
        self.ferrule.unlink()


def quote(words: Sequence[Word]) -> str:
    return shlex.join(str(word) for word in words)


def wait_until(condition: Callable[[], object], what: str) -> None:
    """Waits for a state that nothing announces, such as one in /proc."""
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.01)

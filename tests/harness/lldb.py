"""A real lldb, driven a command at a time."""

import itertools
import re
import signal
import subprocess
from functools import cache
from pathlib import Path

from .process import Process
from .stub import Stub
from .target import Target
from .transcript import TIMEOUT

VERSIONS = [14, 22]
SETTINGS = [
    "auto-confirm true",
    "use-color false",
    # The system's debug information would make runs slow, and differ between machines.
    "symbols.enable-external-lookup false",
    "stop-disassembly-display never",
    f"plugin.process.gdb-remote.packet-timeout {int(TIMEOUT)}",
]


@cache
def executable(version: int) -> str:
    if version == 14:
        return "lldb-14"
    fetch = Path(__file__).parent.parent / "fetch-lldb"
    return subprocess.run([fetch], check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


class Lldb(Process):
    stub: Stub

    def __init__(self, version: int, target: Target, *arguments: str | Path) -> None:
        options = [word for setting in SETTINGS for word in ("-O", f"settings set {setting}")]
        env = {"TERM": "dumb", "LC_ALL": "C.UTF-8", "DEBUGINFOD_URLS": ""}
        if version == 14:
            # Debian's build looks for its Python module in the wrong place.
            env["PYTHONPATH"] = "/usr/lib/llvm-14/lib/python3.11/dist-packages"
        super().__init__(
            [executable(version), "--no-lldbinit", *options, *map(str, arguments)], env
        )
        target.started.append(self)
        self.transcript.name = f"lldb-{version}"
        self.version = version
        self._marks = itertools.count()

    def __call__(self, command: str, pattern: str = "") -> str:
        """Runs a command to its end and returns its output, in which `pattern` must appear."""
        __tracebackhide__ = True
        start = self.transcript.position = len(self.output)
        # Without a terminal there is no prompt to wait for, so a second command marks the end.
        mark = f"end-{next(self._marks)}"
        self.write(f"{command}\n{mark}\n")
        end = self.transcript.find(f"error: '{mark}' is not a valid command.\n", start)
        return self._check(self.output[start : end.start()], pattern)

    def resume(self, command: str, pattern: str = "") -> str:
        """Runs a command that sets the program going, and waits for the stop or the exit."""
        __tracebackhide__ = True
        self.transcript.position = len(self.output)
        self.write(f"{command}\n")
        return self.stopped(pattern)

    def stopped(self, pattern: str = "") -> str:
        """Waits for the first stop or exit since the last command."""
        __tracebackhide__ = True
        event = self.expect(r"Process \d+ (stopped\n(?s:.*?)stop reason = .*\n.*|exited.*)\n")
        self("version")
        return self._check(self.output[event.start() :], pattern)

    def interrupt(self, pattern: str = "signal SIGSTOP") -> str:
        """Presses Ctrl-C."""
        self.signal(signal.SIGINT)
        return self.stopped(pattern)

    def run_to(self, function: str) -> str:
        __tracebackhide__ = True
        self(f"breakpoint set --one-shot true --name {function}", "Breakpoint")
        return self.resume("continue", f"breakpoint.*`{function}")

    def run_to_exit(self, status: int = 0) -> str:
        __tracebackhide__ = True
        return self.resume("continue", f"exited with status = {status} ")

    def _check(self, output: str, pattern: str) -> str:
        __tracebackhide__ = True
        if not re.search(pattern, output, re.MULTILINE | re.DOTALL):
            raise AssertionError(f"no {pattern!r} in:\n{output}")
        return output

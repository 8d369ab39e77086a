"""A real gdb, driven a command at a time."""

import re
import signal
import sys
from pathlib import Path

from .process import Process
from .stub import Stub
from .target import Target
from .transcript import TIMEOUT

PROMPT = "(gdb-under-test)"
SETTINGS = [
    "confirm off",
    "width 0",
    "height 0",
    "breakpoint pending on",
    # The system's debug information would make runs slow, and differ between machines.
    "debug-file-directory /nonexistent",
    "auto-load off",
    # To compare them, gdb would fetch much of the program from the target.
    "exec-file-mismatch off",
    "debuginfod enabled off",
    f"remotetimeout {int(TIMEOUT)}",
]


def executable(client: str, target: Target) -> str:
    """The gdb that `client` names: the distribution's, or GDB 18 from the tests' own venv."""
    if client == "gdb18":
        return str(Path(sys.prefix) / "bin" / "gdb")
    return "/usr/bin/gdb-multiarch" if target.is_vm else "/usr/bin/gdb"


class Gdb(Process):
    stub: Stub

    def __init__(self, client: str, target: Target) -> None:
        # Spelt with an escape, or a listing of processes would show the prompt.
        prompt = PROMPT.replace("(", r"\050")
        settings = [*SETTINGS, f"sysroot {target.sysroot}", f"prompt {prompt}"]
        options = [word for setting in settings for word in ("-iex", f"set {setting}")]
        env = {"TERM": "dumb", "LC_ALL": "C.UTF-8"}
        super().__init__([executable(client, target), "-nx", "-q", *options], env)
        self.transcript.name = client
        self.client = client
        self._next_prompt = self.expect(re.escape(PROMPT)).end()

    def __call__(self, command: str, pattern: str = "") -> str:
        """Runs a command to its end and returns its output, in which `pattern` must appear."""
        __tracebackhide__ = True
        self.send(command)
        return self.result(pattern)

    def send(self, command: str) -> None:
        """Starts a command. `expect` then searches what gdb has printed since."""
        self.transcript.add(f"{command}\n".encode())
        self._echo = f"{command}\n"
        self.transcript.position = len(self.output)
        self.write(f"{command}\n")

    def result(self, pattern: str = "") -> str:
        """Waits for the command that was sent to end, and returns its output."""
        __tracebackhide__ = True
        prompt = self.transcript.find(re.escape(PROMPT), self._next_prompt)
        output = self.output[self._next_prompt : prompt.start()].replace(self._echo, "", 1)
        self._next_prompt = prompt.end()
        # On a slow machine, a bridge may show its progress in the middle of any line.
        output = re.sub(r"Ferrule: [^\n]* kB/s\)\n", "", output)
        if not re.search(pattern, output, re.MULTILINE | re.DOTALL):
            raise AssertionError(f"no {pattern!r} in the output of {self._echo}{output}")
        return output

    def interrupt(self, pattern: str = "SIGINT") -> str:
        """Presses Ctrl-C during a command that was sent."""
        self.signal(signal.SIGINT)
        return self.result(pattern)

    def value(self, expression: str) -> str:
        """What `print` shows. The expression may start with a format, such as `/x`."""
        __tracebackhide__ = True
        output = self(f"print {expression}", r"^\$\d+ = ")
        return str(re.findall(r"^\$\d+ = (.*)", output, re.MULTILINE)[0])

    def number(self, expression: str) -> int:
        __tracebackhide__ = True
        return int(self.value(f"(long long) ({expression})"))

    def run_to(self, location: str) -> str:
        __tracebackhide__ = True
        self(f"tbreak {location}", "Temporary breakpoint")
        return self("continue", r"Temporary breakpoint [\d.]+, ")

    def run_to_exit(self, status: int = 0) -> str:
        __tracebackhide__ = True
        return self("continue", f"exited with code 0*{status:o}]" if status else "exited normally")

    def packet(self, request: str) -> str:
        """Sends a packet past gdb, and returns the reply."""
        return self(f"maint packet {request}", "received: ").split('received: "')[1].rstrip()[:-1]

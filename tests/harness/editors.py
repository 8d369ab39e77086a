"""gdb as editors drive it: through MI, and as a debug adapter."""

import itertools
import json
import re
from collections.abc import Sequence
from typing import Any

from .gdb import SETTINGS, executable
from .process import Process
from .target import Target


class Backend(Process):
    def __init__(self, client: str, target: Target, arguments: Sequence[str]) -> None:
        options = [word for setting in SETTINGS for word in ("-iex", f"set {setting}")]
        super().__init__([executable(client, target), "-nx", "-q", *options, *arguments], {})
        target.started.append(self)
        self.transcript.name = client
        self._numbers = itertools.count(1)


class Mi(Backend):
    def __init__(self, client: str, target: Target) -> None:
        super().__init__(client, target, ["--interpreter=mi"])

    def __call__(self, command: str, pattern: str = "") -> str:
        """Runs a command, which must succeed, and returns its result record."""
        __tracebackhide__ = True
        token = next(self._numbers)
        self.transcript.position = len(self.output)
        self.write(f"{token}{command}\n")
        result = self.transcript.find(rf"^{token}\^(.*)\n")[1]
        assert not result.startswith("error") and re.search(pattern, result), f"{command}: {result}"
        return result

    def stop(self, command: str, pattern: str) -> str:
        """Runs a command, and waits for the stop that it leads to."""
        __tracebackhide__ = True
        self(command)
        record = self.expect(r"^\*stopped.*\n")[0]
        assert re.search(pattern, record), f"{command}: {record}"
        return record


class Dap(Backend):
    def __init__(self, client: str, target: Target, arguments: Sequence[str]) -> None:
        super().__init__(client, target, arguments)
        self._unread: list[dict[str, Any]] = []

    def __call__(self, command: str, **arguments: Any) -> Any:
        """Makes a request, which must succeed, and returns the body of the response."""
        return self.response(self.send(command, **arguments))

    def send(self, command: str, **arguments: Any) -> int:
        number = next(self._numbers)
        request = {"seq": number, "type": "request", "command": command, "arguments": arguments}
        text = json.dumps(request)
        self.write(f"Content-Length: {len(text)}\r\n\r\n{text}")
        return number

    def response(self, number: int) -> Any:
        message = self._take("request_seq", number)
        assert message["success"], message
        return message.get("body")

    def event(self, name: str) -> Any:
        """The body of the oldest event of this name that has not been taken."""
        return self._take("event", name).get("body")

    def _take(self, key: str, value: object) -> dict[str, Any]:
        while not (found := [message for message in self._unread if message.get(key) == value]):
            # gdb's JSON is ASCII, so its bytes are characters.
            length = self.expect(r"Content-Length: (\d+)\r\n\r\n")[1]
            self._unread.append(json.loads(self.expect(f"(?s:.{{{length}}})")[0]))
        self._unread.remove(found[0])
        return found[0]

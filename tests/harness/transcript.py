"""Text that arrives over time, and waiting for it."""

import codecs
import os
import re
import threading

# Only a failing test ever waits this long.
TIMEOUT = float(os.environ.get("FERRULE_TEST_TIMEOUT", "60"))


class Transcript:
    """Everything that one source has said. `expect` moves through it from start to end."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.text = ""
        self.position = 0
        self._ended = False
        self._decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")
        self._changed = threading.Condition()

    def add(self, data: bytes) -> None:
        with self._changed:
            self.text += self._decoder.decode(data)
            self._changed.notify_all()

    def end(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def expect(self, pattern: str, timeout: float = TIMEOUT) -> re.Match[str]:
        """Waits for `pattern` to appear after the previous match."""
        __tracebackhide__ = True
        match = self.find(pattern, self.position, timeout)
        self.position = match.end()
        return match

    def find(self, pattern: str, start: int = 0, timeout: float = TIMEOUT) -> re.Match[str]:
        """Waits for `pattern` to appear anywhere from `start` on."""
        __tracebackhide__ = True
        regex = re.compile(pattern, re.MULTILINE)
        with self._changed:
            self._changed.wait_for(lambda: self._ended or regex.search(self.text, start), timeout)
            if match := regex.search(self.text, start):
                return match
            why = "ended" if self._ended else "timed out"
            unread = self.text[start:][-2000:]
            raise AssertionError(f"{self.name} {why} without {pattern!r}, after:\n{unread}")

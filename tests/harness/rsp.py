"""A bare client of the remote protocol, for what no real debugger would send."""

import re
import socket
from pathlib import Path

from .transcript import TIMEOUT


def frame(body: bytes) -> bytes:
    return b"$%s#%02x" % (body, sum(body) % 256)


def escape(data: bytes) -> bytes:
    return re.sub(rb"[#$}*]", lambda special: b"}" + bytes([special[0][0] ^ 0x20]), data)


def decode(body: bytes) -> bytes:
    """Undoes run-length coding, then escapes."""
    plain = bytearray()
    for literal, count in re.findall(rb"([^*]*)(?:\*(.))?", body, re.DOTALL):
        plain += literal
        if count:
            plain += plain[-1:] * (count[0] - 29)
    return re.sub(rb"}(.)", lambda pair: bytes([pair[1][0] ^ 0x20]), bytes(plain), flags=re.DOTALL)


class Rsp:
    """Packets are text in which each character stands for one byte."""

    def __init__(self, address: int | Path) -> None:
        """Connects to a port on loopback, or to a Unix socket."""
        self.socket = socket.socket(socket.AF_INET if isinstance(address, int) else socket.AF_UNIX)
        self.socket.settimeout(TIMEOUT)
        if isinstance(address, int):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.connect(("127.0.0.1", address) if isinstance(address, int) else str(address))
        self.notifications: list[str] = []
        self._input = b""

    def __call__(self, request: str) -> str:
        """Sends a packet and returns the reply."""
        self.send(request)
        return self.receive()

    def allocate(self, size: int) -> int:
        """Greets the stub as lldb does, and has it map memory by a system call in the program."""
        self("qSupported:xmlRegisters=i386,arm,mips,arc")
        self("?")
        return int(self(f"_M{size:x},rw"), 16)

    def send(self, request: str) -> None:
        self.write(frame(request.encode("latin-1")))

    def write(self, data: bytes) -> None:
        self.socket.sendall(data)

    def receive(self, ack: bytes = b"+") -> str:
        """The next packet, decoded. Notifications on the way are put in `notifications`."""
        while True:
            lead, body = self._frame()
            if lead == b"$":
                self.write(ack)
                return body
            self.notifications.append(body)

    def notification(self) -> str:
        if self.notifications:
            return self.notifications.pop(0)
        lead, body = self._frame()
        assert lead == b"%", f"expected a notification, got {body}"
        return body

    def byte(self) -> bytes:
        """The next byte, such as an ack."""
        return self._take(rb".")[0]

    def read_to_end(self) -> bytes:
        """All that the stub sends until it closes the connection."""
        while data := self._read():
            self._input += data
        return self._input

    def _frame(self) -> tuple[bytes, str]:
        _, lead, body, checksum = self._take(rb"\+*([$%])([^#]*)#(..)")
        assert int(checksum, 16) == sum(body) % 256, f"bad checksum on {body!r}"
        return lead, decode(body).decode("latin-1")

    def _take(self, pattern: bytes) -> tuple[bytes, ...]:
        while not (match := re.match(pattern, self._input, re.DOTALL)):
            data = self._read()
            assert data, f"the stub closed the connection after {self._input!r}"
            self._input += data
        self._input = self._input[match.end() :]
        return (match[0], *match.groups())

    def _read(self) -> bytes:
        try:
            return self.socket.recv(1 << 20)
        except ConnectionResetError:
            return b""

    def close(self) -> None:
        self.socket.close()

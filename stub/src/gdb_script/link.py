"""Packets written on gdb's connection itself, for when gdb will not send them."""

from __future__ import annotations

import contextlib
import os
import re
import select
import socket
import stat
from collections.abc import Iterator

import gdb


def find(details: str) -> int:
    """Finds the descriptor of gdb's connection, which `details` names."""
    links = []
    for number in sorted(map(int, os.listdir("/dev/fd"))):
        with contextlib.suppress(OSError):
            status = os.fstat(number)
            if stat.S_ISCHR(status.st_mode) and os.path.samestat(status, os.stat(details)):
                links.append(number)
            elif stat.S_ISSOCK(status.st_mode) and number > 2:
                with socket.socket(fileno=os.dup(number)) as link:
                    peer = link.getpeername()
                name = f":{peer[1]}" if isinstance(peer, tuple) else peer
                if details.endswith(name) if name else details.startswith("|"):
                    links.append(number)
    # `target remote | COMMAND` has a second socket, for the command's standard error.
    if len(links) != (2 if details.startswith("|") else 1):
        raise gdb.GdbError("Restart gdb to send monitor commands to this stub.")
    return links[0]


def send(link: int, packet: str) -> None:
    request = packet.encode()
    os.write(link, b"$%s#%02x" % (request, sum(request) % 256))


def replies(link: int, timeout: float | None = None) -> Iterator[bytes]:
    is_acked = False
    for lead, body in frames(link, timeout):
        is_acked = is_acked or lead == b"+"
        if lead == b"$":
            os.write(link, b"+" if is_acked else b"")
            yield re.sub(rb"(?s)(.)\*(.)", lambda run: run[1] * (run[2][0] - 28), body)


def frames(link: int, timeout: float | None) -> Iterator[tuple[bytes, bytes]]:
    """Reads a byte at a time, so as to take nothing that is meant for gdb."""
    frame = b""
    while True:
        byte = os.read(link, 1) if select.select([link], [], [], timeout)[0] else b""
        if not byte:
            raise gdb.GdbError("Remote connection closed")
        frame += byte
        if frame[:1] not in b"$%" or frame[-3:-2] == b"#":
            yield frame[:1], frame[1:-3]
            frame = b""

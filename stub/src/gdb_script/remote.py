"""Packets to the stub, sent through gdb."""

from __future__ import annotations

import re
from xml.etree import ElementTree

import gdb


def ask(packet: str) -> bytes:
    connection = gdb.selected_inferior().connection
    if not isinstance(connection, gdb.RemoteTargetConnection):
        raise gdb.GdbError('"monitor" command not supported by this target.')
    return bytes(connection.send_packet(packet) or b"")


def to_hex(text: str) -> str:
    return text.encode(gdb.host_charset(), "surrogateescape").hex()


def to_text(data: bytes) -> str:
    return data.decode(gdb.host_charset(), "backslashreplace")


def read_object(name: str, text: str) -> ElementTree.Element:
    """Reads one of the stub's XML objects."""
    document = b""
    while True:
        reply = ask(f"qXfer:{name}:read:{to_hex(text)}:{len(document):x},40000")
        if reply[:1] not in (b"m", b"l"):
            raise gdb.GdbError(to_text(reply[2:]))
        document += re.sub(rb"(?s)}(.)", lambda pair: bytes([pair[1][0] ^ 0x20]), reply[1:])
        if reply[:1] == b"l":
            return ElementTree.fromstring(document)


connections: dict[int, bool] = {}


def is_ferrule() -> bool:
    connection = gdb.selected_inferior().connection
    if not isinstance(connection, gdb.RemoteTargetConnection):
        return False
    if connection.num not in connections:
        reply = ask("qXfer:completions:read::0,1")
        connections[connection.num] = reply == b"m<"
    return connections[connection.num]

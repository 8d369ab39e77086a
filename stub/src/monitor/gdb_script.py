"""Ferrule's additions to gdb. Source this file from ~/.gdbinit.

- TAB completes `monitor` commands, by asking the stub.
- $ferrule_sym("NAME") is the address of a symbol in the running program, even one whose binary
  gdb does not have: `break *$ferrule_sym("main")`.
"""

from __future__ import annotations

import contextlib
import os
import re
import select
import socket
import stat
from collections.abc import Generator, Iterator
from typing import Any
from xml.etree import ElementTree

import gdb


def ferrule_ask(packet: str) -> bytes:
    connection = gdb.selected_inferior().connection
    if not isinstance(connection, gdb.RemoteTargetConnection):
        raise gdb.GdbError('"monitor" command not supported by this target.')
    return bytes(connection.send_packet(packet) or b"")


def ferrule_hex(text: str) -> str:
    return text.encode(gdb.host_charset(), "surrogateescape").hex()


def ferrule_text(data: bytes) -> str:
    return data.decode(gdb.host_charset(), "backslashreplace")


def ferrule_read(name: str, text: str) -> ElementTree.Element:
    """Reads one of the stub's XML objects."""
    document = b""
    while True:
        reply = ferrule_ask(f"qXfer:{name}:read:{ferrule_hex(text)}:{len(document):x},40000")
        if reply[:1] not in (b"m", b"l"):
            raise gdb.GdbError(ferrule_text(reply[2:]))
        document += re.sub(rb"(?s)}(.)", lambda pair: bytes([pair[1][0] ^ 0x20]), reply[1:])
        if reply[:1] == b"l":
            return ElementTree.fromstring(document)


class FerruleSym(gdb.Function):  # type: ignore[misc]
    """The address of a symbol in the program that Ferrule is debugging.
    Usage: $ferrule_sym("[OPTION]... NAME"), with what "monitor sym" takes."""

    def invoke(self, name: gdb.Value) -> gdb.Value:
        text = name.string()
        if not ferrule_is_connected():
            raise gdb.GdbError("$ferrule_sym needs a connection to Ferrule.")
        symbols = ferrule_read("symbols", text).findall("symbol")
        symbols = [symbol for symbol in symbols if symbol.get("kind") != "thread-local"]
        if not symbols:
            raise gdb.GdbError(f'No symbol with an address matches "{text}".')

        def remoteness(symbol: ElementTree.Element) -> tuple[bool, ...]:
            found = symbol.get("name", "")
            is_hidden, is_local = symbol.get("hidden") == "yes", symbol.get("local") == "yes"
            return (" [clone " in found, not found.startswith(text), is_hidden, is_local)

        nearest = min(map(remoteness, symbols))
        best = {s.get("address", ""): s for s in symbols if remoteness(s) == nearest}
        if len(best) > 1:
            choices = [f"\n  {s.get('name')} in {s.get('module')}" for s in best.values()]
            raise gdb.GdbError(f'"{text}" is ambiguous:' + "".join(choices[:10]))
        [(address, symbol)] = best.items()
        if symbol.get("kind") == "indirect":
            gdb.write(f'warning: "{text}" is an indirect function; this is its resolver.\n')
        return gdb.Value(int(address, 16)).cast(gdb.lookup_type("unsigned long"))


class FerruleMonitor(gdb.Command):  # type: ignore[misc]
    """Send a command to the remote monitor (remote targets only).
    With Ferrule, TAB completes it, and "monitor help" lists the commands."""

    def invoke(self, line: str, from_tty: bool) -> None:
        replies = self.paced(line) if ferrule_is_connected() else ferrule_plain_replies(line)
        with contextlib.closing(replies):
            for reply in replies:
                if not reply:
                    raise gdb.GdbError("Target does not support this command.")
                if reply.startswith(b"E01;"):
                    raise gdb.GdbError(ferrule_text(bytes.fromhex(reply[4:].decode())))
                if reply.startswith(b"E."):
                    raise gdb.GdbError(f"Protocol error with Rcmd: {ferrule_text(reply[2:])}")
                if re.fullmatch(rb"E[0-9a-fA-F]{2}", reply):
                    raise gdb.GdbError("Protocol error with Rcmd")
                if reply != b"OK":
                    gdb.write(ferrule_text(bytes.fromhex(reply.lstrip(b"O").decode())))
                    gdb.flush()

    def paced(self, line: str) -> Generator[bytes, None, None]:
        """Python can read just one reply to a packet, so the stub waits to be asked for each."""
        reply = b"O"
        try:
            reply = ferrule_ask(f"qferrule.Rcmd,{ferrule_hex(line)}")
            while ferrule_is_output(reply):
                yield reply
                reply = ferrule_ask("qferrule.More")
            yield reply
        finally:
            # After Ctrl-C, any other packet ends the command.
            if ferrule_is_output(reply):
                with contextlib.suppress(gdb.error, gdb.GdbError):
                    ferrule_ask("vMustReplyEmpty")

    def complete(self, line: str, word: str | None) -> Any:
        try:
            if not ferrule_is_connected():
                return gdb.COMPLETE_SYMBOL
            if word is None:
                # gdb asks where words end. These are its rules that keep a `-` in the word.
                return gdb.COMPLETE_COMMAND
            return ferrule_candidates(ferrule_read("completions", line), line, word)
        except (gdb.error, gdb.GdbError):
            return []


def ferrule_is_output(reply: bytes) -> bool:
    return reply.startswith(b"O") and reply != b"OK"


def ferrule_candidates(found: ElementTree.Element, line: str, word: str) -> list[str]:
    """gdb replaces its own `word` with what the candidates share, and ends a lone one with a blank.
    These make that come out as the stub's answer."""
    before = ferrule_text(bytes.fromhex(ferrule_hex(line))[: int(found.get("start", "0"))])
    typed, start = line[len(before) :], len(line) - len(word)
    matches = [match for match in found if match.get("hex") is None]
    names = [match.text or "" for match in matches]
    insertions = [match.get("insert", match.text or "") for match in matches]
    # Whole names say more, but they may add scopes, and then share less than what was typed.
    shared = os.path.commonprefix(names)  # noqa: RUF071 (these are not paths)
    are_safe = found.get("prefix", "") in shared if shared else found.get("prefix") == typed
    chosen = names if start <= len(before) and are_safe else insertions
    candidates = sorted({(before + text)[start:] for text in chosen})
    if found.get("truncated") == "yes":
        return [word + "...", *candidates]
    if len(matches) == 1 and found.get("final") != "yes":
        return [candidates[0], candidates[0] + " "]
    return candidates


def ferrule_link(details: str) -> int:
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


def ferrule_plain_replies(line: str) -> Generator[bytes, None, None]:
    """qRcmd for another stub, after Ferrule's `monitor` has replaced gdb's own for good.

    Python's `send_packet` would leave all but the first reply unread and the link out of step, so
    this talks on gdb's connection itself, while gdb waits."""
    ferrule_ask("vMustReplyEmpty")  # Fails, in gdb's words, if nothing may be sent now.
    link = ferrule_link(gdb.selected_inferior().connection.details)
    request = f"qRcmd,{ferrule_hex(line)}".encode()
    os.write(link, b"$%s#%02x" % (request, sum(request) % 256))
    is_acked = False
    for lead, body in ferrule_frames(link):
        is_acked = is_acked or lead == b"+"
        if lead == b"$":
            os.write(link, b"+" if is_acked else b"")
            reply = re.sub(rb"(?s)(.)\*(.)", lambda run: run[1] * (run[2][0] - 28), body)
            yield reply
            if not ferrule_is_output(reply):
                return


def ferrule_frames(link: int) -> Iterator[tuple[bytes, bytes]]:
    """Reads a byte at a time, so as to take nothing that is meant for gdb."""
    frame = b""
    while True:
        select.select([link], [], [])
        byte = os.read(link, 1)
        if not byte:
            raise gdb.GdbError("Remote connection closed")
        frame += byte
        if frame[:1] not in b"$%" or frame[-3:-2] == b"#":
            yield frame[:1], frame[1:-3]
            frame = b""


ferrule_connections: dict[int, bool] = {}


def ferrule_is_connected() -> bool:
    connection = gdb.selected_inferior().connection
    if not isinstance(connection, gdb.RemoteTargetConnection):
        return False
    if connection.num not in ferrule_connections:
        reply = ferrule_ask("qXfer:completions:read::0,1")
        ferrule_connections[connection.num] = reply == b"m<"
    return ferrule_connections[connection.num]


def ferrule_look(*_: object) -> None:
    """gdb's own `monitor` cannot be put back, so it stays until a Ferrule is at the other end."""
    if not any(ferrule_connections.values()):
        # No packet can be sent while the program runs. There will be another chance.
        with contextlib.suppress(gdb.error):
            if ferrule_is_connected():
                FerruleMonitor("monitor", gdb.COMMAND_OBSCURE)


def ferrule_install() -> None:
    if not hasattr(gdb, "RemoteTargetConnection"):
        gdb.write("Ferrule's script needs gdb 12 or later.\n", gdb.STDERR)
        return
    FerruleSym("ferrule_sym")
    gdb.events.before_prompt.connect(ferrule_look)
    gdb.events.stop.connect(ferrule_look)
    # gdb has no event for a new connection, and a script has no prompts.
    for kind in ("remote", "extended-remote"):
        try:
            gdb.execute(f"show user target hookpost-{kind}", to_string=True)
        except gdb.error:
            gdb.execute(f"define target hookpost-{kind}\npython ferrule_look()\nend")
    ferrule_look()


ferrule_install()

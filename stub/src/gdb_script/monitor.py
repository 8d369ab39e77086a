"""A `monitor` command that TAB completes, by asking the stub."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Generator
from typing import Any
from xml.etree import ElementTree

import gdb

from . import link, remote


class FerruleMonitor(gdb.Command):  # type: ignore[misc]
    """Send a command to the remote monitor (remote targets only).
    With Ferrule, TAB completes it, and "monitor help" lists the commands."""

    def invoke(self, line: str, from_tty: bool) -> None:
        replies = self.paced(line) if remote.is_ferrule() else plain_replies(line)
        is_stale = False
        with contextlib.closing(replies):
            for reply in replies:
                if not reply:
                    raise gdb.GdbError("Target does not support this command.")
                if reply.startswith(b"E01;"):
                    raise gdb.GdbError(remote.to_text(bytes.fromhex(reply[4:].decode())))
                if reply.startswith(b"E."):
                    raise gdb.GdbError(f"Protocol error with Rcmd: {remote.to_text(reply[2:])}")
                if re.fullmatch(rb"E[0-9a-fA-F]{2}", reply):
                    raise gdb.GdbError("Protocol error with Rcmd")
                if reply != b"OK":
                    output = remote.to_text(bytes.fromhex(reply.lstrip(b"O").decode()))
                    is_stale |= "Took a snapshot of process" in output
                    gdb.write(output)
                    gdb.flush()
        if is_stale:
            gdb.execute("maintenance flush register-cache", to_string=True)
            gdb.execute("maintenance flush dcache", to_string=True)

    def paced(self, line: str) -> Generator[bytes, None, None]:
        """Python can read just one reply to a packet, so the stub waits to be asked for each."""
        reply = b"O"
        try:
            reply = remote.ask(f"qferrule.Rcmd,{remote.to_hex(line)}")
            while is_output(reply):
                yield reply
                reply = remote.ask("qferrule.More")
            yield reply
        finally:
            # After Ctrl-C, any other packet ends the command.
            if is_output(reply):
                with contextlib.suppress(gdb.error, gdb.GdbError):
                    remote.ask("vMustReplyEmpty")

    def complete(self, line: str, word: str | None) -> Any:
        try:
            if not remote.is_ferrule():
                return gdb.COMPLETE_SYMBOL
            if word is None:
                # gdb asks where words end. These are its rules that keep a `-` in the word.
                return gdb.COMPLETE_COMMAND
            return choose_candidates(remote.read_object("completions", line), line, word)
        except (gdb.error, gdb.GdbError):
            return []


def is_output(reply: bytes) -> bool:
    return reply.startswith(b"O") and reply != b"OK"


def choose_candidates(found: ElementTree.Element, line: str, word: str) -> list[str]:
    """gdb replaces its own `word` with what the candidates share, and ends a lone one with a blank.
    These make that come out as the stub's answer."""
    before = remote.to_text(bytes.fromhex(remote.to_hex(line))[: int(found.get("start", "0"))])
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


def plain_replies(line: str) -> Generator[bytes, None, None]:
    """qRcmd for another stub, after Ferrule's `monitor` has replaced gdb's own for good.

    Python's `send_packet` would leave all but the first reply unread and the link out of step, so
    this talks on gdb's connection itself, while gdb waits."""
    remote.ask("vMustReplyEmpty")  # Fails, in gdb's words, if nothing may be sent now.
    descriptor = link.find(gdb.selected_inferior().connection.details)
    link.send(descriptor, f"qRcmd,{remote.to_hex(line)}")
    for reply in link.replies(descriptor):
        yield reply
        if not is_output(reply):
            return


is_replaced = False


def look(*_: object) -> None:
    """gdb's own `monitor` cannot be put back, so it stays until a Ferrule is at the other end."""
    global is_replaced
    # No packet can be sent while the program runs. There will be another chance.
    with contextlib.suppress(gdb.error):
        if not is_replaced and remote.is_ferrule():
            FerruleMonitor("monitor", gdb.COMMAND_OBSCURE)
            is_replaced = True

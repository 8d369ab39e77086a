"""What a poor serial line does to the packets on it."""

import random
import re

CONSOLE_LINES = [
    b"[  412.031877] usb 1-1.2: new high-speed USB device number 5 using xhci-hcd\r\n",
    b"[  413.114202] eth0: Link is Up - 1Gbps/Full - flow control rx/tx\r\n",
    b"[  415.900113] EXT4-fs (mmcblk0p2): mounted filesystem with ordered data mode\r\n",
    b"[  418.277340] thermal thermal_zone0: fan at 80% of its speed\r\n",
    b"[  421.650981]  worker_thread+0x14c/0x444\r\n",
]
# A whole packet or notification, or one byte outside of any.
UNIT = re.compile(rb"[$%][^#]*#..|[^$%]", re.DOTALL)
TRAILER = len("#00")


class Noise:
    """Paces a line, damages a share of its packets, and mixes in the board's console.

    Three kinds of damage are left out, because gdb mishandles them whatever the stub does:
    a change that keeps the checksum right, a reply's checksum that is no longer hexadecimal, and
    a `+` on the console just as gdb waits for the verdict on a damaged request.
    """

    def __init__(self, seed: int, baud: int, damage: float = 0, console: float = 0) -> None:
        self.baud = baud
        self.damaged = 0
        self.console_lines = 0
        self._damage = damage
        self._console = console
        self._to_board = Stream(f"{seed} to board")
        self._to_host = Stream(f"{seed} to host")
        self._request_is_damaged = False

    def towards_board(self, data: bytes) -> bytes:
        dice = self._to_board.dice
        out = b""
        for unit in self._to_board.units(data):
            spoiled = self._spoil(unit, dice, acceptable_to_gdb=False)
            if len(unit) > 1:
                self._request_is_damaged = spoiled != unit
            out += spoiled
        return out

    def towards_host(self, data: bytes) -> bytes:
        dice = self._to_host.dice
        out = b""
        for unit in self._to_host.units(data):
            spoiled = self._spoil(unit, dice, acceptable_to_gdb=True)
            if spoiled == unit and dice.random() < self._console:
                line = dice.choice(CONSOLE_LINES)
                at = dice.choice([0, dice.randint(0, max(0, len(unit) - TRAILER))])
                mixed = unit[:at] + line + unit[at:]
                unseen = at > 0 and sum(line) % 256 == 0
                if not unseen and not (b"+" in line and self._request_is_damaged):
                    self.console_lines += 1
                    spoiled = mixed
            out += spoiled
        return out

    def _spoil(self, unit: bytes, dice: random.Random, acceptable_to_gdb: bool) -> bytes:
        if len(unit) == 1 or dice.random() >= self._damage:
            return unit
        self.damaged += 1
        while True:
            at = dice.randrange(len(unit))
            flipped = bytes([unit[at] ^ 1 << dice.randrange(8)])
            spoiled = (
                unit[:at] + dice.choice([flipped, b"", unit[at : at + 1] * 2]) + unit[at + 1 :]
            )
            if is_detectable(unit, spoiled) and (not acceptable_to_gdb or gdb_can_parse(spoiled)):
                return spoiled


class Stream:
    """One direction of the line, cut into units."""

    def __init__(self, seed: str) -> None:
        self.dice = random.Random(seed)
        self._pending = b""

    def units(self, data: bytes) -> list[bytes]:
        self._pending += data
        units = []
        while match := UNIT.match(self._pending):
            units.append(match[0])
            self._pending = self._pending[match.end() :]
        return units


def is_detectable(original: bytes, spoiled: bytes) -> bool:
    frames = re.findall(rb"\$([^$#]*)#([0-9a-fA-F]{2})", spoiled)
    passing = [body for body, digits in frames if sum(body) % 256 == int(digits, 16)]
    return all(body == original[1:-TRAILER] for body in passing)


def gdb_can_parse(spoiled: bytes) -> bool:
    _, hash_mark, digits = spoiled.partition(b"#")
    return not hash_mark or re.match(rb"[0-9a-fA-F]{2}", digits) is not None

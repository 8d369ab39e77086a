"""What a poor serial line does to the packets on it."""

import random
import re
from collections.abc import Callable

# None of these adds up to a multiple of 256, which would slip past a checksum.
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
GDB_TRIES = 3


class Noise:
    """Paces a line, damages a share of its packets, and mixes in the board's console.

    Four things are left out, because gdb fails on them whatever the stub does: a change that keeps
    the checksum right, a reply's checksum that is no longer hexadecimal, a `+` on the console as
    gdb waits for the verdict on a damaged request, and the loss of all its tries at one packet.
    """

    def __init__(self, seed: int, baud: int, damage: float = 0, console: float = 0) -> None:
        self.baud = baud
        self.damaged = 0
        self.console_lines = 0
        self._damage = damage
        self._console = console
        self._to_board = Stream(f"{seed} to board")
        self._to_host = Stream(f"{seed} to host")

    def towards_board(self, data: bytes) -> bytes:
        return b"".join(map(self._from_gdb, self._to_board.units(data)))

    def towards_host(self, data: bytes) -> bytes:
        return b"".join(map(self._from_stub, self._to_host.units(data)))

    def _from_gdb(self, unit: bytes) -> bytes:
        stream = self._to_board
        if unit == b"+":
            self._to_host.tries_lost = 0
        elif len(unit) > 1 and stream.strikes(self._damage, cost=1):
            return self._spoil(unit, stream.dice, is_detectable)
        elif len(unit) > 1:
            stream.tries_lost = 0
        return unit

    def _from_stub(self, unit: bytes) -> bytes:
        stream = self._to_host
        # Once gdb has lost the start of a packet, it takes a `%` in the rest for another.
        cost = 1 if len(unit) > 1 and b"%" not in unit else 2
        if len(unit) > 1 and stream.strikes(self._damage, cost):
            return self._spoil(unit, stream.dice, gdb_can_reject)
        line = stream.dice.choice(CONSOLE_LINES)
        at = stream.dice.choice([0, stream.dice.randint(0, max(0, len(unit) - TRAILER))])
        false_ack = b"+" in line and self._to_board.tries_lost > 0
        if false_ack or not stream.strikes(self._console, cost if at or b"%" in line else 0):
            return unit
        self.console_lines += 1
        return unit[:at] + line + unit[at:]

    def _spoil(
        self, unit: bytes, dice: random.Random, is_fair: Callable[[bytes, bytes], bool]
    ) -> bytes:
        """Flips a bit in one byte, drops it, or repeats it."""
        self.damaged += 1
        while True:
            at = dice.randrange(len(unit))
            changes = [bytes([unit[at] ^ 1 << dice.randrange(8)]), b"", unit[at : at + 1] * 2]
            spoiled = unit[:at] + dice.choice(changes) + unit[at + 1 :]
            if is_fair(unit, spoiled):
                return spoiled


class Stream:
    """One direction of the line, cut into units."""

    def __init__(self, seed: str) -> None:
        self.dice = random.Random(seed)
        self.tries_lost = 0
        self._pending = b""

    def strikes(self, chance: float, cost: int) -> bool:
        """Whether a mishap happens that may cost `cost` of gdb's tries."""
        if self.dice.random() >= chance or self.tries_lost + cost >= GDB_TRIES:
            return False
        self.tries_lost += cost
        return True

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


def gdb_can_reject(original: bytes, spoiled: bytes) -> bool:
    return is_detectable(original, spoiled) and not re.search(rb"#(?![0-9a-fA-F]{2})", spoiled)


class Static(Noise):
    """Flips, drops and repeats bytes without regard for packets, and mixes in the console.

    Nothing is left out, since the bridge has to bear it all. While `is_cut`, nothing crosses.
    """

    def __init__(self, seed: int, baud: int, damage: float = 0, console: float = 0) -> None:
        super().__init__(seed, baud, damage, console)
        self.is_cut = False

    def towards_board(self, data: bytes) -> bytes:
        return self._garble(data, self._to_board.dice, 0)

    def towards_host(self, data: bytes) -> bytes:
        return self._garble(data, self._to_host.dice, self._console)

    def _garble(self, data: bytes, dice: random.Random, console: float) -> bytes:
        garbled = bytearray()
        for byte in b"" if self.is_cut else data:
            if dice.random() < console:
                self.console_lines += 1
                garbled += dice.choice(CONSOLE_LINES)
            if dice.random() < self._damage:
                self.damaged += 1
                garbled.extend(dice.choice([[byte ^ 1 << dice.randrange(8)], [], [byte, byte]]))
            else:
                garbled.append(byte)
        return bytes(garbled)

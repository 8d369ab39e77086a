"""A serial cable between the debugger and the target."""

import contextlib
import os
import select
import threading
import time
import tty
from collections.abc import Callable

from .noise import Noise
from .transcript import Transcript

BITS_PER_BYTE = 10
# As much as a UART's FIFO delivers at once.
BURST = 16


class Cable:
    """The stub opens `board_device` on the target, and gdb opens `host_device` here."""

    def __init__(self, board_device: str, board: int, noise: Noise | None) -> None:
        host, host_end = os.openpty()
        tty.setraw(host_end)
        self.board_device = board_device
        self.host_device = os.ttyname(host_end)
        self.from_board = Transcript("the board's end of the cable")
        self.from_host = Transcript("the debugger's end of the cable")
        self._board = board
        self._baud = noise.baud if noise else None
        self._unplugged, self._plug = os.pipe()
        # Holding both ends of a pty keeps it from hanging up when its user goes, as a wire would.
        self._descriptors = [board, host, host_end, self._unplugged]
        routes = [
            (board, host, self.from_board, noise.towards_host if noise else bytes),
            (host, board, self.from_host, noise.towards_board if noise else bytes),
        ]
        self._wires = [threading.Thread(target=self._carry, args=r, daemon=True) for r in routes]
        for end in (board, host):
            os.set_blocking(end, False)
        for wire in self._wires:
            wire.start()

    @classmethod
    def between_ptys(cls, noise: Noise | None) -> "Cable":
        board, board_end = os.openpty()
        cable = cls(os.ttyname(board_end), board, noise)
        cable._descriptors.append(board_end)
        return cable

    def send_to_board(self, data: bytes) -> None:
        self._write(self._board, data)

    def _carry(
        self, source: int, sink: int, log: Transcript, spoil: Callable[[bytes], bytes]
    ) -> None:
        with contextlib.suppress(OSError):
            while self._unplugged not in select.select([source, self._unplugged], [], [])[0]:
                if not (data := os.read(source, 4096)):
                    break
                self._write(sink, spoil(data))
                log.add(data)
        log.end()

    def _write(self, sink: int, data: bytes) -> None:
        while data and not select.select([self._unplugged], [sink], [])[0]:
            burst = data[:BURST] if self._baud else data
            if self._baud:
                time.sleep(len(burst) * BITS_PER_BYTE / self._baud)
            data = data[os.write(sink, burst) :]

    def close(self) -> None:
        if self._descriptors:
            os.close(self._plug)
            for wire in self._wires:
                wire.join()
        while self._descriptors:
            os.close(self._descriptors.pop())

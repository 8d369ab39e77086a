"""A distant network, on loopback."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable

Parcels = queue.Queue[tuple[float, bytes]]


class Road:
    """A TCP port on loopback that leads to `port`, with a delay each way. It can fail."""

    def __init__(self, port: int, delay: float) -> None:
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.to_stub = bytearray()
        self.from_stub = bytearray()
        self._port = port
        self._delay = delay
        self._ends: list[socket.socket] = []
        self._is_open = True
        self._deliveries: list[threading.Thread] = []
        self._start(self._accept)

    @staticmethod
    def _start(job: Callable[..., None], *args: object) -> threading.Thread:
        thread = threading.Thread(target=job, args=args, daemon=True)
        thread.start()
        return thread

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                far = socket.socket()
                if not self._is_open or far.connect_ex(("127.0.0.1", self._port)):
                    near.close()
                    far.close()
                    continue
                self._ends += [near, far]
                for source, sink, log in (near, far, self.to_stub), (far, near, self.from_stub):
                    source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    on_the_way: Parcels = queue.Queue()
                    self._start(self._take, source, on_the_way, log)
                    self._deliveries.append(self._start(self._deliver, sink, on_the_way))

    def _take(self, source: socket.socket, on_the_way: Parcels, log: bytearray) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                log += data
                on_the_way.put((time.monotonic() + self._delay, data))
        on_the_way.put((0, b""))

    def _deliver(self, sink: socket.socket, on_the_way: Parcels) -> None:
        with contextlib.suppress(OSError):
            while (item := on_the_way.get())[1]:
                time.sleep(max(0, item[0] - time.monotonic()))
                sink.sendall(item[1])
            sink.shutdown(socket.SHUT_WR)

    def cut(self) -> None:
        """Drops the connections with what is on its way, and takes no more until `mend`."""
        self._is_open = False
        for end in self._ends:
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def drain(self) -> None:
        """Waits until the connections so far have ended, and all they carried has arrived."""
        for delivery in self._deliveries:
            delivery.join()

    def mend(self) -> None:
        self._is_open = True

    def close(self) -> None:
        self.cut()
        self.listener.shutdown(socket.SHUT_RDWR)
        for end in [self.listener, *self._ends]:
            end.close()

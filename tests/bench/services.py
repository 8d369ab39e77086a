"""Real servers under load: whether they survive the stub, and what its points cost them.

python3 -m bench.services STUB survive [ROUNDS [SERVER]...]
python3 -m bench.services STUB idle [RUNS [SERVER]...]
python3 -m bench.services STUB condition [RUNS [SERVER]...]

It needs go, node, java, nginx, redis-server, redis-benchmark and wrk.
"""

import contextlib
import hashlib
import random
import re
import select
import socket
import statistics
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import monitor
from harness.rsp import Rsp
from harness.target import wait_until
from harness.vm import free_port

SOURCES = Path(__file__).parent / "servers"
NAMES = ["redis", "go", "node", "java", "nginx"]
# Every signal but SIGTRAP, by gdb's numbers.
PASSED = ";".join(f"{number:x}" for number in range(1, 0x97) if number != 5)
FALSE = "X3,220027"
# Whether the word on top of the stack is 1.
READS = "X8,2600071a22011327"
# Each server's allocator, which it calls many times for each request.
HOT = {
    "redis": "zmalloc",
    "go": "runtime.mallocgc",
    "node": "-module libc malloc",
    "nginx": "ngx_pcalloc",
}
ANSWER = hashlib.sha256(bytes(4096)).hexdigest()
RUN_TIME = 0.1


@dataclass
class Server:
    name: str
    port: int
    process: subprocess.Popen[bytes]

    def is_right(self) -> bool:
        with contextlib.suppress(OSError):
            if self.name == "redis":
                with socket.create_connection(("127.0.0.1", self.port), 20) as link:
                    link.sendall(b"ECHO hello\r\n")
                    return link.recv(99) == b"$5\r\nhello\r\n"
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{self.port}", timeout=20) as reply:
                return bool(reply.read().decode() == ANSWER)
        return False

    def load(self, seconds: int) -> subprocess.Popen[str]:
        if self.name == "redis":
            words = f"redis-benchmark -p {self.port} -t set -c 8 -r 9999 -q -n {seconds * 60_000}"
        else:
            words = f"wrk -t 1 -c 8 -d {seconds} --timeout 30 http://127.0.0.1:{self.port}"
        return subprocess.Popen(words.split(), stdout=subprocess.PIPE, text=True)

    def rate(self) -> float:
        said = self.load(2).communicate()[0]
        return float("".join(re.findall(r"([\d.]+) requests per s|Requests/sec: +(\S+)", said)[-1]))

    def pages(self, of_files: bool) -> list[int]:
        """The first pages of its writable mappings, and the last."""
        maps = Path(f"/proc/{self.process.pid}/maps").read_text()
        rows = [row.split() for row in maps.splitlines()]
        chosen = [row[0] for row in rows if row[1] == "rw-p" and (row[4] != "0") == of_files]
        spans = [[int(end, 16) for end in span.split("-")] for span in chosen]
        return [page for start, end in spans for page in (start, end - 4096)]


@contextlib.contextmanager
def serving(name: str) -> Iterator[Server]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        if name == "go":
            subprocess.run(["go", "build", "-o", f"{folder}/go", SOURCES / "server.go"], check=True)
        if name == "nginx":
            settings = (SOURCES / "nginx.conf").read_text()
            settings = settings.replace("PORT", str(port)).replace("ANSWER", ANSWER)
            Path(folder, "nginx.conf").write_text(settings)
        command = {
            "redis": ["redis-server", "--bind", "127.0.0.1", "--save", "", "--port", str(port)],
            "go": [f"{folder}/go", str(port)],
            "node": ["node", str(SOURCES / "server.js"), str(port)],
            "java": ["java", str(SOURCES / "Server.java"), str(port)],
            "nginx": ["nginx", "-p", folder, "-c", "nginx.conf"],
        }[name]
        process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
        server = Server(name, port, process)
        try:
            wait_until(server.is_right, f"{name} serves")
            yield server
        finally:
            process.kill()
            process.wait()


@contextlib.contextmanager
def attached(stub: str, server: Server) -> Iterator[Rsp]:
    command = [stub, "--once", "--attach", ":0", str(server.process.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr
        lines = (re.match(r"Listening on port (\d+)", line) for line in process.stderr)
        with contextlib.closing(Rsp(int(next(filter(None, lines))[1]))) as remote:
            for request in [
                "qSupported:swbreak+",
                "QStartNoAckMode",
                f"QPassSignals:{PASSED}",
                "?",
            ]:
                remote(request)
            yield remote
            assert remote("D") == "OK"
        assert "Cannot" not in process.stderr.read()


def await_stop(remote: Rsp, seconds: float) -> None:
    """Interrupts the program unless it stops by itself in that time."""
    if not select.select([remote.socket], [], [], seconds)[0]:
        remote.write(b"\x03")
    while (stop := remote.receive()).startswith("O"):
        pass
    assert re.match(r"T02|T05.*(watch|swbreak):", stop), stop


def meddle(remote: Rsp, server: Server, rng: random.Random) -> None:
    """Sets a false condition where a thread is, and watches some page, and lets the server run."""
    for _ in range(3):
        remote(f"Hg{rng.choice(remote('qfThreadInfo')[1:].split(','))}")
        pc = int.from_bytes(bytes.fromhex(remote("p10")), "little")
        page = rng.choice(server.pages(of_files=rng.random() < 0.3))
        points = rng.sample([f"0,{pc:x},1;{FALSE}", f"2,{page + 1024:x},100"], rng.choice([1, 2]))
        placed = [point for point in points if remote(f"Z{point}") == "OK"]
        remote.send("vCont;c")
        await_stop(remote, RUN_TIME)
        for point in placed if rng.random() < 0.7 else []:
            remote(f"z{point.partition(';')[0]}")


def survive(stub: str, server: Server, rounds: int) -> str:
    rng, load = random.Random(1), server.load(2 * rounds)
    try:
        for number in range(rounds):
            with attached(stub, server) as remote:
                meddle(remote, server, rng)
            if not server.is_right() or load.poll() is not None:
                return f"harmed in round {number + 1}"
    finally:
        load.kill()
        load.wait()
    return f"right after each of {rounds} attaches"


def idle(stub: str, server: Server, runs: int) -> str:
    """Watches memory that the stub has mapped into the server, and that nothing writes to."""
    server.rate()
    with attached(stub, server) as remote:
        address = remote.allocate(0x4000)
    ratios: dict[str, list[float]] = {"on": [], "off": []}
    for setting in runs * list(ratios):
        free = server.rate()
        with attached(stub, server) as remote:
            monitor.run(remote, f"set userfault-watchpoints {setting}")
            assert remote(f"Z2,{address:x},1000") == "OK"
            remote.send("vCont;c")
            ratios[setting].append(server.rate() / free)
            await_stop(remote, 0)
    userfault, mprotect = (statistics.median(all_runs) for all_runs in ratios.values())
    return f"{userfault:.0%} of its speed with userfaultfd, {mprotect:.0%} with mprotect"


def condition(stub: str, server: Server, runs: int) -> str:
    server.rate()
    name, ratios, mechanisms = HOT.get(server.name, HOT["node"]), [], ""
    for _ in range(runs):
        free = server.rate()
        with attached(stub, server) as remote:
            address = int(monitor.symbols(remote, name)[0]["address"], 16)
            assert remote(f"Z0,{address:x},1;{READS}") == "OK"
            remote.send("vCont;c")
            ratios.append(server.rate() / free)
            await_stop(remote, 0)
            mechanisms = monitor.run(remote, "info breakpoints").splitlines()[-1]
    return f"{statistics.median(ratios):.0%} of its speed: {' '.join(mechanisms.split()[2:])}"


def main() -> None:
    stub, task, *rest = sys.argv[1:]
    trials = {"survive": (survive, 100), "idle": (idle, 5), "condition": (condition, 5)}
    trial, usual_count = trials[task]
    for name in rest[1:] or NAMES:
        with serving(name) as server:
            print(
                f"{name:6}{trial(stub, server, int(rest[0]) if rest else usual_count)}", flush=True
            )


if __name__ == "__main__":
    main()

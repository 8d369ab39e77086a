"""Times the symbol index on two large libraries, against gdb. `tests/bench/symbols` runs it."""

import argparse
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from harness import large_libraries
from harness.monitor import run, to_hex
from harness.programs import Programs
from harness.rsp import Rsp
from harness.stub import Stub
from harness.target import Target

MIN_SPEEDUP = 3
MAX_COMPLETION_MS = 5
MAX_MEMORY_RATIO = 2

LLVM_PREFIXES = ["llvm::PassBuilder::", "llvm::", "get", "llvm::a", "llvm::SmallVectorImpl<zz"]
RUSTC_PREFIXES = ["rustc_interface::passes::", "core::", "new", "core::ptr::drop_in_place<zz"]
# The widest ranges, and a prefix that matches nothing.
OTHER_PREFIXES = ["", "s", "_", "<", "(anon", "operator", "std::", "zzz"]


@dataclass
class Sample:
    gdb_ms: float
    first_ms: float
    process_ms: float
    later_ms: list[float]
    busy_ms: list[float]
    name_bytes: int
    memory_bytes: int
    peak_bytes: int
    symbols: int


def milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1000


def time_gdb(library: Path, prefix: str) -> float:
    command = ["gdb", "-nx", "-batch", str(library), "-ex", f"complete break {prefix}"]
    return milliseconds(lambda: subprocess.run(command, check=True, capture_output=True))


def sample(target: Target, library: Path, prefixes: list[str]) -> Sample:
    # rustc's thread-locals are too large for dlopen.
    program = target.spawn(Programs(target)("opener"), env={"LD_PRELOAD": str(library)})
    program.expect("ready")
    stub = Stub(target, target.spawn(target.ferrule, "--attach", ":0", program.pid))
    client = Rsp(stub.port)
    client("qSupported")
    client("QStartNoAckMode")

    def memory(key: str) -> int:
        return int(target.status(stub.pid, key).split()[0]) * 1024

    def busy_ms() -> float:
        return int(Path(f"/proc/{stub.pid}/schedstat").read_text().split()[0]) / 1e6

    def complete(text: str) -> float:
        """Stops the clock when the reply begins, so as not to time this client's slow decoding."""

        def ask() -> None:
            client.send(f"qXfer:completions:read:{to_hex(f'sym {text}')}:0,40000")
            while client.socket.recv(1, socket.MSG_PEEK) == b"+":
                client.socket.recv(1)

        elapsed = milliseconds(ask)
        reply = client.receive(ack=b"")
        assert "<match" in reply or text.endswith("zz") or text in OTHER_PREFIXES, reply
        return elapsed

    before = memory("VmRSS")
    # First the one file that gdb is given, and then the libraries that it needs as well.
    first = complete(f"-module {library.name} {prefixes[0]}")
    process = first + complete(prefixes[0])
    later, busy = [], []
    for prefix in prefixes + OTHER_PREFIXES:
        start = busy_ms()
        later.append(complete(prefix))
        busy.append(busy_ms() - start)
    kept, peak = memory("VmRSS") - before, memory("VmHWM") - before
    counts = re.findall(r"(\d+) symbols, (\d+) bytes", run(client, "info libraries"))
    symbols, name_bytes = (sum(map(int, column)) for column in zip(*counts, strict=True))
    client.close()
    stub.process.close()
    program.close()
    gdb = time_gdb(library, prefixes[0])
    return Sample(gdb, first, process, later, busy, name_bytes, kept, peak, symbols)


def report(name: str, samples: list[Sample]) -> bool:
    """Prints medians, and says whether it meets the targets."""
    gdb = statistics.median(each.gdb_ms for each in samples)
    first = statistics.median(each.first_ms for each in samples)
    process = statistics.median(each.process_ms for each in samples)
    by_prefix = zip(*(each.later_ms for each in samples), strict=True)
    later = [statistics.median(times) for times in by_prefix]
    busy = map(statistics.median, zip(*(each.busy_ms for each in samples), strict=True))
    memory = statistics.median(each.memory_bytes for each in samples)
    peak = statistics.median(each.peak_bytes for each in samples)
    names = samples[0].name_bytes
    print(f"{name}, in a process with {samples[0].symbols:,} symbols")
    print(f"  gdb loads the file and completes    {gdb:6.0f} ms")
    print(f"  first lookup in that file           {first:6.0f} ms, {gdb / first:.1f} times faster")
    print(f"  first lookup in the whole process   {process:6.0f} ms")
    print(f"  later completions, median           {statistics.median(later):6.1f} ms")
    print(f"  later completions, slowest prefix   {max(later):6.1f} ms")
    print(f"  most processor time for one of them {max(busy):6.1f} ms")
    print(f"  demangled names                     {names / 1e6:6.1f} MB")
    for label, size in [("afterwards", memory), ("at its peak", peak)]:
        print(f"  added memory, {label:21} {size / 1e6:6.1f} MB, {size / names:.2f} of the names")
    is_fast = gdb / first >= MIN_SPEEDUP and max(later) < MAX_COMPLETION_MS
    return is_fast and memory / names <= MAX_MEMORY_RATIO


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ferrule", type=Path)
    parser.add_argument("--runs", type=int, default=7)
    parser.add_argument("--check", action="store_true", help="fail if a target is missed")
    options = parser.parse_args()
    libraries = {
        "libLLVM": (large_libraries.llvm(), LLVM_PREFIXES),
        "librustc_driver": (large_libraries.rustc_driver(), RUSTC_PREFIXES),
    }
    with tempfile.TemporaryDirectory() as directory:
        target = Target(Path(directory), options.ferrule)
        try:
            met = [
                report(name, [sample(target, *library) for _ in range(options.runs)])
                for name, library in libraries.items()
            ]
        finally:
            for process in target.started:
                process.close()
    return int(options.check and not all(met))


if __name__ == "__main__":
    sys.exit(main())

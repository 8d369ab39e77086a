"""Shows how `stacks`, `core` and `--snapshot` grow with a program's memory and threads.

    cd tests && python3 -m bench.looks ../target/release/ferrule

It needs 11 GiB of memory. Cores go to /dev/null, since a disk would set the pace.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .scale import first_line, running

SIZES = [("memory", 1), ("memory", 10), ("threads", 100), ("threads", 1000)]


def measure(*command: str | Path) -> str:
    """The pause that the stub reports, the time that it takes, and its peak memory."""
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as stub:
        assert stub.stdout
        said = stub.stdout.read().decode()
        peak = os.wait4(stub.pid, 0)[2].ru_maxrss
    took = time.perf_counter() - start
    pause = re.search(r"stood still for ([\d.]+) ms", said)
    assert pause, said
    return f"{float(pause[1]):10.1f}{took * 1e3:10.0f}{peak / 1024:10.1f}"


def main() -> None:
    stub = sys.argv[1]
    with tempfile.TemporaryDirectory() as folder:
        crowd = Path(folder, "crowd")
        source = Path(__file__).with_name("crowd.c")
        subprocess.run(["gcc", "-g", "-pthread", source, "-o", crowd], check=True)
        print(f"{'':24}{'pause ms':>10}{'all ms':>10}{'peak MiB':>10}")
        for kind, count in SIZES:
            with running(crowd, kind, str(count)) as program:
                first_line(program)
                pid = str(program.pid)
                for look, *rest in (
                    ("stacks", pid),
                    ("--snapshot", "--attach", "-", pid),
                    ("core", pid, os.devnull),
                ):
                    print(f"{kind:8}{count:5} {look:10}{measure(stub, look, *rest)}", flush=True)


if __name__ == "__main__":
    main()

"""Shows how the stub's time and memory grow with threads, breakpoints and libraries.

    cd tests && python3 -m bench.scale ../target/release/ferrule

A bare client does the asking, so the figures are the stub's and the kernel's, not gdb's.
Each size is ten times the last: linear growth keeps the cost of one item level.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from harness.rsp import Rsp


@contextlib.contextmanager
def running(*argv: str | Path) -> Iterator[subprocess.Popen[str]]:
    pipe = subprocess.PIPE
    with subprocess.Popen(argv, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def first_line(process: subprocess.Popen[str]) -> str:
    assert process.stdout
    return process.stdout.readline()


@contextlib.contextmanager
def serving(stub: str) -> Iterator[tuple[subprocess.Popen[str], Rsp]]:
    with running(stub, "--multi", ":0") as process:
        assert process.stderr
        with contextlib.closing(Rsp(int(process.stderr.readline().split()[-1]))) as remote:
            remote("qSupported:multiprocess+;swbreak+")
            remote("QStartNoAckMode")
            yield process, remote


@contextlib.contextmanager
def timed(what: str, count: int, stub: subprocess.Popen[str]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    took = time.perf_counter() - start
    peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{stub.pid}/status").read_text())[0]
    print(f"{what:28}{count:7}{took * 1e3:10.1f}{took / count * 1e6:10.1f}{int(peak) / 1024:10.1f}")


def read_object(remote: Rsp, name: str) -> str:
    text = ""
    while (page := remote(f"qXfer:{name}:read::{len(text):x},40000"))[0] == "m":
        text += page[1:]
    return text + page[1:]


def interrupt(remote: Rsp) -> None:
    remote.write(b"\x03")
    assert remote.receive().startswith("T02")


def threads(stub: str, crowd: Path, count: int) -> None:
    with serving(stub) as (process, remote), running(crowd, "threads", str(count)) as program:
        first_line(program)
        with timed("threads: attach", count, process):
            assert remote(f"vAttach;{program.pid:x}").startswith("T")
        with timed("threads: list", count, process):
            assert read_object(remote, "threads").count("<thread ") == count
        with timed("threads: detach", count, process):
            assert remote(f"D;{program.pid:x}") == "OK"
    with serving(stub) as (process, remote):
        words = ";".join(word.encode().hex() for word in (str(crowd), "threads", str(count)))
        assert remote(f"vRun;{words}").startswith("T")
        with timed("threads: create", count, process):
            remote.send("vCont;c")
            first_line(process)
        with timed("threads: stop", count, process):
            interrupt(remote)
        with timed("threads: kill", count, process):
            assert remote(f"vKill;{remote('qC')[3:].split('.')[0]}") == "OK"


def breakpoints(stub: str, crowd: Path, count: int) -> None:
    with serving(stub) as (process, remote), running(crowd, "idle") as program:
        room = int(first_line(program), 16)
        remote(f"vAttach;{program.pid:x}")
        for letter, what in ("Z", "insert"), ("z", "remove"):
            with timed(f"breakpoints: {what}", count, process):
                for index in range(count):
                    assert remote(f"{letter}0,{room + 4 * index:x},1") == "OK"


def libraries(stub: str, crowd: Path, count: int) -> None:
    empty = crowd.with_name("empty.so")
    subprocess.run(["gcc", "-shared", "-x", "c", "/dev/null", "-o", empty], check=True)
    copies = [shutil.copy(empty, empty.with_stem(f"copy{index}")) for index in range(count)]
    with serving(stub) as (process, remote), running(crowd, "libraries", *copies) as program:
        first_line(program)
        remote(f"vAttach;{program.pid:x}")
        with timed("libraries: list", count, process):
            assert read_object(remote, "libraries-svr4").count("/copy") == count


def main() -> None:
    stub = str(Path(sys.argv[1]).resolve())
    with tempfile.TemporaryDirectory() as folder:
        crowd = Path(folder, "crowd")
        source = Path(__file__).with_name("crowd.c")
        subprocess.run(["gcc", "-pthread", source, "-o", crowd], check=True)
        print(f"{'':28}{'count':>7}{'ms':>10}{'us each':>10}{'peak MiB':>10}")
        for case, largest in (threads, 10_000), (breakpoints, 10_000), (libraries, 1_000):
            for count in largest // 10, largest:
                case(stub, crowd, count)


if __name__ == "__main__":
    main()

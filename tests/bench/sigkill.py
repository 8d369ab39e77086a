"""Counts how often an attached program survives a SIGKILL of the stub, in each state.

cd tests && python3 -m bench.sigkill ../target/release/ferrule [ROUNDS]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .scale import first_line, running, serving

SOURCE = r"""
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
volatile long never, cell;
volatile long table[8192] __attribute__((aligned(65536)));
long hot(long i) { return i * 3 + never; }
void cold(void) { cell++, table[0]++; }
int main(int argc, char **argv) {
  printf("%p %p %p %p %p\n", hot, cold, &never, &cell, table), fflush(stdout);
  while (access(argv[1], F_OK)) {
    for (long i = 0; i < 100; i++) if (hot(i) != i * 3) abort();
    usleep(atoi(argv[2]));
  }
  cold();
}
"""
FALSE = "Xb,25{never:016x}1a27"
# This one also sets a trace variable, so it cannot be compiled.
TRAPPING = "Xe,25{never:016x}1a2d000127"
# The packet, the program's pause between bursts of a hundred calls, and whether it is left running.
STATES = {
    "stopped at a breakpoint": ("Z0,{hot:x},1", 100, False),
    "running, idle breakpoint": ("Z0,{cold:x},1", 100, True),
    "running, idle watchpoint": ("Z2,{cell:x},8", 10_000, True),
    "running, idle page watchpoint": ("Z2,{table:x},1000", 10_000, True),
    "running, hot compiled condition": ("Z0,{hot:x},1;" + FALSE, 100, True),
    "running, 1,000 traps a second": ("Z0,{hot:x},1;" + TRAPPING, 100_000, True),
    "running, trapping without pause": ("Z0,{hot:x},1;" + TRAPPING, 0, True),
}


def survives(stub: str, program: Path, state: tuple[str, int, bool], delay: float) -> bool:
    packet, pause, left_running = state
    finish = program.with_name("finish")
    finish.unlink(missing_ok=True)
    # A randomized heap sometimes lies where the condition's page must go, and then it traps.
    command = "setarch", "-R", program, finish, str(pause)
    with running(*command) as process, serving(stub) as (server, remote):
        values = (int(word, 16) for word in first_line(process).split())
        names = dict(zip(["hot", "cold", "never", "cell", "table"], values, strict=True))
        remote(f"vAttach;{process.pid:x}")
        assert remote(packet.format(**names)) == "OK"
        remote.send("vCont;c")
        if not left_running:
            assert "swbreak" in remote.receive()
        time.sleep(delay)
        server.kill()
        # The guardian holds none of the stub's pipes, so nothing announces that it has finished.
        server.wait()
        time.sleep(0.1)
        finish.touch()
        try:
            return process.wait(5) == 0
        except subprocess.TimeoutExpired:
            return False


def main() -> None:
    stub = str(Path(sys.argv[1]).resolve())
    rounds = int(sys.argv[2]) if len(sys.argv) > 2 else 100
    rng = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "program")
        subprocess.run(["gcc", "-x", "c", "-", "-o", program], input=SOURCE, text=True, check=True)
        for name, state in STATES.items():
            count = sum(
                survives(stub, program, state, rng.uniform(0.02, 0.12)) for _ in range(rounds)
            )
            print(f"{name:34}{count:5} of {rounds} survive", flush=True)


if __name__ == "__main__":
    main()

"""Attaches, breaks, watches and leaves at random moments, against a program that checks itself.

FERRULE_STRESS_ROUNDS and FERRULE_STRESS_SEED choose a longer or another run.
"""

import os
import random
import re
import select
import signal
import time

import pytest

from harness.target import wait_until

ROUTES = [
    "detach",
    "SIGTERM",
    "SIGINT",
    "SIGHUP",
    "panic",
    "monitor exit",
    "link loss with --once",
    "link loss with --detach-after",
    "link loss, then another client",
]
# gdb's numbers for SIGCHLD and the program's real-time signal.
PASSED = "14;2f"


class Client:
    """Plays gdb: resumes the program, passes its signals on, and lets its children go."""

    def __init__(self, remote, rng, addresses, abi):
        self.stepped_over = "break:|watch:" if abi.machine == "aarch64" else "break:"
        self.remote, self.rng, self.addresses = remote, rng, addresses
        self.abi, self.points = abi, []
        self.running = False
        forks = ";fork-events+;vfork-events+" if rng.random() < 0.5 else ""
        remote(f"qSupported:multiprocess+;swbreak+;hwbreak+{forks}")
        assert remote("QStartNoAckMode") == "OK"
        if rng.random() < 0.7:
            assert remote(f"QPassSignals:{PASSED}") == "OK"
        self.stop = remote("?")
        assert self.stop.startswith("T"), self.stop
        self.pid = re.search(r"thread:p(\w+)\.", self.stop)[1]

    def choose_points(self, counts):
        hot, rare, never, cell, table = self.addresses
        false = f"25{never:016x}1a27"
        # The address of a Thumb function is odd.
        kind = {"thumb": 2, "arm": 4}.get(self.abi.name, 1)
        hot, rare = (hot - 1, rare - 1) if self.abi.name == "thumb" else (hot, rare)
        choices = [
            f"0,{rare:x},{kind}",
            f"0,{hot:x},{kind};X{len(false) // 2:x},{false}",
            f"1,{rare:x},1",
            f"2,{cell:x},8",
            f"2,{table:x},{800 if self.abi.word_size == 8 else 4}",
        ]
        # The condition and the page watchpoint alone let the program run at speed.
        self.points = self.rng.sample(choices, self.rng.choice(counts))
        self.place("Z")

    def place(self, letter):
        for point in self.points:
            packet = letter + (point if letter == "Z" else point.split(";")[0])
            assert self.remote(packet) == "OK", packet

    def let_child_go(self):
        if child := re.search(r"fork:p(\w+)\.", self.stop):
            assert self.remote(f"D;{child[1]}") == "OK"

    def resume(self):
        thread = re.search(r"thread:([^;]+)", self.stop)[1]
        number = self.stop[1:3]
        self.let_child_go()
        if re.search(self.stepped_over, self.stop):
            self.place("z")
            self.stop = self.remote(f"vCont;s:{thread}")
            self.place("Z")
            self.resume()
            return
        signalled = f";C{number}:{thread}" if number in PASSED.split(";") else ""
        assert signalled or number in ("00", "02", "05"), self.stop
        self.remote.send(f"vCont{signalled};c")
        self.running = True

    def play(self, seconds):
        """Goes from stop to stop, and ends with the program either running or stopped."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self.resume()
            if not select.select([self.remote.socket], [], [], left)[0]:
                return
            self.stop, self.running = self.remote.receive(), False

    def halt(self):
        if self.running:
            self.remote.write(b"\x03")
            self.stop, self.running = self.remote.receive(), False
        self.let_child_go()


def leave(route, stub, client, connect):
    if route.startswith("SIG"):
        stub.signal(signal.Signals[route])
    elif route.startswith("link loss"):
        client.remote.close()
        if route.endswith("client"):
            stub.expect("Waiting for the next")
            leave("detach", stub, connect(), connect)
    else:
        client.halt()
        command = {"panic": b"maintenance internal-error", "monitor exit": b"exit"}.get(route)
        client.remote.send(f"qRcmd,{command.hex()}" if command else f"D;{client.pid}")


# With all of them, a condition is compiled while threads are followed into their forks.
@pytest.mark.parametrize("counts", [[1, 1, 2, 3, 5], [5]], ids=["some points", "all points"])
def test_no_way_of_leaving_harms_the_program(target, build, ferrule, rsp, counts):
    rounds = int(os.environ.get("FERRULE_STRESS_ROUNDS", len(ROUTES) * (1 if target.is_vm else 5)))
    rng = random.Random(int(os.environ.get("FERRULE_STRESS_SEED", 1)))
    victim = target.spawn(build("victim"))
    addresses = [int(word, 16) for word in victim.expect(r"hot .*\n")[0].split()[1::2]]
    victim.expect("ready")
    for number in range(rounds):
        route = ROUTES[number % len(ROUTES)]
        options = route.split(" with ")[1:] + (["1"] if "after" in route else [])
        stub = ferrule(*options, "--attach", ":0", victim.pid)

        def connect(stub=stub):
            return Client(rsp(stub), rng, addresses, target.abi)

        client = connect()
        client.choose_points(counts)
        what = f"round {number}, {route}, {client.points}"
        print(what)
        client.play(rng.uniform(0, 0.5 if target.is_vm else 0.1))
        leave(route, stub, client, connect)
        status, output = stub.process.finish()
        assert ("panicked" in output) == (route == "panic"), output
        expected = 128 + signal.Signals[route] if "SIG" in route else int(route == "panic")
        assert status == expected, what
        target.started.remove(stub.process)
        stub.process.close()
        client.remote.close()
        wait_until(lambda: target.status(victim.pid, "TracerPid") in ("0", ""), "it is let go")
        victim.signal(signal.SIGUSR1)
        assert victim.expect(r"[^\n]+\n")[0].strip() == "intact with 0 odd mappings", what

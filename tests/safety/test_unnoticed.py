"""A program that checks all that it could notice gives the same results with and without the stub.

FERRULE_UNNOTICED_ROUNDS and FERRULE_UNNOTICED_SEED choose a longer or another run.
"""

import os
import random
import re

import pytest

from harness.programs import line_of

ROUNDS = int(os.environ.get("FERRULE_UNNOTICED_ROUNDS", "10"))
SEED = int(os.environ.get("FERRULE_UNNOTICED_SEED", "1"))
POINTS = [
    "break hot if value == never",
    "break *with_flags if never == 0",
    "hbreak store_wide if never == 0",
    'dprintf signals,"round %d\\n", round',
    "watch never",
    "watch -location idle->watched",
    "watch -location busy->watched",
]

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.pages]


def state(process):
    process.expect("finished|check failed.*\n")
    return re.findall(r"^(state: .*|finished|check failed.*)", process.output, re.MULTILINE)


def test_the_program_notices_nothing_as_points_come_and_go(target, build, debug, barrier):
    alone = state(target.spawn(build("unnoticed"), ROUNDS))
    assert alone[-1] == "finished" and len(alone) > ROUNDS

    rng = random.Random(SEED)
    gdb = debug("unnoticed", ROUNDS, to="checkpoint")
    gdb("handle SIGALRM SIG35 nostop noprint pass")
    barrier.choose(gdb)
    for number in range(ROUNDS):
        gdb("delete")
        gdb(f"monitor set compile-threshold {rng.choice([0, 3, 32])}")
        gdb(f"set breakpoint always-inserted {rng.choice(['on', 'off'])}")
        # Each comes at least once, whatever the seed.
        for point in dict.fromkeys([POINTS[number % len(POINTS)], *rng.sample(POINTS, 3)]):
            gdb(point, r"(?i)(point|dprintf) \d+")
        if number % 2:
            gdb("up", "checkpoint")
            gdb.run_to(line_of("unnoticed.c", "one line's loop"))
            gdb("next", "i < 8")
        assert "checkpoint (round=" in gdb.run_to("checkpoint")
    gdb("detach")
    assert state(gdb.stub.process) == alone

"""Filters against gdb's own verdict, on seeded expressions and values."""

import os
import random
import re
from pathlib import Path

import pytest

from harness.programs import line_of

pytestmark = [pytest.mark.only("64-bit"), pytest.mark.client("gdb", "gdb18")]

FIELDS = "tiny byte half number whole count wide size colour low high raw letters[1] name[0]"
INTEGERS = [f"row->{field}" for field in FIELDS.split()]
INTEGERS += ["n", "own", "turn", "*word", "row->text[1]", "row->link->whole", "rows[3].half"]
INTEGERS += ["row[1].byte", "$count", "GREEN", "BLUE", "'a'", "'\\n'", "0", "1", "2", "-1", "5u"]
INTEGERS += ["127", "0xffffffff", "4294967296", "((long) $sp & 15)", "((long) $pc & 3)"]
CXX_INTEGERS = ["inherited", "this->inherited", "flag", "alias", "true"]
REALS = ["d", "f", "row->single", "row->real", "row->link->real", "$real"]
REALS += ["0.0", "0.1", "0.1f", "2.5", "-2.5", "97.0", "1e30", "1e-310"]
TEXTS = ["word", "row->text", "row->name", "row->link->text", "word + 1"]
LITERALS = ['""', '"a"', '"ab"', '"abc"', '"a\\n"', '"abcdefgh"']
POINTERS = ["row->link", "row", "&rows[2]", "row + 1", "row->link->link", "(struct row *) 0"]
TYPES = ["char", "unsigned char", "port", "int", "unsigned int", "long", "unsigned long"]
COMPARISONS = ["==", "!=", "<", "<=", ">", ">="]


class Generator(random.Random):
    integers = INTEGERS

    def one(self, *makers):
        return self.choice(makers)()

    def integer(self, depth):
        def part():
            return self.integer(depth - 1)

        if depth <= 0:
            return self.choice(self.integers)
        return self.one(
            part,
            lambda: f"({part()} {self.choice('+-*&|^')} {part()})",
            # The least number over -1 would crash gdb 13 itself.
            lambda: f"({part()} {self.choice('/%')} (unsigned char) {part()})",
            lambda: f"({part()} {self.choice(['<<', '>>'])} {self.choice([0, 1, 7, 31])})",
            lambda: f"({self.choice('-~!')} {part()})",
            lambda: f"(({self.choice(TYPES)}) {part()})",
            lambda: f"({self.test(depth - 1)} ? {part()} : {part()})",
            lambda: f"((int) {self.real(0)})",
            lambda: f"$_strlen({self.choice(TEXTS)})",
        )

    def real(self, depth):
        if depth <= 0:
            return self.choice(REALS)
        return self.one(
            lambda: self.real(0),
            lambda: f"({self.real(depth - 1)} {self.choice('+-*/')} {self.real(depth - 1)})",
            lambda: f"({self.real(depth - 1)} * {self.integer(0)})",
            lambda: f"(- {self.real(depth - 1)})",
            lambda: f"(({self.choice(['float', 'double'])}) {self.choice([*REALS, *INTEGERS])})",
        )

    def test(self, depth):
        mark, choice = self.choice(COMPARISONS), self.choice
        if depth > 0 and self.random() < 0.4:
            joined = f"({self.test(depth - 1)} {choice(['&&', '&&', '||'])} {self.test(depth - 1)})"
            return choice(["", "!"]) + joined
        # A call with a wild pointer would crash the program, so these get sound ones.
        sound = ["word", "rows[turn / 2].name", *LITERALS]
        return self.one(
            lambda: f"{self.integer(depth)} {mark} {self.integer(depth)}",
            lambda: f"{self.integer(depth)} == {self.integer(0)}",
            lambda: f"{self.real(depth)} {mark} {self.real(0)}",
            lambda: f"{self.real(0)} {mark} {self.integer(0)}",
            lambda: f"{choice(POINTERS)} {mark} {choice(POINTERS)}",
            lambda: f"$_streq({choice(TEXTS)}, {choice([*TEXTS, *LITERALS, '$text'])})",
            lambda: (
                f"(int) strncmp(word, {choice(sound)}, {choice('013')}) {mark} 0"
                if self.calls
                else "!d"
            ),
            lambda: f"!(int) strcmp({choice(sound)}, word)" if self.calls else "!f",
        )


@pytest.mark.parametrize("flags", [["-O0"], ["-O2"], ["-O1", "-xc++"]], ids="".join)
def test_gdb_stops_just_where_it_would_without_filters(
    debug, build, script, scratch, target, flags
):
    seed = int(os.environ.get("FERRULE_SEED", 1)) * 10 + int(flags[0][-1])
    generator = Generator(seed)
    generator.calls = not target.is_vm
    is_cxx = len(flags) > 1
    generator.integers = INTEGERS + CXX_INTEGERS * 2 * is_cxx
    # gdb would send the stub what it can translate itself, with arithmetic of its own.
    conditions = [
        f"$yes && {generator.test(2)}"
        for _ in range(int(os.environ.get("FERRULE_CASES", 4 if target.is_vm else 10)))
    ]
    gdb = debug(build("rows_cxx" if is_cxx else "rows", flags[0]), str(seed), to="lap")
    gdb(f"source {script}")
    gdb(f"source {Path(__file__).parent.parent / 'harness/verdicts.py'}")
    for setting in ["$yes = 1", "$count = 5", "$real = 2.5", '$text = "ab"']:
        gdb(f"set {setting}")
    gdb("monitor set compile-threshold 1")
    (scratch / "job.py").write_text(f"compare({line_of('rows.c', 'judged')!r}, {conditions!r})")
    output = gdb(f"source {scratch / 'job.py'}", "false hits")
    wrong = re.findall("WRONG.*|<ferrule .*", output)
    assert not wrong, "\n".join(wrong)
    false, seen = map(int, re.findall(r"(\d+) false hits, of which gdb saw (\d+)", output)[0])
    assert seen < false / 2, output[-100:]

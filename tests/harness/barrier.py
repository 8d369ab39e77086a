"""The two means by which the stub closes watched pages."""

from dataclasses import dataclass

import pytest

from .gdb import Gdb


@dataclass(frozen=True)
class Barrier:
    name: str

    def choose(self, gdb: Gdb) -> None:
        gdb(f"monitor set userfault-watchpoints {'on' if self.name == 'userfaultfd' else 'off'}")


@pytest.fixture(
    params=[pytest.param("userfaultfd", marks=pytest.mark.only("userfault")), "mprotect"]
)
def barrier(request: pytest.FixtureRequest) -> Barrier:
    return Barrier(request.param)

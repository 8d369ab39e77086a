"""pytest's options, the choice of tests for a target, and transcripts for failures."""

import os
import platform
import signal
from collections.abc import Generator
from typing import Any

import pytest

from .abis import ABIS, narrow_abis

CLIENTS = ["gdb", "gdb18"]
ROUTES = ["direct", "bridge"]
# The subjects whose tests are repeated through a bridge.
BRIDGED = {"memory", "registers", "threads", "processes", "run_control", "lldb"}


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--vm", metavar="CPU", help="run in the AArch64 VM, on this QEMU CPU model")
    parser.addoption("--client", choices=CLIENTS, help="use only this gdb")
    parser.addoption("--route", choices=ROUTES, help="have every client reach its stub this way")
    parser.addoption(
        "--abi", action="append", choices=ABIS, help="build every test's programs for this ABI"
    )


def machine_of(config: pytest.Config) -> str:
    return "aarch64" if config.getoption("vm") else platform.machine()


def pytest_configure() -> None:
    """Keeps `nohup` and a shell's `&` from passing ignored signals on to what the tests start.

    An exec keeps an ignored signal but resets a handled one, so a handler that does nothing
    shields pytest alone.
    """
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    choose_clients(metafunc)
    choose_routes(metafunc)
    machine = machine_of(metafunc.config)
    if chosen := metafunc.config.getoption("abi"):
        if any(ABIS[name].machine != machine for name in chosen):
            raise pytest.UsageError(f"an {machine} machine cannot run all of {chosen}")
        metafunc.parametrize("abi", chosen, indirect=True)
    elif metafunc.definition.get_closest_marker("every_abi"):
        metafunc.parametrize("abi", [machine, *narrow_abis(machine)], indirect=True)


def choose_routes(metafunc: pytest.Metafunc) -> None:
    if "route" not in metafunc.fixturenames or metafunc.definition.get_closest_marker("direct"):
        return
    if chosen := metafunc.config.getoption("route"):
        metafunc.parametrize("route", [chosen], indirect=True)
    elif metafunc.definition.path.stem.removeprefix("test_") in BRIDGED:
        metafunc.parametrize("route", ROUTES, indirect=True)


def is_one_too_many(item: pytest.Item) -> bool:
    """Through a bridge, one gdb and one ABI are enough. In the VM, so are the tests of its CPU."""
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if parameters.get("route") != "bridge" or item.config.getoption("route"):
        return False
    if item.config.getoption("vm") and item.path.stem not in ("test_memory", "test_registers"):
        return True
    is_narrow = parameters.get("abi", machine_of(item.config)) != machine_of(item.config)
    is_varied = is_narrow and item.path.stem != "test_registers"
    return is_varied or (
        parameters.get("client") == "gdb18" and not item.config.getoption("client")
    )


def choose_clients(metafunc: pytest.Metafunc) -> None:
    if "client" not in metafunc.fixturenames:
        return
    if marker := metafunc.definition.get_closest_marker("client"):
        clients = list(marker.args)
    elif chosen := metafunc.config.getoption("client"):
        clients = [chosen]
    else:
        # Emulation is slow, and the clients' differences are not those of a CPU.
        clients = CLIENTS[:1] if metafunc.config.getoption("vm") else CLIENTS
    metafunc.parametrize("client", clients)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Leaves out the tests whose `only` marker names something that this target is not."""
    if config.getoption("vm"):
        facts = {"vm", "root"}
    else:
        facts = {"host", *(["root"] if os.geteuid() == 0 else [])}

    if "root" in facts and ("host" in facts or os.environ.get("VM_KERNEL")):
        facts.add("userfault")

    def applies(item: pytest.Item) -> bool:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        abi = ABIS[parameters.get("abi", machine_of(config))]
        if abi.name != abi.machine and "build" not in getattr(item, "fixturenames", []):
            return False
        if is_one_too_many(item):
            return False
        known = facts | abi.facts
        return all(known.issuperset(marker.args) for marker in item.iter_markers("only"))

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, pytest.TestReport]:
    report: pytest.TestReport = yield
    target = getattr(item, "funcargs", {}).get("target")
    if report.failed and target:
        for process in target.started:
            report.sections.append((process.transcript.name, process.output[-6000:]))
    return report

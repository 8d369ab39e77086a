"""The fixtures that tests ask for. tests/README.md shows them in use."""

import contextlib
import os
import shlex
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import pytest

from .abis import ABIS, Abi
from .bridge import Workstation
from .cable import Cable
from .gdb import Gdb
from .lldb import VERSIONS, Lldb
from .noise import Noise
from .plugin import machine_of
from .process import Process
from .programs import Programs
from .rsp import Rsp
from .stub import Stub
from .target import Target, Word
from .vm import Vm

BUILDS = Path(__file__).parent.parent.parent / "target"


@pytest.fixture(scope="session")
def machine(pytestconfig: pytest.Config) -> Iterator[Target]:
    cpu = pytestconfig.getoption("vm")
    built = BUILDS / ("cross/aarch64-unknown-linux-gnu" if cpu else "") / "debug/ferrule"
    binary = Path(os.environ.get("FERRULE") or built)
    with tempfile.TemporaryDirectory(prefix="ferrule-") as name:
        shared = Path(name).resolve()
        # Some tests run programs as another user.
        shared.chmod(0o755)
        machine = Vm(shared, binary, cpu) if cpu else Target(shared, binary)
        with contextlib.closing(machine):
            yield machine


@pytest.fixture(autouse=True)
def abi(request: pytest.FixtureRequest) -> Abi:
    """The kind of program that this test debugs."""
    return ABIS[getattr(request, "param", machine_of(request.config))]


@pytest.fixture
def target(machine: Target, abi: Abi) -> Iterator[Target]:
    """The target, on which whatever the test starts is ended afterwards."""
    machine.started.clear()
    machine.abi = abi
    yield machine
    machine.abi = ABIS[abi.machine]
    # Each is ended even if another will not end, as a program cannot while a stuck stub traces it.
    with contextlib.ExitStack() as closing:
        for process in reversed(machine.started):
            closing.callback(process.close)
    for process in machine.started:
        assert "panicked at" not in process.output


@pytest.fixture
def scratch(target: Target) -> Path:
    """An empty directory that the test and the target both see."""
    path = Path(tempfile.mkdtemp(dir=target.shared))
    path.chmod(0o755)
    return path


@pytest.fixture(scope="session")
def build(machine: Target) -> Programs:
    return Programs(machine)


@pytest.fixture
def workstation(target: Target, tmp_path: Path) -> Iterator[Workstation]:
    """Runs bridges on this machine, which the VM's binary cannot do."""
    binary = BUILDS / "release/ferrule" if target.is_vm else target.ferrule
    binary = Path(os.environ.get("FERRULE_BRIDGE") or binary)
    with contextlib.closing(Workstation(target, binary, tmp_path / "cache")) as workstation:
        yield workstation


@pytest.fixture
def route(request: pytest.FixtureRequest) -> str:
    """How clients reach the stubs of this test: `direct`, or by a `bridge`."""
    return str(getattr(request, "param", "direct"))


@pytest.fixture
def ferrule(target: Target, route: str, workstation: Workstation) -> Callable[..., Stub]:
    """Starts the stub with exactly these arguments."""

    def detour(port: int) -> int:
        return port if route == "direct" else workstation.listen(workstation.road(port).address)[1]

    def start(*args: Word, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> Stub:
        process = target.spawn(target.ferrule, *args, env=env, cwd=cwd)
        return Stub(target, process, loopback=target.comm not in args, detour=detour)

    return start


@pytest.fixture
def new_gdb(target: Target, client: str) -> Callable[..., Gdb]:
    """Starts a gdb, reads `program` into it, and connects it to `stub`."""

    def start(
        program: Path | None = None,
        stub: Stub | None = None,
        *,
        extended: bool = False,
        settings: Sequence[str] = (),
    ) -> Gdb:
        gdb = Gdb(client, target)
        target.started.append(gdb)
        for setting in settings:
            gdb(f"set {setting}", r"\A(Support for [^\n]*\n)?\Z")
        if program:
            gdb(f"file {program}", "Reading symbols")
        if stub:
            gdb.stub = stub
            mode = "extended-remote" if extended else "remote"
            gdb(f"target {mode} {stub.address}", "Remote debugging using")
        return gdb

    return start


@pytest.fixture
def debug(
    target: Target, build: Programs, ferrule: Callable[..., Stub], new_gdb: Callable[..., Gdb]
) -> Callable[..., Gdb]:
    """Launches a program under the stub, connects a gdb over TCP, and runs to `to`."""

    def start(
        program: str | Path,
        *args: Word,
        to: str | None = "main",
        options: Sequence[Word] = (),
        extended: bool = False,
        settings: Sequence[str] = (),
    ) -> Gdb:
        path = build(program) if isinstance(program, str) else program
        stub = ferrule(*options, target.comm, path, *args)
        gdb = new_gdb(path, stub, extended=extended, settings=settings)
        if to:
            gdb.run_to(to)
        return gdb

    return start


@pytest.fixture(params=VERSIONS, ids=lambda version: f"lldb{version}")
def new_lldb(target: Target, request: pytest.FixtureRequest) -> Callable[..., Lldb]:
    """Starts each version of lldb in turn, reads `program` into it, and connects it to `stub`."""

    def start(program: Path | None = None, stub: Stub | None = None) -> Lldb:
        lldb = Lldb(request.param, target)
        if target.is_vm:
            lldb(f"platform select remote-linux --sysroot {target.sysroot}")
        if program:
            lldb(f"target create {program}", "Current executable set")
        if stub:
            lldb.stub = stub
            lldb.resume(f"gdb-remote {stub.address}", "stop reason")
        return lldb

    return start


@pytest.fixture
def script(target: Target, scratch: Path) -> Path:
    """What `ferrule gdb-script` prints, in a file."""
    path = scratch / "ferrule.py"
    path.write_text(target.run(shlex.join([str(target.ferrule), "gdb-script"])))
    return path


@pytest.fixture
def server(target: Target, build: Programs) -> Process:
    """programs/server.c, already running, to attach to. SIGUSR1 makes it finish."""
    process = target.spawn(build("server"))
    process.expect("ready")
    return process


@pytest.fixture
def rsp() -> Iterator[Callable[[Stub | Path], Rsp]]:
    """Connects a bare protocol client to a stub, or to the path of a Unix socket."""
    with contextlib.ExitStack() as clients:
        yield lambda to: clients.enter_context(
            contextlib.closing(Rsp(to.port if isinstance(to, Stub) else to))
        )


@pytest.fixture
def cable(target: Target) -> Iterator[Callable[..., Cable]]:
    """Plugs in a serial cable: two joined ptys, or in the VM an emulated UART."""
    with contextlib.ExitStack() as cables:

        def plug_in(noise: Noise | None = None) -> Cable:
            return cables.enter_context(contextlib.closing(target.cable(noise)))

        yield plug_in

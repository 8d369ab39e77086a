"""gdb gets the file that the program has mapped, whatever its name now means."""

import pytest

from harness.stub import Stub

NOBODY = 65534
THROUGH_THE_STUB = ["sysroot target:"]


@pytest.fixture
def folder(target, scratch):
    """A directory on a real file system of the target, which the VM's shared one is not."""
    path = f"/tmp/mapped-{scratch.name}"
    target.run(f"mkdir -m 777 {path}")
    yield path
    target.run(f"rm -r {path}")


@pytest.fixture
def library(build):
    return build("library", "-shared", "-fPIC")


@pytest.mark.only("root")
@pytest.mark.parametrize(
    "how",
    ["replaced", "deleted", "moved", "relative", "memfd", "closed-memfd", "latin-1", "namespace"],
)
def test_a_library_is_the_one_that_is_mapped(how, folder, library, build, target, ferrule, new_gdb):
    program = target.spawn(build("hides"), how, library, "wait", cwd=folder)
    program.expect("ready")
    stub = ferrule("--attach", target.comm, program.pid)
    gdb = new_gdb(build("hides"), stub, settings=THROUGH_THE_STUB)
    gdb("break set_in_library", r"Breakpoint 1 at \w+: file .*library\.c")
    gdb("set var wait_for_debugger = 0")
    gdb("continue", r"set_in_library \(value=7\)")


@pytest.mark.only("root")
@pytest.mark.parametrize("how", ["replaced", "covered"])
def test_the_executable_is_the_one_that_runs(how, folder, build, target, ferrule, new_gdb):
    target.run(f"cp {build('server')} {folder}/app; cp {build('hello')} {folder}/new")
    server = target.spawn("unshare", "-m", f"{folder}/app")
    server.expect("ready")
    change = "mv" if how == "replaced" else f"nsenter -t {server.pid} -m mount --bind"
    target.run(f"{change} {folder}/new {folder}/app")
    gdb = new_gdb(stub=ferrule("--attach", target.comm, server.pid), settings=THROUGH_THE_STUB)
    gdb.run_to("tick")


@pytest.mark.only("root")
@pytest.mark.parametrize("how", ["undumpable", "memfd", "latin-1"])
def test_a_stub_with_no_privileges_finds_a_library_as_it_is_loaded(
    how, folder, library, build, target, new_gdb
):
    command = [target.ferrule, target.comm, build("hides"), how, library]
    stub = Stub(
        target, target.spawn(build("as_user"), NOBODY, *command, cwd=folder), loopback=False
    )
    gdb = new_gdb(build("hides"), stub, settings=THROUGH_THE_STUB)
    gdb("break set_in_library")
    gdb("continue", r"set_in_library \(value=7\)")
    gdb("info sharedlibrary", r"Yes.*libc\.so")


@pytest.mark.every_abi
@pytest.mark.only("root")
@pytest.mark.parametrize("how", ["replaced", "closed-memfd"])
def test_a_stub_with_no_privileges_rebuilds_a_library_that_is_gone(
    how, folder, build, target, new_gdb
):
    library = build("library", "-shared", "-fPIC", "-O2", "-funwind-tables")
    as_nobody = [build("as_user"), NOBODY]
    program = target.spawn(*as_nobody, build("hides"), how, library, "wait", cwd=folder)
    program.expect("ready")
    stub = target.spawn(*as_nobody, target.ferrule, "--attach", target.comm, program.pid)
    gdb = new_gdb(build("hides"), Stub(target, stub, loopback=False), settings=THROUGH_THE_STUB)
    stub.expect("is gone, so it has only its exported symbols")
    gdb("set var wait_for_debugger = 0")
    gdb.run_to("set_in_library")
    gdb("info files", r"is \.(eh_frame|ARM\.exidx) in target:/(tmp|memfd)")
    # Without DWARF, gdb misreads this function's prologue in ARM code.
    caller = "" if target.abi.name == "arm" else ".*#1 .* main "
    gdb("backtrace", rf"#0 .* set_in_library \(\) from {caller}")

"""`--attach --snapshot`: a frozen copy for the client, while the program runs on."""

import re
import signal

import pytest

from harness.monitor import run
from harness.service import Service, assert_one_instant
from harness.target import wait_until

REFUSAL = "this is a snapshot"


@pytest.fixture
def service(target, build):
    return Service(target, build)


def snapshot(ferrule, target, service, *options):
    return ferrule("--attach", "--snapshot", *options, target.comm, service.pid)


@pytest.mark.every_abi
def test_gdb_sees_the_process_at_one_instant(ferrule, new_gdb, service, target):
    gdb = new_gdb(service.path, snapshot(ferrule, target, service))
    gdb("info inferiors", f"process {service.pid}")
    lap = assert_one_instant(gdb)
    assert service.noticed() == "nothing"
    assert assert_one_instant(gdb) == lap
    tids = target.run(f"ls /proc/{service.pid}/task").split()
    listing = gdb("info threads")
    assert sorted(re.findall(rf"Thread {service.pid}\.(\d+)", listing)) == sorted(tids)
    assert listing.count('"idler"') == 3
    assert gdb("thread apply all backtrace").count(" in idle_here") == 3
    assert re.findall(r"= (1\d+)", gdb("thread apply all -ascending print own")) == [
        "100",
        "101",
        "102",
    ]
    assert "unavailable" not in gdb("thread apply all info all-registers")
    assert gdb("monitor thread apply all backtrace").count(" idle_here") == 3
    gdb("monitor info threads", r"(stopped +\w*sleep\w* +idler.*){3}")
    gdb("monitor info maps", r"rw-s .*/dev/zero")
    gdb("info sharedlibrary", r"libc\.so")
    gdb("detach")
    assert gdb.stub.wait() == 0
    assert (service.noticed(), service.copies()) == ("nothing", [])


@pytest.mark.registers
def test_the_registers_are_those_of_a_plain_attach(ferrule, new_gdb, service, target):
    def registers(stub):
        gdb = new_gdb(service.path, stub)
        gdb("thread 2")
        shown = gdb("info all-registers")
        gdb("detach")
        return shown

    # The first interruption changes the call that the thread waits in.
    plain = [registers(ferrule("--attach", target.comm, service.pid)) for _ in range(2)][1]
    assert service.noticed() == "nothing"
    assert registers(snapshot(ferrule, target, service)) == plain


@pytest.mark.parametrize("settings", [[], ["non-stop on"]], ids=["all-stop", "non-stop"])
def test_running_and_changing_are_refused_and_the_connection_lives(
    ferrule, new_gdb, service, target, settings
):
    gdb = new_gdb(service.path, snapshot(ferrule, target, service), settings=settings)
    wait_until(lambda: "(running)" not in gdb("info threads"), "gdb has heard of every stop")
    lap = gdb.number("*plain")
    gdb("break beat")
    for command in ["continue", "stepi", "print idle_here(1)", "set var $sp = 8"]:
        gdb(command, REFUSAL)
        wait_until(lambda: "(running)" not in gdb("info threads"), "gdb knows that it is stopped")
    gdb("set var *shared = 0", "Cannot access memory")
    assert assert_one_instant(gdb) == lap
    gdb("kill")
    assert service.noticed() == "nothing"


def test_lldb_sees_it_and_is_refused_too(ferrule, new_lldb, service, target):
    lldb = new_lldb(service.path, snapshot(ferrule, target, service))
    assert lldb("thread backtrace all").count("idle_here") == 3
    lldb.resume("continue", REFUSAL)
    lldb("print secret", "hidden")
    lldb("process kill")
    assert service.noticed() == "nothing"


@pytest.mark.parametrize("options", [["--snapshot"], []], ids=["snapshot", "live"])
def test_monitor_snapshot_takes_a_fresh_one(ferrule, new_gdb, service, target, options):
    gdb = new_gdb(service.path, ferrule("--attach", *options, target.comm, service.pid))
    laps = []
    for _ in range(3):
        gdb("monitor snapshot", "Took a snapshot")
        laps.append(assert_one_instant(gdb))
        assert service.noticed() == "nothing"
    assert laps == sorted(set(laps)) and len(service.copies()) == 1


def test_a_launched_program_has_no_snapshot(debug):
    gdb = debug("hello")
    gdb("monitor snapshot", "The stub launched this program")
    gdb.run_to_exit()


def test_the_snapshot_outlives_its_program(ferrule, new_gdb, service, target):
    stub = snapshot(ferrule, target, service)
    stub.expect("Listening")
    service.process.signal(signal.SIGKILL)
    wait_until(lambda: target.status(service.pid, "VmSize") == "", "it has gone")
    gdb = new_gdb(service.path, stub)
    gdb("monitor snapshot", "Cannot (attach|copy)")
    gdb("info proc mappings", r"libc\.so.*\[stack\]")
    assert_one_instant(gdb)
    assert gdb("thread apply all backtrace").count(" in idle_here") == 3


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda it: it.name)
def test_the_copy_holds_nothing_and_dies_with_the_stub(ferrule, service, target, ending):
    stub = snapshot(ferrule, target, service)
    stub.expect("Listening")
    [copy] = service.copies()
    assert target.run(f"ls /proc/{copy}/fd; cat /proc/{copy}/oom_score_adj") == "1000\n"
    assert target.status(copy, "PPid") != str(service.pid)
    service.process.signal(signal.SIGUSR2)
    assert service.process.expect(r"pipe (.*)\n")[1] == "closed"
    stub.signal(ending)
    wait_until(lambda: not service.copies(), "the copy has gone")
    assert service.noticed() == "nothing"


def test_a_copy_that_is_killed_is_explained_and_can_be_replaced(ferrule, rsp, service, target):
    client = rsp(snapshot(ferrule, target, service))
    client("qSupported:error-message+")
    address = int(run(client, "sym plain").splitlines()[1].split()[0], 16)
    target.kill(*service.copies(), signal.SIGKILL)
    wait_until(lambda: "has been killed" in client(f"m{address:x},4"), "the stub knows")
    run(client, "snapshot")
    assert re.fullmatch("[0-9a-f]{8}", client(f"m{address:x},4"))


def test_a_program_that_adopts_orphans_gets_no_sigchld_and_no_zombie(build, ferrule, target):
    service = Service(target, build, "subreaper")
    stub = snapshot(ferrule, target, service)
    stub.expect("Listening")
    assert service.noticed() == "a hidden child"
    stub.signal(signal.SIGTERM)
    stub.wait()
    assert service.noticed() == "nothing"


def test_memory_beyond_the_limit_is_named(ferrule, new_gdb, service, target):
    gdb = new_gdb(service.path, snapshot(ferrule, target, service, "--copy-limit", "0"))
    for name, words in [
        ("shared", "shared memory, is not frozen"),
        ("unforked", "DONTFORK memory, is missing"),
        ("wiped", "WIPEONFORK memory, is missing"),
    ]:
        start = gdb.value(f"/x (char *) {name}" + " - (100 << 20)" * (name == "unforked"))
        assert re.search(
            f"warning: {start}-.*(1|128).0 MiB of .*{words}: see --copy-limit", gdb.stub.output
        )
    gdb("print *wiped", "Cannot access memory")


@pytest.mark.parametrize(
    ("mode", "why"), [("seccomp", "seccomp"), ("limited", "limit on processes")]
)
def test_where_no_copy_can_be_made_the_program_runs_on(build, ferrule, target, mode, why):
    service = Service(target, build, mode)
    status, output = snapshot(ferrule, target, service).process.finish()
    assert status == 1 and re.fullmatch(f"Cannot copy process {service.pid}: .*{why}.*\n", output)
    assert service.noticed() == "nothing"
